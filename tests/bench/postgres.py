"""A private PostgreSQL on loopback, with stock settings, passwords and fsync."""

import os
import pwd
import re
import secrets
import shutil
import signal
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Event

import psycopg

from checks import BrokenError, expect, wait_until
from processes import Command, free_ports


@cache
def binaries() -> Path:
    """The folder of the server on PATH, or else of the newest one in a usual place."""
    folders = [Path(found).resolve().parent] if (found := shutil.which("postgres")) else []
    for parent, pattern in (
        (Path("/usr/lib/postgresql"), "*/bin"),
        (Path("/var/cache/tenantry"), "postgresql-*/bin"),
        (Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tenantry", "postgresql-*/bin"),
    ):
        folders += sorted(parent.glob(pattern), key=_version, reverse=True)
    for folder in folders:
        if all(os.access(folder / program, os.X_OK) for program in ("postgres", "initdb")):
            return folder
    raise BrokenError("PostgreSQL is not installed: install it, or run `tenantry dev` once, which obtains it")


def _version(folder: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", folder.parent.name)]


def server_user() -> pwd.struct_passwd | None:
    if os.geteuid() != 0:
        return None
    for name in ("postgres", "nobody"):
        with suppress(KeyError):
            return pwd.getpwnam(name)
    raise BrokenError("PostgreSQL cannot run as root: add a user `postgres`")


def query(url: str, sql: str) -> object:
    """Runs one statement, however long it takes, and gives its first value if it has one."""
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("SET statement_timeout = 0")
        cursor = connection.execute(sql)
        row = cursor.fetchone() if cursor.description else None
        return row[0] if row else None


@dataclass(frozen=True)
class Postgres:
    port: int
    password: str
    folder: Path
    """For files that should go when the server does."""

    def url(self, database: str = "postgres") -> str:
        return f"postgres://postgres:{self.password}@127.0.0.1:{self.port}/{database}"

    def create_database(self, name: str) -> str:
        query(self.url(), f"CREATE DATABASE {name}")
        return self.url(name)

    def databases(self) -> list[str]:
        return str(query(self.url(), "SELECT string_agg(datname, ' ') FROM pg_database WHERE datallowconn")).split()

    @contextmanager
    def highest(self, sql: str, pause: float = 0.25) -> Iterator[list[float]]:
        """Keeps in its list the highest count that the query gave at any look."""
        most, done = [0.0], Event()

        def watch() -> None:
            with psycopg.connect(self.url(), autocommit=True) as connection:
                while not done.wait(pause):
                    most[0] = max(most[0], connection.execute(sql).fetchall()[0][0])

        with ThreadPoolExecutor(1) as pool:
            watching = pool.submit(watch)
            try:
                yield most
            finally:
                done.set()
            watching.result()
        expect(f"something was counted by {sql}", most[0] > 0, True)


@contextmanager
def private_postgres(scratch: Path, *settings: str) -> Iterator[Postgres]:
    """Each measurement gets a new server, so that none pays for another's vacuuming or checkpoints."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder, user = Path(name), server_user()
        postgres = Postgres(free_ports(1)[0], secrets.token_hex(16), folder)
        data, password_file = folder / "data", folder / "password"
        password_file.write_text(postgres.password)
        if user:
            for path in (folder, password_file):
                os.chown(path, user.pw_uid, user.pw_gid)
        # The server syncs what it writes; initdb's own files need not survive a crash.
        setup = ["--no-sync", "--username=postgres", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
        Command([binaries() / "initdb", *setup, "--pwfile", password_file, data], user=user).run()

        listen = ["-h", "127.0.0.1", "-k", "", "-p", str(postgres.port), *(f"--{each}" for each in settings)]
        server = Command([binaries() / "postgres", "-D", data, *listen], {"LC_ALL": "C"}, user)
        # An immediate shutdown: the data is about to be deleted, and needs no last checkpoint.
        with server.running(folder / "postgres.log", stop=signal.SIGQUIT) as process:

            def is_ready() -> bool:
                expect("PostgreSQL's exit status", process.poll(), None)
                with suppress(psycopg.OperationalError):
                    return query(postgres.url(), "SELECT true") is True
                return False

            wait_until("PostgreSQL to start", is_ready)
            expect("fsync", query(postgres.url(), "SHOW fsync"), "on")
            yield postgres
