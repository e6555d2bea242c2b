"""Wall times, in milliseconds."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def timed(samples: list[float]) -> Iterator[None]:
    start = time.perf_counter()
    yield
    samples.append((time.perf_counter() - start) * 1000)


def per_repeat(samples: list[float], repeats: int) -> list[float]:
    """Cuts many short timings into consecutive batches, and gives each one's median."""
    edges = [n * len(samples) // repeats for n in range(repeats + 1)]
    return [statistics.median(samples[edges[n] : max(edges[n + 1], edges[n] + 1)]) for n in range(repeats)]
