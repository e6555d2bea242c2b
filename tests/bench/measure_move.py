"""How long an online move keeps a tenant's writers waiting, for a large tenant and for one a tenth of its size."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from threading import Event
from urllib.parse import urlparse

import workload
from checks import expect, wait_until
from measure_backup import FILL
from options import Options
from postgres import Postgres, private_postgres, query
from report import Row, Target, progress, ratio
from server import Server, serve
from timing import timed

WRITERS = 2
WARM_UP = 10


def move(options: Options) -> list[Row]:
    sizes = [options.megabytes / 10, options.megabytes]
    progress(f"online moves of a {sizes[0]:,g} MB and a {sizes[1]:,g} MB tenant")
    pauses_ms: list[list[float]] = [[], []]
    longest_ms: list[list[float]] = [[], []]
    moves_ms: list[list[float]] = [[], []]
    with (
        private_postgres(options.scratch, "wal_level=logical") as east,
        private_postgres(options.scratch, "wal_level=logical") as west,
        serve(options, spares=0) as server,
    ):
        clusters = [("east", east), ("west", west)]
        for name, postgres in clusters:
            server.cli("cluster", "add", name, postgres.url())
        server.cli("migrate", workload.write(server.postgres.folder / "migrations"))
        for n, megabytes in enumerate(sizes):
            server.cli("tenant", "create", f"size-{n}", "--cluster", "east")
            query(server.owner_url(f"size-{n}"), FILL.format(size=int(megabytes * 1_000_000)))
        for repeat in range(1, options.repeats + 1):
            for n in range(len(sizes)):
                _settle(server, [east, west])
                slug, label = f"size-{n}", f"run {repeat}"
                source = clusters[(repeat + 1) % 2][1].url(urlparse(server.app_url(slug)).path[1:])
                with timed(moves_ms[n]):
                    writes_ms = _move_under_writes(server, slug, clusters[repeat % 2][0], label)
                pauses_ms[n].append(_pause_at_the_switch(source, label, writes_ms))
                longest_ms[n].append(max(max(each[WARM_UP:]) for each in writes_ms))

    names = [f"{megabytes:,g} MB tenant" for megabytes in sizes]
    return [
        *(
            Row(f"{name}: longest write during an online move", pauses, " ms", Target("under", 1000))
            for name, pauses in zip(names, longest_ms, strict=True)
        ),
        ratio(f"the pause at the switch, {names[1]} / {names[0]}", pauses_ms[1], pauses_ms[0], Target("at most", 2)),
        Row(f"{names[1]}: the whole move", [each / 1000 for each in moves_ms[1]], " s", None),
    ]


def _settle(server: Server, servers: list[Postgres]) -> None:
    server.settle()
    for postgres in servers:
        query(postgres.url(), "CHECKPOINT")


def _move_under_writes(server: Server, slug: str, cluster: str, label: str) -> list[list[float]]:
    """Gives the times of each writer's routed writes, in order."""
    token, done = server.token(slug), Event()
    writes_ms: list[list[float]] = [[] for _ in range(WRITERS)]

    def write(writer: int) -> None:
        for n in count():
            is_last = done.is_set()
            with timed(writes_ms[writer]):
                status, text = server.routed(slug, token, "/rest/v1/t01", {"name": f"{label}: {writer}.{n}"})
            expect(f"a write to {slug} answered {text!r}", status, 201)
            if is_last:
                return
            time.sleep(0.005)

    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write, writer) for writer in range(WRITERS)]
        try:
            wait_until(
                "the first writes", lambda: min(map(len, writes_ms)) >= WARM_UP or any(map(Future.done, writers))
            )
            expect("the tenant's cluster", server.cli("tenant", "move", slug, "--to", cluster)["cluster"], cluster)
        finally:
            done.set()
        for each in writers:
            each.result()

    kept = f"SELECT count(*) || '/' || count(DISTINCT name) FROM t01 WHERE starts_with(name, '{label}: ')"
    made = sum(map(len, writes_ms))
    expect("the writes that were kept", query(server.owner_url(slug), kept), f"{made}/{made}")
    return writes_ms


def _pause_at_the_switch(source: str, label: str, writes_ms: list[list[float]]) -> float:
    """The old storage shows each writer's last write before the switch. That one or the next has waited for it."""
    around = []
    for writer, times in enumerate(writes_ms):
        before = int(str(query(source, f"SELECT count(*) FROM t01 WHERE starts_with(name, '{label}: {writer}.')")))
        expect("writes on both sides of the switch", 0 < before < len(times), True)
        around += times[before - 1 : before + 1]
    return max(around)
