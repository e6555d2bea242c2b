"""Times rollouts and drift checks on a fleet of one mode, once for all the measurements that need them."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from urllib.parse import urlparse

import workload
from bare import Bare
from checks import expect
from options import Options
from postgres import query
from report import progress
from server import Isolation, Server, serve
from timing import timed

READERS = 8
# As many as `migrate` changes at once.
PARALLEL = 8


@dataclass
class FleetTimes:
    change_ms: list[float] = field(default_factory=list)
    bare_change_ms: list[float] = field(default_factory=list)
    """Only for databases."""
    nothing_to_do_ms: list[float] = field(default_factory=list)
    drift_ms: list[float] = field(default_factory=list)
    peak_megabytes: float = 0


@cache
def time_fleet(options: Options, isolation: Isolation, tenants: int) -> FleetTimes:
    progress(f"tenantry with {tenants:,} {isolation} tenants")
    times, slugs = FleetTimes(), workload.slugs(tenants)
    columns = [f"note_{n}" for n in range(1, options.repeats + 1)]
    with serve(options, spares=0 if options.quick else options.spares) as server:
        folder, bare = workload.write(server.postgres.folder / "migrations"), Bare(server.postgres)
        server.cli("migrate", folder)
        server.add_tenants(slugs, isolation)
        # Or else autovacuum would go through what the import wrote in the middle of a timing.
        for database in server.postgres.databases() if isolation == "schema" else []:
            query(server.postgres.url(database), "VACUUM ANALYZE pg_class, pg_attribute, pg_depend, pg_type, pg_index")
        query(server.postgres.url(), "CHECKPOINT")

        for column in columns:
            workload.add_change(folder, column)
            roll_out(server, folder, len(slugs), times.change_ms)
            roll_out(server, folder, 0, times.nothing_to_do_ms)
            if isolation == "database":
                _change_by_hand(server, bare, slugs, times.bare_change_ms)
            with timed(times.drift_ms):
                drifted = server.cli("drift")
            expect("drifted tenants", drifted, [])

        with ThreadPoolExecutor(READERS) as pool:
            list(pool.map(partial(read_columns, server, columns), slugs))
            list(pool.map(partial(_write_and_read, server, columns), slugs[: options.tenants]))
        _check_that_drift_is_found(server, slugs[-1])
        times.peak_megabytes = server.megabytes("VmHWM")
    return times


def roll_out(server: Server, folder: Path, tenants: int, samples: list[float]) -> str:
    """Times a `migrate` that has that many tenants to change, and gives its rollout's id."""
    server.settle()
    with timed(samples):
        rollout = server.cli("migrate", folder)
    expect("tenants migrated and failed", (rollout["migrated"], rollout["failed"]), (tenants, 0))
    return str(rollout.get("id"))


def _change_by_hand(server: Server, bare: Bare, slugs: list[str], samples: list[float]) -> None:
    """The same change to the same databases. Taking it back fails wherever it was not made."""
    connects = [f"\\connect {urlparse(server.app_url(slug)).path[1:]}\n" for slug in slugs]
    change = workload.CHANGE.format(column="by_hand")
    bare.run([connect + change for connect in connects], parallel=PARALLEL, samples=samples)
    bare.run([f"{connect}ALTER TABLE t01 DROP COLUMN by_hand;" for connect in connects], parallel=PARALLEL)


def read_columns(server: Server, columns: list[str], slug: str) -> None:
    """Shows that the tenant is routed, and has every column that was rolled out."""
    answer = server.routed(slug, server.token(slug), f"/rest/v1/t01?select={','.join(columns)}")
    expect(f"a read of {slug}", answer, (200, "[]"))


def _write_and_read(server: Server, columns: list[str], slug: str) -> None:
    """Shows that the tenant holds its own row only."""
    token = server.token(slug)
    row = dict.fromkeys(["name", *columns], slug)
    status, text = server.routed(slug, token, "/rest/v1/t01", row)
    expect(f"a write to {slug} answered {text!r}", status, 201)
    status, text = server.routed(slug, token, f"/rest/v1/t01?select={','.join(row)}")
    expect(f"a read of {slug}", (status, json.loads(text)), (200, [row]))


def _check_that_drift_is_found(server: Server, slug: str) -> None:
    """A check that looked at nothing would be fast too."""
    query(server.owner_url(slug), workload.CHANGE.format(column="stray"))
    expect("drifted tenants", [tenant["slug"] for tenant in server.cli("drift", status=1)], [slug])
