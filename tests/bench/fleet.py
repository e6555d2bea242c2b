"""Times rollouts and drift checks on a fleet of one mode, once for all the measurements that need them."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial

import workload
from checks import expect
from options import Options
from postgres import query
from report import progress
from server import Isolation, Server, serve
from timing import timed

READERS = 8


@dataclass
class FleetTimes:
    change_ms: list[float] = field(default_factory=list)
    nothing_to_do_ms: list[float] = field(default_factory=list)
    drift_ms: list[float] = field(default_factory=list)
    peak_megabytes: float = 0


@cache
def time_fleet(options: Options, isolation: Isolation) -> FleetTimes:
    progress(f"tenantry with {options.tenants} {isolation} tenants")
    times = FleetTimes()
    slugs = [f"tenant-{n}" for n in range(options.tenants)]
    columns = [f"note_{n}" for n in range(1, options.repeats + 1)]
    with serve(options, spares=0 if options.quick else options.spares) as server:
        folder = workload.write(server.postgres.folder / "migrations")
        server.cli("migrate", folder)
        tenant_list = server.postgres.folder / "tenants.csv"
        tenant_list.write_text("slug,isolation\n" + "".join(f"{slug},{isolation}\n" for slug in slugs))
        tenants = server.cli("tenant", "import", tenant_list)
        expect("the tenants' isolation", [tenant["isolation"] for tenant in tenants], [isolation] * len(slugs))

        for version, column in enumerate(columns, start=workload.TABLES + 1):
            (folder / f"V{version}__{column}.sql").write_text(workload.CHANGE.format(column=column))
            for samples, migrated in ((times.change_ms, len(slugs)), (times.nothing_to_do_ms, 0)):
                server.settle()
                with timed(samples):
                    rollout = server.cli("migrate", folder)
                expect("tenants migrated and failed", (rollout["migrated"], rollout["failed"]), (migrated, 0))
            server.settle()
            with timed(times.drift_ms):
                drifted = server.cli("drift")
            expect("drifted tenants", drifted, [])

        with ThreadPoolExecutor(READERS) as pool:
            list(pool.map(partial(_write_and_read, server, columns), slugs))
        _check_that_drift_is_found(server, slugs[-1])
        times.peak_megabytes = server.megabytes("VmHWM")
    return times


def _write_and_read(server: Server, columns: list[str], slug: str) -> None:
    """Shows that the tenant is routed, holds its own row only, and has every column that was rolled out."""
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
