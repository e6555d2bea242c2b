"""Times the console's pages."""

import time
from dataclasses import dataclass
from functools import partial
from statistics import median

from checks import expect, wait_until
from options import Options
from report import Row, Target, ratio
from server import Server
from timing import per_repeat, timed

# The console keeps its counts of the whole fleet for 10 s.
FORGOTTEN_AFTER = 10.5


@dataclass(frozen=True)
class PageTimes:
    """For each page, a time in each repeat."""

    in_use: dict[str, list[float]]
    after_a_pause: dict[str, list[float]]


def time_pages(options: Options, server: Server, slug: str, rollout: str) -> PageTimes:
    # Each address, with something that only the real page has.
    pages = {
        "/": "main",
        "/tenants": "tenant-",
        "/tenants?search=tenant-1": "tenant-1",
        f"/tenants/{slug}": slug,
        "/rollouts": rollout,
        f"/rollouts/{rollout}": "ollout",
        "/clusters": "main",
        "/jobs": "check-drift",
        "/approvals": "-applicant",
        "/backups": "tenant-",
        "/audit": "admin",
    }
    names = {path: path.replace(rollout, "ID").replace(slug, "SLUG") for path in pages}

    def is_shown(path: str) -> bool:
        status, text = server.admin(path)
        return status == 200 and pages[path] in text

    def view(path: str, samples: list[float]) -> None:
        with timed(samples):
            expect(f"the page {path} has {pages[path]!r} on it", is_shown(path), True)

    times = PageTimes({}, {name: [] for name in names.values()})
    # PostgreSQL plans a prepared statement anew for its first five runs on each connection.
    warm_up, count = (1, 1) if options.quick else (40, 20 * options.repeats)
    for path, name in names.items():
        wait_until(f"{pages[path]!r} on the page {path}", partial(is_shown, path), seconds=30)
        samples: list[float] = []
        for _ in range(warm_up + count):
            view(path, samples)
        times.in_use[name] = per_repeat(samples[warm_up:], options.repeats)
    for _ in range(options.repeats):
        time.sleep(0 if options.quick else FORGOTTEN_AFTER)
        for path, name in names.items():
            view(path, times.after_a_pause[name])
    return times


def compare_pages(sizes: str, many: PageTimes, few: PageTimes) -> list[Row]:
    """Every page, and then the one that grew most against the target."""
    rows = []
    for when, above, below in (
        ("in use", many.in_use, few.in_use),
        ("after a pause", many.after_a_pause, few.after_a_pause),
    ):
        pages = {page: ratio(f"console {when}, {page}: {sizes}", above[page], below[page], None) for page in above}
        worst, _ = max(pages.items(), key=lambda each: median(each[1].figures))
        name = f"console {when}, the page that grew most: {sizes}"
        rows += [*pages.values(), ratio(name, above[worst], below[worst], Target("at most", 3))]
    return rows
