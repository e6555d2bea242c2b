"""Real programs on loopback, for as long as a class of tests needs them."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

DEPLOY = Path(__file__).resolve().parent.parent
BINARY = os.environ["BINARY"]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def environment(home: Path, variables: dict[str, str]) -> dict[str, str]:
    """Without the settings of a tenantry that the caller may really be running."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("TENANTRY_", "AWS_", "OTEL_"))}
    return kept | {"XDG_DATA_HOME": str(home), "XDG_CONFIG_HOME": str(home)} | variables


def output(command: Sequence[str | Path], variables: dict[str, str] | None = None, status: int = 0) -> str:
    ran = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120)
    assert ran.returncode == status, f"{command[0]} exited with {ran.returncode}: {ran.stderr}"
    return ran.stdout


def make_wildcard(folder: Path) -> tuple[Path, Path]:
    """A certificate for *.example.com that signs itself, and its key."""
    certificate, key = folder / "fullchain.pem", folder / "privkey.pem"
    make = "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=wildcard -addext subjectAltName=DNS:*.example.com"
    output([*make.split(), "-out", certificate, "-keyout", key])
    return certificate, key


def eventually(what: str, has_happened: Callable[[], object]) -> None:
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not has_happened():
        assert time.monotonic() < deadline, f"never happened: {what}"
        time.sleep(0.1)


def request(port: int, path: str, headers: dict[str, str] | None = None, body: object = None) -> tuple[int, str]:
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        if body is None:
            connection.request("GET", path, headers=headers or {})
        else:
            connection.request("POST", path, json.dumps(body), headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()


@contextmanager
def program(command: Sequence[str | Path], variables: dict[str, str], home: Path, ready: str) -> Iterator[Path]:
    """Waits until it has printed `ready`, and yields its log."""
    log = home / "log"
    with log.open("w") as file:
        process = subprocess.Popen(
            command, env=environment(home, variables), cwd=home, stdin=subprocess.DEVNULL, stdout=file, stderr=file
        )

    def is_ready() -> bool:
        assert process.poll() is None, log.read_text()
        return ready in log.read_text()

    try:
        eventually(f"{command[0]} is ready", is_ready)
        yield log
    finally:
        process.terminate()
        process.wait()


@dataclass(frozen=True)
class Platform:
    """`tenantry dev` at example.com, with the tenants acme and globex."""

    home: Path
    admin: int
    router: int

    def cli(self, *words: str, status: int = 0) -> Any:
        return json.loads(output([BINARY, *words, "--json"], environment(self.home, {}), status))

    def bearer(self, slug: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.cli('token', 'issue', '--tenant', slug)['token']}"}


@contextmanager
def platform(*flags: str) -> Iterator[Platform]:
    with TemporaryDirectory() as folder:
        started = Platform(Path(folder), free_port(), free_port())
        command = [BINARY, "dev", "--base-domain=example.com", "--spares=0", *flags]
        command += [f"--admin-listen=127.0.0.1:{started.admin}", f"--router-listen=127.0.0.1:{started.router}"]
        with program(command, {}, started.home, "tenantry is running"):
            yield started
