"""CSV files that survive an interruption, so that a run can resume."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

Row = dict[str, Any]


class Journal:
    """The rows of one study. Each is on disk as soon as it is measured."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[Row] = []
        if path.exists():
            with path.open(newline="", encoding="utf-8") as file:
                self.rows = [
                    {name: _parse(text) for name, text in row.items() if text}
                    for row in csv.DictReader(file)
                ]

    def record(self, key: Row, measure: Callable[[], Row | list[Row]]) -> list[Row]:
        """The rows that start with `key`, from an earlier run or else from `measure`.

        A size that was not run is considered again, as the limits may have changed.
        """
        kept = select(self.rows, **key)
        if kept and not any("not_run" in row for row in kept):
            return kept
        new = measure()
        rows = [key | values for values in (new if isinstance(new, list) else [new])]
        self.rows = [row for row in self.rows if row not in kept] + rows
        self._write()
        return rows

    def _write(self) -> None:
        columns = dict.fromkeys(name for row in self.rows for name in row)
        # Renaming is atomic, so an interruption cannot leave half a row behind.
        draft = self.path.with_suffix(".draft")
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(self.rows)
        draft.replace(self.path)


def select(rows: list[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def measured(rows: list[Row], **wanted: Any) -> list[Row]:
    """Like `select`, without the sizes that were out of reach."""
    return [row for row in select(rows, **wanted) if "not_run" not in row]


def distinct(rows: list[Row], *names: str) -> list[Row]:
    """The combinations of these columns that occur, in order of appearance."""
    seen = dict.fromkeys(tuple(row[name] for name in names) for row in rows)
    return [dict(zip(names, values, strict=True)) for values in seen]


def _parse(text: str) -> int | float | str:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text
