"""Rollouts, memory and drift checks across a fleet."""

from fleet import time_fleet
from options import Options
from peer import time_peer
from report import Row, Target, ratio
from server import Isolation

MODES: tuple[Isolation, ...] = ("database", "schema")


def rollout(options: Options) -> list[Row]:
    ours, peer = time_fleet(options, "schema"), time_peer(options)
    fleet = f"{options.tenants} schemas: django-tenants / tenantry"
    return [
        ratio(f"one-column change, {fleet}", peer.change_ms, ours.change_ms, Target("at least", 10)),
        ratio(f"nothing to do, {fleet}", peer.nothing_to_do_ms, ours.nothing_to_do_ms, Target("at least", 100)),
    ]


def memory(options: Options) -> list[Row]:
    peaks = {mode: time_fleet(options, mode).peak_megabytes for mode in MODES}
    return [
        Row(f"server's peak memory, {options.tenants} {mode}s", [peak], " MB", Target("under", 100))
        for mode, peak in peaks.items()
    ]


def drift(options: Options) -> list[Row]:
    change = time_fleet(options, "database").change_ms
    return [
        ratio(
            f"drift of {options.tenants} {mode}s / rollout to {options.tenants} databases",
            time_fleet(options, mode).drift_ms,
            change,
            Target("at most", 2),
        )
        for mode in MODES
    ]
