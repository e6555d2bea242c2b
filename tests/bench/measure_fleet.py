"""Rollouts, memory and drift checks across a fleet."""

from fleet import time_fleet
from options import Options
from peer import time_peer
from report import Row, Target, ratio
from server import MODES


def rollout(options: Options) -> list[Row]:
    ours, peer = time_fleet(options, "schema", options.tenants), time_peer(options)
    databases = time_fleet(options, "database", options.tenants)
    fleet = f"{options.tenants} schemas: django-tenants / tenantry"
    return [
        ratio(f"one-column change, {fleet}", peer.change_ms, ours.change_ms, Target("at least", 25)),
        ratio(f"nothing to do, {fleet}", peer.nothing_to_do_ms, ours.nothing_to_do_ms, Target("at least", 100)),
        ratio(
            f"one-column change, {options.tenants} databases: tenantry / PostgreSQL alone",
            databases.change_ms,
            databases.bare_change_ms,
            Target("at most", 1.5),
        ),
    ]


def large_rollout(options: Options) -> list[Row]:
    few, many = options.tenants, options.tenants * (2 if options.quick else 10)
    costs = [[each / size for each in time_fleet(options, "schema", size).change_ms] for size in (few, many)]
    name = f"one-column change, for each tenant: {many:,} / {few} schemas"
    return [ratio(name, costs[1], costs[0], Target("at most", 1.2))]


def memory(options: Options) -> list[Row]:
    peaks = {mode: time_fleet(options, mode, options.tenants).peak_megabytes for mode in MODES}
    return [
        Row(f"server's peak memory, {options.tenants} {mode}s", [peak], " MB", Target("under", 100))
        for mode, peak in peaks.items()
    ]


def drift(options: Options) -> list[Row]:
    change = time_fleet(options, "database", options.tenants).change_ms
    return [
        ratio(
            f"drift of {options.tenants} {mode}s / rollout to {options.tenants} databases",
            time_fleet(options, mode, options.tenants).drift_ms,
            change,
            Target("at most", 2),
        )
        for mode in MODES
    ]
