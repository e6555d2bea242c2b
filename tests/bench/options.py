"""What one run measures, and at what size."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    binary: Path
    scratch: Path
    tools: Path
    tenants: int
    repeats: int
    megabytes: int
    quick: bool

    @property
    def spares(self) -> int:
        """For each mode. Three is the server's default."""
        return 1 if self.quick else 3

    @property
    def seconds(self) -> int:
        """Of each run under load."""
        return 1 if self.quick else 5
