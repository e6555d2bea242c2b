"""What the gateway's clients cost, and how soon it shuts them out."""

import asyncio
import struct
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import cycle

import psycopg

import workload
from checks import BrokenError, expect
from options import Options
from postgres import query
from report import Row, Target, progress
from server import Server, serve

TENANT_SESSIONS = "SELECT count(*) FROM pg_stat_activity WHERE usename ~ '_app$'"
# So that each client is served in its turn, however slow the machine is.
PATIENT = {"TENANTRY_CONNECTION_WAIT": "30m", "TENANTRY_STATEMENT_TIMEOUT": "0s", "TENANTRY_HEADER_TIMEOUT": "10m"}


@dataclass
class Client:
    """As little of a driver as it takes, so that one process can be thousands."""

    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def connect(cls, server: Server, token: str, slug: str) -> "Client":
        client = cls(*await asyncio.open_connection("127.0.0.1", server.sql_port))
        client.send(b"", b"\0\3\0\0user\0service\0database\0%b\0\0" % slug.encode())
        client.send(b"p", token.encode() + b"\0")
        await client.values()
        return client

    def send(self, tag: bytes, body: bytes) -> None:
        self.writer.write(tag + struct.pack("!i", len(body) + 4) + body)

    async def values(self) -> list[str]:
        """Of the rows up to the next ReadyForQuery, which have one column."""
        values: list[str] = []
        while True:
            tag, length = struct.unpack("!ci", await self.reader.readexactly(5))
            body = await self.reader.readexactly(length - 4)
            if tag == b"E":
                raise BrokenError(f"the gateway answered {body!r}")
            if tag == b"Z":
                return values
            if tag == b"D":
                values.append(body[6:].decode())


def clients(options: Options) -> list[Row]:
    tenants, budget = (12, 6) if options.quick else (options.tenants * 5, 80)
    progress(f"{tenants * 5:,} clients of {tenants:,} tenants, on three gateways and {budget} connections")
    slugs = workload.slugs(tenants)
    with serve(options, spares=0, settings=PATIENT, postgres_settings=["max_connections=200"]) as first:
        first.cli("cluster", "set", "main", "--max-connections", str(budget))
        first.cli("migrate", workload.write(first.postgres.folder / "migrations", 1))
        first.add_tenants(slugs, "schema")
        for slug in slugs:
            query(first.app_url(slug), f"INSERT INTO t01 (id, name) VALUES (1, '{slug}')")
        token, catalog = first.service_token("bench"), first.settings["TENANTRY_CATALOG_URL"]
        first.settle()
        with ExitStack() as running:
            servers = [running.enter_context(first.another([], catalog=catalog)) for _ in range(2)]
            with first.postgres.highest(TENANT_SESSIONS, pause=0.05) as most:
                idle_kb = asyncio.run(_crowd([first, *servers], token, slugs * 5))
            delay = _slowest_shutout(first, servers[0], slugs)
            streams = _streams(options, servers[1], token, slugs[-1], first.owner_url(slugs[-1]))
    name = f"{tenants * 5:,} clients of {tenants:,} tenants"
    return [
        Row(f"{name}: the most connections seen, of {budget}", most, "", Target("at most", budget)),
        Row(f"{name}: the memory of one that is idle", [idle_kb], " kB", Target("under", 30)),
        Row("the slowest of a suspension, a deletion, a rotation and a revocation", [delay], " s", Target("under", 2)),
        *streams,
    ]


async def _crowd(servers: list[Server], token: str, slugs: list[str]) -> float:
    """All connect, and all read at once. Then as many again do. Gives what each of those has added, in kB."""

    async def read(client: Client, slug: str) -> None:
        client.send(b"Q", b"SELECT name FROM t01\0")
        expect("a tenant's row", await client.values(), [slug])

    crowd: list[Client] = []
    # The first crowd fills the caches, and gives the servers time to return the memory that their start took.
    sizes = []
    for _ in range(2):
        new = [await Client.connect(server, token, slug) for server, slug in zip(cycle(servers), slugs)]
        await asyncio.gather(*map(read, new, slugs))
        crowd += new
        sizes.append(sum(server.megabytes("VmRSS") for server in servers))
    for client in crowd:
        client.writer.close()
    return (sizes[1] - sizes[0]) * 1000 / len(slugs)


def _slowest_shutout(admin: Server, other: Server, slugs: list[str]) -> float:
    """Seconds from the start of a command until an idle client of another process is closed."""
    token = admin.service_token("brief")
    cases = [
        (other.gateway_url(slugs[0]), ["tenant", "suspend", slugs[0]]),
        (other.gateway_url(slugs[1]), ["tenant", "delete", slugs[1], "--yes"]),
        (other.gateway_url(slugs[2]), ["tenant", "rotate-password", slugs[2]]),
        (other.service_url(token, slugs[3]), ["service-token", "revoke", "brief"]),
    ]
    delays = []
    for url, words in cases:
        with psycopg.connect(url, autocommit=True) as connection, suppress(psycopg.Error):
            started = time.perf_counter()
            admin.cli(*words)
            list(connection.notifies(timeout=30))
            raise BrokenError(f"a client has outlived `{' '.join(words)}`")
        delays.append(time.perf_counter() - started)
    return max(delays)


def _streams(options: Options, server: Server, token: str, slug: str, owner_url: str) -> list[Row]:
    """What a process adds to its peak memory while it carries one large result, and one large COPY."""
    query(owner_url, "CREATE UNLOGGED TABLE sink (line text)")
    count, line = options.megabytes * 100, b"x" * 9999 + b"\n"
    rows = []
    with psycopg.connect(server.service_url(token, slug), autocommit=True) as connection:

        def read_slowly() -> int:
            read = 0
            for read, _ in enumerate(
                connection.cursor().stream(f"SELECT repeat('x', 10000) FROM generate_series(1, {count})"), 1
            ):
                if read % (count // 10) == 1:
                    time.sleep(options.seconds / 5)
            return read

        def copy() -> int:
            cursor = connection.cursor()
            with cursor.copy("COPY sink FROM STDIN") as sink:
                for _ in range(count // 100):
                    sink.write(line * 100)
            return cursor.rowcount

        for name, work in (("a slow reader of", read_slowly), ("a COPY of", copy)):
            server.forget_peak()
            before = server.megabytes("VmHWM")
            expect(f"the rows of {name} {options.megabytes} MB", work(), count)
            added = server.megabytes("VmHWM") - before
            rows.append(
                Row(f"what {name} {options.megabytes:,} MB adds to the gateway", [added], " MB", Target("under", 10))
            )
    return rows
