"""The gateway's rate beside PgBouncer's in transaction mode, with pools of the same size."""

import workload
from options import Options
from pgbench import CLIENTS, rate
from pgbouncer import pgbouncer
from postgres import binaries, query
from processes import Command
from report import Row, Target, progress, ratio
from server import serve

# `\gset` fails unless there is exactly one row.
WITH_TOKEN = """\\set aid random(1, 100000)
BEGIN;
SET LOCAL tenantry.token = '{token}';
SELECT abalance FROM pgbench_accounts WHERE aid = :aid \\gset
COMMIT;
"""


def gateway(options: Options) -> list[Row]:
    progress(f"pgbench with {CLIENTS} clients, through the gateway and through PgBouncer")
    # Each of the two has half of the tenant's limit, which is 10 connections.
    with serve(options, spares=0) as server:
        server.cli("migrate", workload.write(server.postgres.folder / "migrations", 1))
        server.add_tenants(["acme"], "database")
        scale = 1 if options.quick else CLIENTS
        Command([binaries() / "pgbench", "--initialize", f"--scale={scale}", server.owner_url("acme")]).run()
        query(server.postgres.url(), "CHECKPOINT")
        server.cli("user", "add", "ann@acme.test")
        server.cli("member", "set", "acme", "ann@acme.test")
        with_token = WITH_TOKEN.format(token=server.token("acme", user="ann@acme.test"))
        own, fleet = server.gateway_url("acme"), server.service_url(server.service_token("bench"), "_fleet")
        server.settle()
        # Each has the gateway's URL and protocol, the script, and the target. PgBouncer 1.18 has no prepared mode.
        cases = {
            "point reads": (own, "simple", "select-only", 1),
            "prepared point reads, against its unprepared": (own, "prepared", "select-only", 1.3),
            "a read on _fleet, with a JWT": (fleet, "simple", with_token, 0.9),
            "pgbench's default mix": (own, "simple", "tpcb-like", 1),
        }
        rows = []
        with pgbouncer(options, server) as url_of:
            for name, (url, protocol, script, target) in cases.items():
                ours: list[float] = []
                theirs: list[float] = []
                # Many short turns, since a shared machine's speed changes by the second. The first only warms up.
                turns = 1 if options.quick else options.repeats * 3
                for number in range(turns + (not options.quick)):
                    sides = [(ours, url, protocol), (theirs, url_of("acme"), "simple")]
                    for rates, side, mode in reversed(sides) if number % 2 else sides:
                        rates.append(rate(server.postgres, side, script, mode, 1))
                title, goal = f"gateway / PgBouncer: {name}", Target("at least", target)
                rows.append(ratio(title, ours[-turns:], theirs[-turns:], goal, unit="a second"))
    return rows
