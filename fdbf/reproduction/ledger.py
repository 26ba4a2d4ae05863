"""The CSV of measured points, which is also what an interrupted run resumes from."""

import csv
import io
from pathlib import Path
from typing import Any

from fdbf.errors import InputError
from fdbf.reproduction.points import Figures, Point
from fdbf.support.storage import atomic_write

FILE_NAME = "results.csv"
_COLUMNS = [*Point._fields, *Figures._fields, "setting"]


class Ledger:
    """Points measured so far. `setting` names the array, power and model, and a file with another is refused."""

    def __init__(self, folder: Path, setting: str) -> None:
        self.path, self._setting = folder / FILE_NAME, setting
        self.measured: dict[Point, Figures] = self._read() if self.path.exists() else {}

    def add(self, point: Point, figures: Figures) -> None:
        """Record one point, and rewrite the file atomically."""
        self.measured[point] = figures
        text = io.StringIO()
        rows = ([*point, *figures, self._setting] for point, figures in sorted(self.measured.items()))
        csv.writer(text).writerows([_COLUMNS, *rows])
        with atomic_write(self.path) as file:
            file.write(text.getvalue().encode())

    def _read(self) -> dict[Point, Figures]:
        try:
            rows = list(csv.DictReader(self.path.read_text(encoding="utf-8-sig").splitlines()))
            measured = {_parsed(Point, row): _parsed(Figures, row) for row in rows}
            settings = {row["setting"] for row in rows}
        except (OSError, ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
            raise InputError(f"{self.path} is damaged or was not written by fdbf. Choose another folder.") from error
        if settings != {self._setting}:
            raise InputError(f"{self.path} holds results for another array, power or model. Choose another folder.")
        return measured


def _parsed(kind: Any, row: dict[str, str]) -> Any:
    parsers = kind.__annotations__ | {"safe": lambda text: text.lower() == "true"}
    return kind(*(parsers[name](row[name]) for name in kind._fields))
