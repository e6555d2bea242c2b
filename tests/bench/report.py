"""Figures beside their targets."""

import math
import sys
from dataclasses import dataclass
from statistics import median
from typing import Literal


def progress(text: str) -> None:
    print(f"measuring {text}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Target:
    side: Literal["at least", "at most", "under"]
    value: float

    def is_met_by(self, figure: float) -> bool:
        met = {"at least": figure >= self.value, "at most": figure <= self.value, "under": figure < self.value}
        return met[self.side]

    def margin(self, figure: float) -> float:
        """How many times better than the target it is."""
        if self.side == "at least":
            return figure / self.value
        return self.value / figure if figure > 0 else math.inf


@dataclass(frozen=True)
class Row:
    name: str
    figures: list[float]
    """One for each repeat. Their median is held against the target."""
    unit: str
    target: Target | None
    basis: str = ""

    @property
    def is_missed(self) -> bool:
        return self.target is not None and not self.target.is_met_by(median(self.figures))

    @property
    def result(self) -> str:
        return _number(median(self.figures)) + self.unit

    @property
    def goal(self) -> str:
        return f"{self.target.side} {self.target.value:g}{self.unit}" if self.target else ""

    def cells(self) -> list[str]:
        spread = f"{_number(min(self.figures))} to {_number(max(self.figures))}" if self.figures[1:] else "one sample"
        verdict = "" if self.target is None else "MISSED" if self.is_missed else "met"
        return [self.name, self.result, spread, self.goal, verdict, self.basis]


def ratio(name: str, above: list[float], below: list[float], target: Target | None, unit: str = "ms") -> Row:
    """Divides two sets of timings or rates, repeat by repeat."""
    ratios = [top / bottom for top, bottom in zip(above, below, strict=True)]
    return Row(name, ratios, "x", target, f"{_number(median(above))} / {_number(median(below))} {unit}")


def _number(value: float) -> str:
    return f"{value:,.{0 if value >= 100 or value % 1 == 0 else 1 if value >= 10 else 2}f}"


def render(rows: list[Row]) -> str:
    table = [["MEASUREMENT", "MEDIAN", "RANGE", "TARGET", "VERDICT", "MEDIANS"], *map(Row.cells, rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
    missed = [f"  {row.name}: {row.result}, and the target is {row.goal}" for row in rows if row.is_missed]
    targets = sum(row.target is not None for row in rows)
    verdict = f"Missed {len(missed)} of {targets} targets:" if missed else "Every target is met."
    return "\n".join([*lines, "", verdict, *missed])
