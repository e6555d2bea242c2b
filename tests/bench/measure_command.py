"""Releases that Django's own `migrate` makes, against that command alone and against django-tenants."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import django_project
import workload
from checks import expect
from fleet import PARALLEL, read_columns
from measure_onboarding import time_onboarding
from options import Options
from postgres import query
from processes import Command
from report import Row, Target, progress, ratio
from server import MODES, Isolation, Server, serve
from timing import per_repeat, timed


def command(options: Options) -> list[Row]:
    progress("onboarding from spares, on a release of Django's")
    with serve(options, spares=options.spares) as server:
        server.cli("migrate", "--command", django_project.write(server.postgres.folder / "project"))
        rows = time_onboarding(options, server, "with Django, onboarding")
    return rows + [row for isolation in MODES for row in _rollouts(options, isolation)]


def _rollouts(options: Options, isolation: Isolation) -> list[Row]:
    progress(f"Django's migrate for {options.tenants} {isolation} tenants")
    change: list[float] = []
    bare_change: list[float] = []
    idle: list[float] = []
    bare_idle: list[float] = []
    slugs, columns = workload.slugs(options.tenants), [f"note_{n}" for n in range(1, options.repeats + 1)]
    with serve(options, spares=0 if options.quick else options.spares) as server:
        root = server.postgres.folder / "project"
        text = django_project.write(root)
        server.cli("migrate", "--command", text)
        server.add_tenants(slugs, isolation)
        urls = [server.owner_url(slug) for slug in slugs]
        query(server.postgres.url(), "CHECKPOINT")
        for number, column in enumerate(columns, start=workload.TABLES + 1):
            migration = django_project.write_migration(root, number, workload.CHANGE.format(column=column))
            _change_by_hand(server, (text, migration, column), urls, bare_change)
            _migrate(server, text, len(slugs), change)
            for url in urls[: 1 if options.quick else 5]:
                _migrate(server, text, 0, idle)
                server.settle()
                with timed(bare_idle):
                    _run(text, url)
        for slug in slugs:
            read_columns(server, columns, slug)
        expect("drifted tenants", server.cli("drift"), [])
    fleet = f"{options.tenants} {isolation}s: tenantry"
    return [
        ratio(
            f"with Django, nothing to do, {fleet} / one run",
            per_repeat(idle, options.repeats),
            per_repeat(bare_idle, options.repeats),
            Target("at most", 2),
        ),
        ratio(f"with Django, one-column change, {fleet} / a run for each", change, bare_change, Target("at most", 1.2)),
    ]


def _migrate(server: Server, text: str, tenants: int, samples: list[float]) -> None:
    server.settle()
    with timed(samples):
        rollout = server.cli("migrate", "--command", text)
    expect("tenants migrated and failed", (rollout["migrated"], rollout["failed"]), (tenants, 0))


def _run(text: str, url: str) -> None:
    Command(["/bin/sh", "-c", text], {"DATABASE_URL": url}).run()


def _change_by_hand(server: Server, change: tuple[str, Path, str], urls: list[str], samples: list[float]) -> None:
    """The same command for the same tenants. Taking its change back fails wherever it was not made."""
    text, migration, column = change
    undo = f"ALTER TABLE t01 DROP COLUMN {column}; DELETE FROM django_migrations WHERE name = '{migration.stem}'"
    server.settle()
    with ThreadPoolExecutor(PARALLEL) as pool:
        with timed(samples):
            list(pool.map(lambda url: _run(text, url), urls))
        list(pool.map(lambda url: query(url, undo), urls))
