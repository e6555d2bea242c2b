"""Measures tenantry against its targets, beside django-tenants, PgBouncer and PostgreSQL alone.

The exit status is 0 even if targets are missed, and 1 if something did not work. It needs Linux. Data goes under
TMPDIR, or else /var/tmp, because /tmp is often in memory, where fsync costs nothing.
"""

import argparse
import os
import resource
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from checks import BrokenError
from measure_archive import archive, moment
from measure_backup import backup
from measure_bodies import bodies
from measure_clients import clients
from measure_command import command
from measure_data_api import page, subscriptions
from measure_fleet import drift, large_rollout, memory, rollout
from measure_gateway import gateway
from measure_growth import growth
from measure_import import import_tenants
from measure_mask import mask
from measure_members import members
from measure_move import move
from measure_onboarding import onboarding
from measure_reads import neighbour, reads
from measure_size import size
from measure_split import split
from measure_supabase import supabase
from measure_zipf import zipf
from options import Options
from postgres import binaries
from processes import Command
from report import Row, render
from results import Results

MEASUREMENTS: dict[str, Callable[[Options], list[Row]]] = {
    "onboarding": onboarding,
    "import": import_tenants,
    "rollout": rollout,
    "large-rollout": large_rollout,
    "command": command,
    "reads": reads,
    "gateway": gateway,
    "clients": clients,
    "zipf": zipf,
    "neighbour": neighbour,
    "growth": growth,
    "memory": memory,
    "bodies": bodies,
    "drift": drift,
    "size": size,
    "members": members,
    "page": page,
    "subscriptions": subscriptions,
    "supabase": supabase,
    "split": split,
    "backup": backup,
    "archive": archive,
    "moment": moment,
    "mask": mask,
    "move": move,
}
TARGET = Path(os.environ.get("CARGO_TARGET_DIR") or Path(__file__).resolve().parents[2] / "target").resolve()
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--binary", type=Path, metavar="PATH", help="the tenantry to measure (default: a `dist` build)")
    add("--tenants", type=int, metavar="N", help="the size of a fleet; the large ones grow with it (default: 200)")
    add("--only", action="append", choices=MEASUREMENTS, help="may be repeated (default: all)")
    add("--repeats", type=int, metavar="N", help="how often each figure is taken (default: 5)")
    add("--megabytes", type=int, metavar="N", help="the size of the tenant that is backed up or moved (default: 1000)")
    add("--output", type=Path, metavar="DIR", help="for results.json and chart.svg (default: target/bench)")
    add("--quick", action="store_true", help="one repeat and tiny inputs, only to see that the benchmark works")
    arguments = parser.parse_args()
    for name, least, quick, full in (("tenants", 6, 8, 200), ("repeats", 1, 1, 5), ("megabytes", 1, 5, 1000)):
        if getattr(arguments, name) is None:
            setattr(arguments, name, quick if arguments.quick else full)
        if getattr(arguments, name) < least:
            parser.error(f"--{name} must be at least {least}")
    if not (arguments.binary and arguments.binary.is_file() and os.access(arguments.binary, os.X_OK)):
        parser.error("--binary must name a program")
    return arguments


def stop(number: int, _frame: object) -> None:
    """Unwinds every `with` block, which a second signal must not interrupt."""
    for each in STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    sys.exit(128 + number)


def describe(options: Options) -> str:
    programs = [Command([program, "--version"]).run().strip() for program in (options.binary, binaries() / "postgres")]
    cores = len(os.sched_getaffinity(0))
    return (
        f"{'; '.join(programs)}, fsync on; django-tenants {version('django-tenants')}\n"
        f"cores: {cores}; load at the start: {os.getloadavg()[0]:.1f}; repeats: {options.repeats}"
        + ("\nThis is a quick run: its figures say nothing about the targets." if options.quick else "")
    )


def require_space(options: Options, names: list[str]) -> None:
    """One measurement's data is gone before the next begins, so the largest decides."""
    log, fleet = (300, 100) if options.quick else (2000, options.tenants * 20)
    large_tenant = options.megabytes * 8 if {"backup", "move"} & set(names) else 0
    large_tenant = options.megabytes * 11 if "moment" in names else large_tenant
    projects = options.tenants * 50 if "supabase" in names else 0
    needed, free = log + max(fleet, large_tenant, projects), shutil.disk_usage(options.scratch).free // 1_000_000
    if free < needed:
        raise BrokenError(
            f"this run needs {needed:,} MB in {options.scratch.parent}, and {free:,} MB are free: "
            "set TMPDIR to another folder, or lower --tenants and --megabytes"
        )


def main() -> None:
    arguments = parse()
    for each in STOP_SIGNALS:
        signal.signal(each, stop)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    names = list(dict.fromkeys(arguments.only or MEASUREMENTS))
    results = Results(arguments.output or TARGET / ("bench-quick" if arguments.quick else "bench"), list(MEASUREMENTS))
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-", dir=os.environ.get("TMPDIR") or "/var/tmp") as folder:
        scratch = Path(folder).resolve()
        # Under root, PostgreSQL runs as another user, who has to pass through.
        scratch.chmod(0o711)
        options = Options(
            binary=arguments.binary.resolve(),
            scratch=scratch,
            tools=TARGET / "bench-tools",
            tenants=arguments.tenants,
            repeats=arguments.repeats,
            megabytes=arguments.megabytes,
            quick=arguments.quick,
        )
        require_space(options, names)
        heading = describe(options)
        rows: list[Row] = []
        try:
            for name in names:
                measured = MEASUREMENTS[name](options)
                results.keep(name, measured)
                rows += measured
        finally:
            # A run takes minutes, so one that is stopped still shows what it has.
            if rows:
                print(f"\n{heading}\n\n{render(rows)}\n\nThe chart is {results.chart}")


if __name__ == "__main__":
    try:
        main()
    except BrokenError as error:
        sys.exit("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]))
