"""Onboarding from a spare, against creating a tenant in django-tenants."""

from dataclasses import dataclass, field

import workload
from checks import expect, wait_until
from options import Options
from peer import time_peer
from report import Row, Target, progress, ratio
from server import Isolation, Server, serve
from timing import per_repeat, timed

TARGET = Target("at least", 20)


@dataclass
class Times:
    post_ms: list[float] = field(default_factory=list)
    first_read_ms: list[float] = field(default_factory=list)


def onboarding(options: Options) -> list[Row]:
    progress("onboarding from spares")
    with serve(options, spares=options.spares) as server:
        server.cli("migrate", workload.write(server.postgres.folder / "migrations"))
        return time_onboarding(options, server, "onboarding")


def time_onboarding(options: Options, server: Server, title: str) -> list[Row]:
    modes: dict[Isolation, Times] = {"database": Times(), "schema": Times()}
    for n in range(options.repeats * (1 if options.quick else 5)):
        for isolation, times in modes.items():
            server.settle()
            _onboard(server, f"{isolation}-{n}", isolation, times)
    expect("tenants that were built, and not spares", server.cli("job", "list", "--kind", "create-tenant"), [])
    server.settle()

    def row(name: str, theirs: list[float], ours: list[float], target: Target | None) -> Row:
        return ratio(name, per_repeat(theirs, options.repeats), per_repeat(ours, options.repeats), target)

    peer = time_peer(options)
    rows = []
    for isolation, times in modes.items():
        name = f"{title} a {isolation}: django-tenants"
        rows += [
            row(f"{name} / POST to first read", peer.create_ms, times.first_read_ms, TARGET),
            row(f"{name} / POST alone", peer.create_ms, times.post_ms, TARGET),
            row(f"{name}' clone / POST to first read", peer.create_by_clone_ms, times.first_read_ms, None),
        ]
    return rows


def _onboard(server: Server, slug: str, isolation: Isolation, times: Times) -> None:
    """The time until the first read includes issuing the token that it needs."""
    with timed(times.first_read_ms):
        with timed(times.post_ms):
            tenant = server.create("/v1/tenants", {"slug": slug, "isolation": isolation})
        token = server.token(slug)
        wait_until(
            f"a routed read of {slug}",
            lambda: server.routed(slug, token, "/rest/v1/t01?id=eq.1") == (200, "[]"),
            seconds=10,
            pause=0.001,
        )
    expect(f"the state of {slug}", (tenant["status"], tenant["isolation"]), ("active", isolation))
