"""What a member's permissions and context add to a routed read."""

import random
from contextlib import closing
from http.client import HTTPConnection

import psycopg

import workload
from checks import expect
from options import Options
from report import Row, Target, progress, ratio
from server import Server, serve
from timing import timed

USERS_PER_TENANT = 4
SCHEMA = "CREATE TABLE orders (id bigint PRIMARY KEY, note text); INSERT INTO orders VALUES (1, 'first');"
# Every lookup of a tenant or a caller reads one of these. Leases and upkeep read none.
LOCK = "LOCK memberships, users, roles, sites, api_tokens, shares"
Request = dict[str, str]


def _populate(server: Server, slugs: list[str]) -> None:
    folder = server.postgres.folder
    (folder / "migrations").mkdir()
    (folder / "migrations" / "V1__orders.sql").write_text(SCHEMA)
    server.cli("migrate", folder / "migrations")
    server.add_tenants(slugs, "schema")
    server.cli("role", "set", "sales", "orders.*", "clients.*")
    rows = (f"{n}@{slug}.test,{slug},sales,orders.delete\n" for slug in slugs for n in range(USERS_PER_TENANT))
    (folder / "people.csv").write_text("email,tenant,roles,denials\n" + "".join(rows))
    server.cli("user", "import", folder / "people.csv")
    server.settle()


def _requests(server: Server, slug: str) -> tuple[list[Request], list[Request]]:
    """One for each member, and as many with tokens that have no user."""
    users = [f"{n}@{slug}.test" for n in range(USERS_PER_TENANT)]
    members = [server.token(slug, user=user) for user in users]

    def headers(token: str) -> Request:
        return {"Host": f"{slug}.localhost", "Authorization": f"Bearer {token}"}

    return [headers(token) for token in members], [headers(server.token(slug)) for _ in users]


def members(options: Options) -> list[Row]:
    slugs = workload.slugs(options.tenants * 5 // 2)
    progress(f"reads by {len(slugs) * USERS_PER_TENANT:,} members")
    shuffled, reads = random.Random(1), 8 if options.quick else 40
    times: tuple[list[float], list[float]] = ([], [])
    with serve(options, spares=0) as server:
        _populate(server, slugs)
        requests = [_requests(server, slug) for slug in slugs]
        with (
            closing(HTTPConnection("127.0.0.1", server.router_port, timeout=60)) as http,
            psycopg.connect(server.postgres.url("catalog"), autocommit=True) as catalog,
        ):

            def read(headers: Request) -> None:
                http.request("GET", "/rest/v1/orders?id=eq.1", headers=headers)
                expect("a read", http.getresponse().read(), b'[{"id":1,"note":"first"}]')

            for with_user, without in requests:
                for headers in with_user + without:
                    read(headers)
            # With these locked, a read that asked the catalog would fail.
            with catalog.transaction():
                catalog.execute(LOCK)
                for _ in range(options.repeats):
                    samples: tuple[list[float], list[float]] = ([], [])
                    for tenant in requests:
                        # Opening a connection costs both the same, and would hide the difference.
                        for headers in (tenant[0][0], tenant[1][0]) * 4:
                            read(headers)
                        for side in shuffled.sample((0, 1), 2):
                            with timed(samples[side]):
                                # Each read is by another member than the last, so the context is sent each time.
                                for n in range(reads):
                                    read(tenant[side][n % USERS_PER_TENANT])
                    for total, side_samples in zip(times, samples, strict=True):
                        total.append(sum(side_samples) / len(side_samples) / reads)
    name = f"point read, {len(slugs)} tenants, catalog locked: member / no user"
    return [ratio(name, times[0], times[1], Target("at most", 1.15))]
