"""Debian's PgBouncer in front of a server's tenants, in transaction mode."""

import os
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from checks import expect, wait_until
from options import Options
from postgres import server_user
from processes import Command, free_ports
from server import Server
from tools import debian_program


@contextmanager
def pgbouncer(options: Options, server: Server, *settings: str) -> Iterator[Callable[[str], str]]:
    """Gives a function from a slug to that tenant's URL at PgBouncer."""
    program, variables = debian_program(options, "pgbouncer")
    folder, port, user = server.postgres.folder / "pgbouncer", free_ports(1)[0], server_user()
    folder.mkdir()
    if user:
        os.chown(folder, user.pw_uid, user.pw_gid)
    server.cli("pgbouncer", folder, "--listen", f"127.0.0.1:{port}", "--pool-mode", "transaction")
    # Neither its clients' logins nor its log should count against it.
    favours = ["auth_type = plain", "max_client_conn = 20000", "log_connections = 0", "log_disconnections = 0"]
    (folder / "local.ini").write_text("".join(f"{line}\n" for line in (*favours, *settings)))

    command = Command([program, *([f"--user={user.pw_name}"] if user else []), folder / "pgbouncer.ini"], variables)
    with command.running(folder / "pgbouncer.log", stop=signal.SIGTERM) as process:

        def listens() -> bool:
            expect("PgBouncer's exit status", process.poll(), None)
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True
            return False

        wait_until("PgBouncer to start", listens)
        yield lambda slug: server.app_url(slug).replace(f":{server.postgres.port}/", f":{port}/")
