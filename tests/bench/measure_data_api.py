"""What the data API adds to PostgreSQL's own work, and what open subscriptions cost."""

import json
import socket
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import psycopg
from psycopg.pq import Format

import workload
from checks import BrokenError, expect
from options import Options
from postgres import query
from report import Row, Target, progress, ratio
from server import Server, serve
from timing import per_repeat, timed

ROWS = 1000
SUBSCRIPTIONS_PER_TENANT = 5

SCHEMA = """
CREATE TABLE clients (id bigint PRIMARY KEY, name text NOT NULL, city text NOT NULL);
CREATE TABLE orders (
    id bigint PRIMARY KEY, client_id bigint REFERENCES clients, note text, total numeric(12, 2),
    placed timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE orders IS '@live';
"""
FILL = f"""
INSERT INTO clients SELECT n, 'Client ' || n, 'City ' || n % 20 FROM generate_series(1, 200) n;
INSERT INTO orders SELECT n, 1 + n % 200, md5(n::text), n * 1.25 FROM generate_series(1, {5 * ROWS}) n;
ANALYZE clients, orders;
"""
PAGE = f"/rest/v1/orders?select=*,clients(*)&order=id&limit={ROWS}"


def _migrate(server: Server) -> None:
    folder = server.postgres.folder / "migrations"
    folder.mkdir()
    (folder / "V1__orders.sql").write_text(SCHEMA)
    server.cli("migrate", folder)


def page(options: Options) -> list[Row]:
    progress(f"a page of {ROWS:,} rows")
    routed_ms: list[float] = []
    direct_ms: list[float] = []
    with serve(options, spares=0) as server:
        _migrate(server)
        server.cli("tenant", "create", "acme")
        with psycopg.connect(server.owner_url("acme"), autocommit=True) as owner:
            owner.execute(FILL)
        server.settle()
        headers = {"Host": "acme.localhost", "Authorization": f"Bearer {server.token('acme')}"}
        with (
            closing(HTTPConnection("127.0.0.1", server.router_port, timeout=60)) as http,
            psycopg.connect(server.app_url("acme"), autocommit=True) as direct,
        ):

            def fetch() -> bytes:
                http.request("GET", PAGE, headers=headers)
                return http.getresponse().read()

            rows = json.loads(fetch())
            expect("the page", (len(rows), rows[0]["clients"]["name"]), (ROWS, "Client 2"))
            # The very statement that the router ran, as PostgreSQL saw it.
            sql = query(
                server.postgres.url(), "SELECT query FROM pg_stat_activity WHERE query LIKE 'WITH tenantry_rows%'"
            )
            expect("preparing it", direct.pgconn.prepare(b"page", str(sql).encode()).error_message, b"")
            for _ in range(options.repeats * (5 if options.quick else 200)):
                with timed(routed_ms):
                    answer = fetch()
                with timed(direct_ms):
                    pieces = direct.pgconn.exec_prepared(b"page", None, result_format=Format.BINARY)
                    result = b"".join(pieces.get_value(row, 0) or b"" for row in range(pieces.ntuples))
                expect("the two answers are the same", answer == result, True)
    routed, plain = (per_repeat(samples, options.repeats) for samples in (routed_ms, direct_ms))
    return [ratio(f"{ROWS:,} rows with an embedded table: data API / SQL", routed, plain, Target("at most", 1.3))]


def _read_until(stream: socket.socket, text: str) -> None:
    received = b""
    while text.encode() not in received:
        chunk = stream.recv(4096)
        if not chunk or b"event: end" in chunk or chunk.startswith((b"HTTP/1.1 4", b"HTTP/1.1 5")):
            raise BrokenError(f"a subscription ended before {text!r}: {received + chunk!r}")
        received += chunk


def subscriptions(options: Options) -> list[Row]:
    count = options.tenants * SUBSCRIPTIONS_PER_TENANT
    progress(f"{count:,} subscriptions")
    slugs = workload.slugs(options.tenants)
    delays: list[float] = []
    with serve(options, spares=0) as server, ExitStack() as opened:
        _migrate(server)
        server.add_tenants(slugs[::2], "database")
        server.add_tenants(slugs[1::2], "schema")
        server.settle()
        tokens = {slug: server.token(slug) for slug in slugs}
        before = server.megabytes("VmRSS")

        def subscribe(slug: str) -> socket.socket:
            stream = opened.enter_context(socket.create_connection(("127.0.0.1", server.router_port), timeout=60))
            request = f"GET /live/v1/orders HTTP/1.1\r\nHost: {slug}.localhost\r\nAuthorization: Bearer {tokens[slug]}"
            stream.sendall(f"{request}\r\n\r\n".encode())
            _read_until(stream, "event: ready")
            return stream

        streams = {slug: [subscribe(slug) for _ in range(SUBSCRIPTIONS_PER_TENANT)] for slug in slugs}
        # Subscriptions that reported nothing would be small too.
        for slug in slugs:
            start = time.perf_counter()
            status, text = server.routed(slug, tokens[slug], "/rest/v1/orders", {"id": 1, "note": slug})
            expect(f"a write to {slug} answered {text!r}", status, 201)
            for stream in streams[slug]:
                _read_until(stream, f'"note":"{slug}"')
            delays.append(time.perf_counter() - start)
        added = server.megabytes("VmRSS") - before
    return [
        Row(f"memory of {count:,} subscriptions over {len(slugs)} tenants", [added], " MB", Target("under", 100)),
        Row("longest time from a write to its events", [max(delays)], " s", Target("under", 2)),
    ]
