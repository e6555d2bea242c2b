"""Telling a run that is slow from one that did not work."""

import time
from collections.abc import Callable


class BrokenError(Exception):
    """Something did not work, so no figure of this run can be trusted."""


def expect(what: str, actual: object, wanted: object) -> None:
    if actual != wanted:
        raise BrokenError(f"{what}: expected {wanted!r}, got {actual!r}")


def wait_until(what: str, done: Callable[[], bool], *, seconds: float = 60, pause: float = 0.05) -> None:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            raise BrokenError(f"waited {seconds:g} s in vain for {what}")
        time.sleep(pause)
