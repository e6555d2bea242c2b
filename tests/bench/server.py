"""`tenantry serve` on a private PostgreSQL, and the ways that its users reach it."""

import base64
import json
import secrets
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, Literal

from checks import BrokenError, expect, wait_until
from options import Options
from postgres import Postgres, binaries, private_postgres
from processes import Command, free_ports

Isolation = Literal["database", "schema"]


def _request(port: int, path: str, headers: dict[str, str], body: object = None) -> tuple[int, str]:
    """A POST if there is a body, and else a GET."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        if body is None:
            connection.request("GET", path, headers=headers)
        else:
            connection.request("POST", path, json.dumps(body).encode(), headers | {"Content-Type": "application/json"})
        response = connection.getresponse()
        return response.status, response.read().decode()


@dataclass(frozen=True)
class Server:
    binary: Path
    postgres: Postgres
    pid: int
    admin_port: int
    router_port: int
    admin_token: str
    spares: int

    def cli(self, *words: str | Path, status: int = 0) -> Any:
        variables = {"TENANTRY_URL": f"http://127.0.0.1:{self.admin_port}", "TENANTRY_TOKEN": self.admin_token}
        return json.loads(Command([self.binary, *words, "--json"], variables).run(status))

    def create(self, path: str, body: object) -> Any:
        status, text = _request(self.admin_port, path, {"Authorization": f"Bearer {self.admin_token}"}, body)
        expect(f"POST {path} answered {text}", status, 201)
        return json.loads(text)["data"]

    def token(self, slug: str) -> str:
        return str(self.create("/v1/tokens", {"tenant": slug})["token"])

    def routed(self, slug: str, token: str, path: str, body: object = None) -> tuple[int, str]:
        return _request(self.router_port, path, {"Host": f"{slug}.localhost", "Authorization": f"Bearer {token}"}, body)

    def owner_url(self, slug: str) -> str:
        return str(self.cli("tenant", "url", slug, "--owner")["url"])

    def settle(self) -> None:
        """Waits out the background work, such as the drift check and the new spares that follow a rollout."""

        def is_idle() -> bool:
            jobs = self.cli("job", "list", "--limit", "100000")
            for job in jobs:
                if job["status"] == "failed":
                    raise BrokenError(f"a {job['kind']} job failed: {job['error']}")
            is_busy = any(job["status"] in ("queued", "running") for job in jobs)
            return not is_busy and self.cli("cluster", "list")[0]["spares"] == 2 * self.spares

        wait_until("the spares and the background jobs", is_idle, seconds=900, pause=0.5)

    def megabytes(self, field: Literal["VmHWM", "VmRSS"]) -> float:
        """Its peak or its present resident memory, in millions of bytes."""
        status = dict(line.split(":", 1) for line in Path(f"/proc/{self.pid}/status").read_text().splitlines())
        return int(status[field].split()[0]) * 1024 / 1e6


@contextmanager
def serve(options: Options, *, spares: int, backups: bool = False) -> Iterator[Server]:
    """A server with one empty cluster, which also holds its catalog."""
    with private_postgres(options.scratch) as postgres:
        admin_port, router_port = free_ports(2)
        token = secrets.token_hex(24)
        variables = {
            "TENANTRY_CATALOG_URL": postgres.create_database("catalog"),
            "TENANTRY_MASTER_KEY": base64.b64encode(secrets.token_bytes(32)).decode(),
            "TENANTRY_ADMIN_TOKEN": token,
            "TENANTRY_ADMIN_LISTEN": f"127.0.0.1:{admin_port}",
            "TENANTRY_ROUTER_LISTEN": f"127.0.0.1:{router_port}",
            "TENANTRY_SPARES": str(spares),
            "TENANTRY_PG_BIN": str(binaries()),
        }
        if backups:
            store = postgres.folder / "backups"
            store.mkdir()
            variables["TENANTRY_BACKUP_URL"] = store.as_uri()
        command = Command([options.binary, "serve"], variables)
        with command.running(postgres.folder / "tenantry.log", stop=signal.SIGTERM) as process:

            def is_ready() -> bool:
                expect("the server's exit status", process.poll(), None)
                with suppress(OSError):
                    return all(_request(port, "/readyz", {})[0] == 200 for port in (admin_port, router_port))
                return False

            wait_until("the server to start", is_ready)
            server = Server(options.binary, postgres, process.pid, admin_port, router_port, token, spares)
            server.cli("cluster", "add", "main", postgres.url())
            yield server
