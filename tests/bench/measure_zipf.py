"""Many more tenants than connections, a few of them busy and most of them rarely seen."""

import random
from contextlib import ExitStack
from itertools import cycle

import workload
from checks import expect
from options import Options
from pgbouncer import pgbouncer
from postgres import query
from report import Row, Target, progress, ratio
from server import serve
from traffic import Bouncer, Door, Outcome, Router, drive

ROUTER_SESSIONS = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tenantry router'"


def zipf(options: Options) -> list[Row]:
    tenants, budget = (12, 6) if options.quick else (options.tenants * 5, 80)
    progress(f"Zipf traffic on {tenants:,} tenants and {budget} connections")
    slugs = workload.slugs(tenants)
    # PgBouncer can limit the connections of one database but not those of a server, so all tenants share a host.
    settings = {"TENANTRY_SCHEMAS_PER_HOST": "10000"}
    with serve(options, spares=0, settings=settings, postgres_settings=["max_connections=200"]) as server:
        server.cli("cluster", "set", "main", "--max-connections", str(budget))
        server.cli("migrate", workload.write(server.postgres.folder / "migrations", workload.FEW_TABLES))
        server.add_tenants(slugs, "schema")
        for slug in slugs:
            query(server.app_url(slug), f"INSERT INTO t01 (id, name) VALUES (1, '{slug}')")
        server.settle()
        for database in server.postgres.databases():
            query(server.postgres.url(database), "VACUUM ANALYZE")
        with pgbouncer(options, server, f"max_db_connections = {budget}") as url_of, ExitStack() as opened:
            tokens = {slug: server.token(slug) for slug in slugs}
            router = Router(opened, server.router_port, tokens)
            bouncer = Bouncer(opened, {slug: url_of(slug) for slug in slugs})
            # PgBouncer has now checked every tenant's password, so the router checks every tenant's token.
            for slug, token in tokens.items():
                expect(f"a check of {slug}'s token", server.routed(slug, token, "/auth/v1/check")[0], 200)
            with server.postgres.highest(ROUTER_SESSIONS) as most:
                rows = [row for clients in (16, 128) for row in _compare(options, slugs, router, bouncer, clients)]
    name = f"Zipf traffic: the most connections seen, of {budget}"
    return [*rows, Row(name, most, "", Target("at most", budget))]


def _compare(options: Options, slugs: list[str], router: Door, bouncer: Door, clients: int) -> list[Row]:
    weights = [1 / rank for rank in range(1, len(slugs) + 1)]
    ours: list[Outcome] = []
    theirs: list[Outcome] = []
    # The first round warms both up.
    for seed in range(options.repeats + 1):
        traffic = random.Random(seed).choices(slugs, weights, k=100_000)
        for door, outcomes in ((router, ours), (bouncer, theirs)):
            outcomes.append(drive(door, cycle(traffic), clients=clients, seconds=options.seconds))
    expect("PgBouncer's errors", sum(each.errors for each in theirs), 0)
    name = f"Zipf traffic, {len(slugs):,} tenants, {clients} clients"
    rates = [[each.rate for each in outcomes[1:]] for outcomes in (ours, theirs)]
    return [
        ratio(f"{name}: router / PgBouncer", rates[0], rates[1], Target("at least", 1), unit="a second"),
        Row(f"{name}: errors", [sum(each.errors for each in ours)], "", Target("at most", 0)),
        Row(f"{name}: the generator's use of a core", [100 * each.own_cpu for each in ours + theirs], "%", None),
    ]
