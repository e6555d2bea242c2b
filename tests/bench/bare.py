"""PostgreSQL alone: scripts that psql runs side by side, with nothing recorded and nothing checked."""

import base64
import hashlib
import hmac
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from postgres import Postgres, binaries, query
from processes import Command
from timing import timed


def verifier(password: str) -> str:
    """One round of SCRAM, so that psql connects as cheaply as tenantry, which keeps its salted passwords."""
    salt = secrets.token_bytes(16)
    salted = hashlib.pbkdf2_hmac("sha256", password.encode(), salt, 1)
    stored_key = hashlib.sha256(hmac.digest(salted, b"Client Key", "sha256")).digest()
    parts = (salt, stored_key, hmac.digest(salted, b"Server Key", "sha256"))
    return "SCRAM-SHA-256$1:{}${}:{}".format(*(base64.b64encode(part).decode() for part in parts))


class Bare:
    def __init__(self, postgres: Postgres) -> None:
        self._postgres = postgres
        query(postgres.url(), f"CREATE ROLE bare SUPERUSER LOGIN PASSWORD '{verifier(postgres.password)}'")

    def run(self, scripts: Sequence[str], *, parallel: int, samples: list[float] | None = None) -> None:
        """Deals the scripts out to `parallel` psqls, and adds the time of them all to `samples`."""
        postgres, commands = self._postgres, []
        for n in range(parallel):
            file = postgres.folder / f"bare-{n}.sql"
            file.write_text("\n".join(scripts[n::parallel]))
            url = f"postgres://bare@127.0.0.1:{postgres.port}/postgres"
            words = ["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", f"--file={file}", url]
            commands.append(Command([binaries() / "psql", *words], {"PGPASSWORD": postgres.password}))
        with timed([] if samples is None else samples), ThreadPoolExecutor(parallel) as pool:
            list(pool.map(Command.run, commands))
