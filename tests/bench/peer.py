"""Times django-tenants in a process of its own, since Django is configured once and forks."""

import json
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import workload
from checks import expect
from options import Options
from postgres import private_postgres, query
from processes import Command
from report import progress


@dataclass(frozen=True)
class PeerTimes:
    create_ms: list[float]
    create_by_clone_ms: list[float]
    change_ms: list[float]
    nothing_to_do_ms: list[float]


@cache
def time_peer(options: Options) -> PeerTimes:
    progress(f"django-tenants with {options.tenants} tenants")
    with private_postgres(options.scratch) as postgres:
        url = postgres.create_database("peer")
        script = Path(__file__).resolve().with_name("time_django_tenants.py")
        words = [sys.executable, str(script), url, str(options.tenants), str(options.repeats)]
        output = Command(words, {"TMPDIR": str(postgres.folder)}).run()

        tables = query(url, r"SELECT count(*) FROM pg_tables WHERE tablename ~ '^t\d+$'")
        expect("django-tenants' tables", tables, options.tenants * workload.TABLES)
        columns = query(url, r"SELECT count(*) FROM pg_attribute WHERE attname ~ '^note_\d+$'")
        expect("django-tenants' new columns", columns, options.tenants * options.repeats)
    return PeerTimes(**json.loads(output.splitlines()[-1]))
