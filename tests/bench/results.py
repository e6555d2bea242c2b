"""Keeps each measurement's latest figures in a folder, so that several short runs add up to one chart."""

import json
from dataclasses import asdict
from pathlib import Path

from chart import draw
from checks import BrokenError
from report import Row, Target


class Results:
    def __init__(self, folder: Path, order: list[str]) -> None:
        self._file, self.chart = folder / "results.json", folder / "chart.svg"
        self._rows: dict[str, list[Row]] = {name: [] for name in order}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, rows in (json.loads(self._file.read_bytes()) if self._file.exists() else {}).items():
                self._rows[name] = [Row(**row | {"target": row["target"] and Target(**row["target"])}) for row in rows]
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise BrokenError(f"cannot use {self._file}: {error}; remove it, or give another --output") from error

    def keep(self, measurement: str, rows: list[Row]) -> None:
        self._rows[measurement] = rows
        self._file.write_text(json.dumps(self._rows, default=asdict, indent=1))
        self.chart.write_text(draw([row for rows in self._rows.values() for row in rows]))
