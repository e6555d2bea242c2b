"""What an archive costs its cluster, and whether a restore to a moment depends on the cluster's size."""

from contextlib import ExitStack
from datetime import UTC, datetime
from urllib.parse import urlparse

import pgbench
from checks import expect, wait_until
from options import Options
from postgres import binaries, query
from processes import Command
from report import Row, Target, progress, ratio
from server import Server, serve
from timing import timed

TABLE = "CREATE TABLE notes (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, body text, edits int DEFAULT 0);\n"
FILL = """DO $$ BEGIN
    WHILE pg_total_relation_size('notes') < {size} LOOP
        INSERT INTO notes (body) SELECT encode(sha512(random()::text::bytea), 'hex') FROM generate_series(1, 2000);
    END LOOP;
END $$"""
FINGERPRINT = "SELECT count(*) || ' rows, hash ' || sum(hashtextextended(notes::text, 0)) FROM notes"
# A cluster of five times `--megabytes`, and one of half of it, each with a tenant of a tenth.
NEIGHBOURS = (49, 4)


def _now() -> datetime:
    return datetime.now(UTC)


def _start(server: Server) -> str:
    """Makes the tenant `large`, and gives the superuser's URL of its database."""
    folder = server.postgres.folder / "migrations"
    folder.mkdir()
    (folder / "V1__notes.sql").write_text(TABLE)
    server.cli("migrate", folder)
    server.cli("tenant", "create", "large", "--isolation", "database")
    return server.postgres.url(urlparse(server.owner_url("large")).path[1:])


def _await_window(server: Server) -> None:
    moment = _now()

    def is_covered() -> bool:
        return datetime.fromisoformat(server.cli("cluster", "archive", "main")["windows"][-1]["to"]) > moment

    wait_until("the archive to catch up", is_covered, pause=0.2)


def archive(options: Options) -> list[Row]:
    progress("pgbench beside an archive")
    rates: dict[tuple[bool, str], list[float]] = {
        (is_on, sync): [] for is_on in (False, True) for sync in ("on", "off")
    }
    with serve(options, spares=0, backups=True, settings={"TENANTRY_VERIFY_INTERVAL": "0"}) as server:
        postgres, url = server.postgres, _start(server)
        Command([binaries() / "pgbench", "--initialize", f"--scale={1 if options.quick else 20}", url]).run()
        for repeat in range(options.repeats):
            # In turns, so that neither always has the older tables.
            for is_on in (False, True) if repeat % 2 == 0 else (True, False):
                if is_on:
                    server.cli("cluster", "archive", "main", "--keep", "1h")
                for sync in ("on", "off"):
                    query(url, "VACUUM")
                    server.settle()
                    query(url, "CHECKPOINT")
                    own = f"{url}?options=-csynchronous_commit%3D{sync}"
                    seconds = options.seconds * (1 if options.quick else 3)
                    rates[is_on, sync].append(pgbench.rate(postgres, own, "tpcb-like", "prepared", seconds))
                    if is_on:
                        _await_window(server)
                if is_on:
                    server.cli("cluster", "archive", "main", "--off")
    label = "pgbench's rate with an archive / without"
    return [
        ratio(label, rates[True, "on"], rates[False, "on"], Target("at least", 0.9), unit="/s"),
        ratio(f"{label}, commits not flushed", rates[True, "off"], rates[False, "off"], None, unit="/s"),
    ]


def _write_history(server: Server, neighbours: int, size: int) -> tuple[str, object, int]:
    """Fills and archives the cluster, and then writes to it. Gives a moment, the rows then, and the WAL up to it."""
    postgres, url = server.postgres, _start(server)
    query(url, FILL.format(size=size))
    query(url, "VACUUM (FREEZE, ANALYZE)")
    server.settle()
    for n in range(neighbours):
        query(postgres.url(), f"CREATE DATABASE neighbour_{n} TEMPLATE {urlparse(url).path[1:]} STRATEGY FILE_COPY")
    server.cli("cluster", "archive", "main", "--keep", "1h")

    # The same rows and pages in either cluster: a tenth of the tenant's, and as many again four times over in its
    # neighbours, spread over all of them.
    start, rows = query(url, "SELECT pg_current_wal_lsn()"), int(str(query(url, "SELECT count(*) FROM notes")))
    edit = "UPDATE notes SET edits = edits + 1 WHERE id > (SELECT max(id) FROM notes) - {}"
    query(url, edit.format(rows // 10))
    for n in range(neighbours):
        query(postgres.url(f"neighbour_{n}"), edit.format(rows * 4 // 10 // neighbours))
    wal = int(str(query(url, f"SELECT pg_current_wal_lsn() - '{start}'")))
    moment, then = _now().isoformat(), query(url, FINGERPRINT)
    query(url, "DELETE FROM notes WHERE id % 100 = 0")
    _await_window(server)
    return moment, then, wal


def moment(options: Options) -> list[Row]:
    size = options.megabytes * 100_000
    progress(f"restores of a {size / 1e6:,g} MB tenant to a moment")
    times: list[list[float]] = [[], []]
    with ExitStack() as stack:
        settings = {"TENANTRY_VERIFY_INTERVAL": "0", "TENANTRY_SCRATCH_DIR": str(options.scratch)}
        servers = [stack.enter_context(serve(options, spares=0, backups=True, settings=settings)) for _ in NEIGHBOURS]
        counts = (4, 2) if options.quick else NEIGHBOURS
        histories = [_write_history(server, count, size) for server, count in zip(servers, counts, strict=True)]
        for n in range(options.repeats):
            for server, (at, then, _), samples in zip(servers, histories, times, strict=True):
                for each in servers:
                    each.settle()
                    query(each.postgres.url(), "CHECKPOINT")
                    _await_window(each)
                with timed(samples):
                    server.cli("backup", "restore", "large", "--at", at, "--as", f"copy-{n}", "--yes")
                expect("what was restored", query(server.owner_url(f"copy-{n}"), FINGERPRINT), then)
                server.cli("tenant", "delete", f"copy-{n}", "--purge", "--no-backup", "--yes")
    large, small = (f"{size * (count + 1) / 1e6:,g} MB" for count in counts)
    return [
        ratio(
            f"{size / 1e6:,g} MB tenant to a moment: cluster of {large} / of {small}",
            times[0],
            times[1],
            Target("at most", 1.5),
        ),
        Row("WAL replayed, large cluster", [histories[0][2] / 1e6], " MB", None),
        Row("WAL replayed, small cluster", [histories[1][2] / 1e6], " MB", None),
    ]
