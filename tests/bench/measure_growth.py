"""One fleet of small schema tenants that grows to 10,000, measured on the way."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import workload
from checks import expect
from console import PageTimes, compare_pages, time_pages
from fleet import READERS, read_columns, roll_out
from options import Options
from postgres import query
from report import Row, Target, progress, ratio
from server import Server, serve
from timing import per_repeat, timed

TENANTS_PER_APPLICANT = 100


@dataclass
class Fleet:
    options: Options
    server: Server
    folder: Path
    slugs: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    onboarding_ms: list[float] = field(default_factory=list)
    """For one tenant, at each growth."""
    change_ms: list[float] = field(default_factory=list)

    def grow(self, size: int) -> None:
        progress(f"a fleet of {size:,} tenants")
        new = workload.slugs(size)[len(self.slugs) :]
        with timed(self.onboarding_ms):
            self.server.add_tenants(new, "schema")
        self.onboarding_ms[-1] /= len(new)
        for slug in new[::TENANTS_PER_APPLICANT]:
            self.server.create("/v1/tenants", {"slug": f"{slug}-applicant", "pending": True})
        self.slugs += new

    def change(self) -> str:
        self.columns.append(f"note_{len(self.columns) + 1}")
        workload.add_change(self.folder, self.columns[-1])
        return roll_out(self.server, self.folder, len(self.slugs), self.change_ms)

    def settle(self) -> None:
        """Does now what autovacuum would do to the catalog in the middle of a timing."""
        self.server.settle()
        query(self.server.postgres.url("catalog"), "VACUUM ANALYZE")
        query(self.server.postgres.url(), "CHECKPOINT")

    def time_nothing_to_do(self) -> list[float]:
        samples: list[float] = []
        self.settle()
        for _ in range(self.options.repeats * (1 if self.options.quick else 10)):
            with timed(samples):
                rollout = self.server.cli("migrate", self.folder)
            expect("tenants migrated and failed", (rollout["migrated"], rollout["failed"]), (0, 0))
        return per_repeat(samples, self.options.repeats)

    def time_console(self) -> PageTimes:
        rollout = self.change()
        self.server.cli("backup", "create", self.slugs[0])
        self.settle()
        return time_pages(self.options, self.server, self.slugs[0], rollout)


def growth(options: Options) -> list[Row]:
    sizes = [2, 4, 6, 8] if options.quick else [options.tenants * n // 2 for n in (1, 5, 50, 100)]
    with serve(options, spares=0, backups=True) as server:
        # Or else a run at night would back the whole fleet up.
        server.cli("backup", "schedule", "off")
        fleet = Fleet(options, server, workload.write(server.postgres.folder / "migrations", workload.FEW_TABLES))
        server.cli("migrate", fleet.folder)
        fleet.grow(sizes[0])
        few_ms = fleet.time_nothing_to_do()
        fleet.grow(sizes[1])
        pages_of_few = fleet.time_console()
        fleet.grow(sizes[2])
        pages_of_many = fleet.time_console()
        fleet.grow(sizes[3])
        many_ms = fleet.time_nothing_to_do()
        start_up = _start_up(fleet)
        costs = _costs(fleet)
        with ThreadPoolExecutor(READERS) as pool:
            list(pool.map(partial(read_columns, server, fleet.columns), fleet.slugs))
        peak = server.megabytes("VmHWM")

    return [
        ratio(f"nothing to migrate: {sizes[3]:,} / {sizes[0]} tenants", many_ms, few_ms, Target("at most", 3)),
        Row(f"server's peak memory, {sizes[3]:,} tenants", [peak], " MB", Target("under", 150)),
        start_up,
        *compare_pages(f"{sizes[2]:,} / {sizes[1]} tenants", pages_of_many, pages_of_few),
        *(
            Row(f"onboarding on the way to {size:,}, for each tenant", [each], " ms", None)
            for size, each in zip(sizes, fleet.onboarding_ms, strict=True)
        ),
        *costs,
    ]


def _start_up(fleet: Fleet) -> Row:
    """Another process, until both of its listeners are ready. The empty catalog has its tables already."""
    options, server, slug = fleet.options, fleet.server, fleet.slugs[-1]
    empty, token = server.postgres.create_database("empty"), server.token(slug)
    empty_ms: list[float] = []
    full_ms: list[float] = []
    for _ in range(1 + options.repeats * (1 if options.quick else 5)):
        with server.another(empty_ms, catalog=empty) as other:
            expect("the empty catalog's tenants", other.cli("tenant", "list"), [])
        with server.another(full_ms, catalog=server.postgres.url("catalog")) as other:
            expect("a read after the start", other.routed(slug, token, "/rest/v1/t01"), (200, "[]"))
    full, nothing = (per_repeat(samples[1:], options.repeats) for samples in (full_ms, empty_ms))
    return ratio(f"start-up: {len(fleet.slugs):,} tenants / an empty catalog", full, nothing, Target("at most", 2))


def _costs(fleet: Fleet) -> list[Row]:
    """What larger fleets are planned from."""
    server, count = fleet.server, len(fleet.slugs)
    drift_ms: list[float] = []
    backup_ms: list[float] = []
    fleet.change()
    server.settle()
    with timed(drift_ms):
        expect("drifted tenants", server.cli("drift"), [])
    for slug in fleet.slugs[-(1 if fleet.options.quick else 5) :]:
        with timed(backup_ms):
            made = server.cli("backup", "create", slug)
        expect("the newest backup", server.cli("backup", "list", slug)[0]["id"], made["id"])

    def kilobytes(databases: str) -> list[float]:
        sql = f"SELECT sum(pg_database_size(oid)) FROM pg_database WHERE datname ~ '{databases}'"
        return [int(str(query(server.postgres.url(), sql))) / 1000 / count]

    def row(name: str, figures: Sequence[float], unit: str) -> Row:
        return Row(f"{count:,} tenants: {name}", list(figures), unit, None)

    return [
        row("a one-column change", [fleet.change_ms[-1] / 1000], " s"),
        row("a drift check", [drift_ms[0] / 1000], " s"),
        row("a backup of one", backup_ms, " ms"),
        row("the catalog, for each", kilobytes("^catalog$"), " kB"),
        row("empty storage, for each", kilobytes("^tn_host_"), " kB"),
    ]
