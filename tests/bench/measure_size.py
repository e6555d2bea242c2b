"""How the time of a first `migrate` and a first tenant grows with the size of the folder."""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path

import workload
from checks import expect
from options import Options
from postgres import query
from report import Row, Target, progress, ratio
from server import serve
from timing import timed

# Four times the input should take about four times as long. Quadratic growth would give sixteen.
GROWTH = 4
TARGET = Target("at most", 5)

DUMP_HEAD = """--
-- PostgreSQL database dump
--

SET statement_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;

CREATE TABLE public.places (
    id bigint NOT NULL,
    name text NOT NULL,
    code text NOT NULL
);

COPY public.places (id, name, code) FROM stdin;
"""
DUMP_TAIL = """\\.

ALTER TABLE ONLY public.places
    ADD CONSTRAINT places_pkey PRIMARY KEY (id);

--
-- PostgreSQL database dump complete
--
"""


@dataclass(frozen=True)
class Input:
    """A folder, and a count that shows that a tenant got all of it."""

    folder: Path
    count_sql: str
    count: int


def size(options: Options) -> list[Row]:
    files, megabytes = (10, 0.25) if options.quick else (250, 12.5)
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        root = Path(name)
        return [
            _compare(
                options,
                f"{files * GROWTH:,} / {files} migrations",
                _migrations(root / "many", files * GROWTH),
                _migrations(root / "few", files),
            ),
            _compare(
                options,
                f"{megabytes * GROWTH:g} MB / {megabytes:g} MB baseline",
                _baseline(root / "large", megabytes * GROWTH),
                _baseline(root / "small", megabytes),
            ),
        ]


def _migrations(folder: Path, files: int) -> Input:
    sql = r"SELECT count(*) FROM pg_tables WHERE tablename ~ '^t\d+$'"
    return Input(workload.write(folder, files), sql, files)


def _baseline(folder: Path, megabytes: float) -> Input:
    def line(n: int) -> str:
        return f"{10_000_000 + n}\tPlace number {n:012}\t{hashlib.sha256(str(n).encode()).hexdigest()}\n"

    rows = int(megabytes * 1e6 / len(line(0)))
    folder.mkdir()
    (folder / "baseline.sql").write_text(DUMP_HEAD + "".join(map(line, range(rows))) + DUMP_TAIL)
    return Input(folder, "SELECT count(*) FROM places", rows)


def _compare(options: Options, name: str, large: Input, small: Input) -> Row:
    progress(name)
    large_ms: list[float] = []
    small_ms: list[float] = []
    for _ in range(options.repeats):
        for given, samples in ((small, small_ms), (large, large_ms)):
            # No spares: building them would run in the background of the timing.
            with serve(options, spares=0) as server:
                with timed(samples):
                    server.cli("migrate", given.folder)
                    server.cli("tenant", "create", "first")
                expect(given.count_sql, query(server.owner_url("first"), given.count_sql), given.count)
    return ratio(f"first migrate and tenant: {name}", large_ms, small_ms, TARGET)
