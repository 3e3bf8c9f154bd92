"""A query's result, as rows, a DataFrame or text."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Union

from . import _wire
from ._config import parse_time
from ._errors import Error, QueryWarning, printable
from ._status import read_guarantee, read_warnings

if TYPE_CHECKING:
    import pandas

Cell = Union[None, bool, int, float, str, bytes, datetime]

_SHOWN_ROWS = 20
_NOT_ENOUGH = "not enough data"


class Result:
    """What a query has published. Iterating gives its `rows`.

    `columns` are those of `pawpaw query result --format csv`: the `dimensions`, then each estimate with the ends of its
    95% interval. If any row is mostly noise, a last column, `not_enough_data`, flags it. `notes` is what that command
    prints below the rows. `warnings` are the server's, and those notes that say that something is missing or unprotected.
    """

    def __init__(self, result: _wire.Result, notes: str) -> None:
        self.query, self.platform = result.get("query", ""), result.get("platform", "")
        self.guarantee = read_guarantee(result.get("guarantee", {}))
        self.reports = sum(int(release.get("reports", 0)) for release in result.get("releases", []))
        self.dimensions = result.get("dimensions", [])
        self.columns = self.dimensions + [name + end for name in result.get("estimates", []) for end in ("", "_low", "_high")]
        self.warnings = read_warnings(result.get("warnings", []))
        self.notes = "\n".join(map(printable, (notes or self._bare_notes()).rstrip("\n").split("\n")))
        for label, _, text in (line.partition(": ") for line in self.notes.split("\n")):
            if label in ("left out", _NOT_ENOUGH, "notes") or label == "platform" and text != self.platform:
                self.warnings.append(QueryWarning(label, f"{label}: {text}"))

        self._source, self._zone = result.get("rows", []), result.get("timeZone", "UTC")
        self._cells = [[*map(_key, r.get("key", [])), *(x for e in r.get("estimates", []) for x in _estimate(e))] for r in self._source]
        if self.dimensions[:1] == ["window_start"] and any("windowStart" in release for release in result.get("releases", [])):
            self._parse_windows()
        if any(row.get("notEnoughData") for row in self._source):
            flag = "not_enough_data"
            while flag in map(str.lower, self.columns):
                flag += "_"
            self.columns.append(flag)
            for cells, row in zip(self._cells, self._source):
                cells.append(row.get("notEnoughData", False))

    def _bare_notes(self) -> str:
        lines = [f"{self.query}: from {self.reports} reports", f"privacy: {self.guarantee}", f"platform: {self.platform}"]
        lines += ["intervals: 95%", "notes: the server is too old to give them all, so read `pawpaw query result` as well"]
        return "\n".join(lines + [f"warning: {w}" for w in self.warnings])

    def _parse_windows(self) -> None:
        try:
            starts = [parse_time(str(cells[0])) for cells in self._cells]
        except ValueError:
            return  # the column is the query's own
        for cells, start in zip(self._cells, starts):
            cells[0] = start

    @cached_property
    def rows(self) -> list[dict[str, Cell]]:
        """A dict for each row. NULL is None."""
        if len(set(self.columns)) < len(self.columns):
            raise Error("two of the result's columns have the same name\nhint: use to_pandas, or rename a column in the query")
        return [dict(zip(self.columns, cells)) for cells in self._cells]

    def __iter__(self) -> Iterator[dict[str, Cell]]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self._cells)

    def to_pandas(self) -> pandas.DataFrame:
        """Returns the rows. The frame's `attrs` have the query, platform, guarantee, reports, notes and warnings."""
        try:
            import pandas
        except ImportError as e:
            raise ImportError("Result.to_pandas needs pandas\nhint: pip install pandas, or use Result.rows") from e
        series = {}
        for i in range(len(self.columns)):
            cells, is_key = [row[i] for row in self._cells], i < len(self.dimensions)
            if cells and isinstance(cells[0], datetime):
                series[i] = pandas.Series(pandas.to_datetime(cells, utc=True).tz_convert(self._zone))
            elif (dtype := _dtype(cells, is_key)) in ("int64", "Int64"):
                series[i] = pandas.Series([int(c) if isinstance(c, float) else c for c in cells], dtype=dtype)
            else:
                series[i] = pandas.Series(cells, dtype=dtype)
        frame = pandas.DataFrame(series)
        frame.columns = self.columns
        frame.attrs.update(query=self.query, platform=self.platform, guarantee=asdict(self.guarantee), reports=self.reports)
        frame.attrs.update(notes=self.notes, warnings=[str(w) for w in self.warnings])
        return frame

    def __repr__(self) -> str:
        keys = len(self.dimensions)
        table = [[printable(name) for name in self.columns]]
        for cells, row in zip(self._cells[:_SHOWN_ROWS], self._source):
            line = [_spell(cell, rounded=i >= keys) for i, cell in enumerate(cells)]
            for i, estimate in enumerate(row.get("estimates", [])):
                if estimate.get("notEnoughData"):
                    line[keys + 3 * i : keys + 3 * i + 3] = [_NOT_ENOUGH, "", ""]
            table.append(line)
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = ["  ".join(c.ljust(w) if i < keys else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths))) for line in table]
        if len(self) > _SHOWN_ROWS:
            lines.append(f"... and {len(self) - _SHOWN_ROWS} more rows")
        return "\n".join([*map(str.rstrip, lines), "", self.notes])


def _key(value: _wire.Value) -> Cell:
    if "integer" in value:
        return int(value["integer"])
    if "real" in value:
        return float(value["real"])
    if "blob" in value:
        return base64.b64decode(value["blob"])
    return value.get("text")


def _estimate(e: _wire.Estimate) -> list[Cell]:
    three = [float(e.get("value", 0)), float(e.get("low", 0)), float(e.get("high", 0))]
    return [None if math.isnan(x) else int(e["exact"]) if "exact" in e and x == three[0] else x for x in three]


def _dtype(cells: list[Cell], is_key: bool) -> str:
    """Chooses the narrowest type that changes no value. Left to itself, pandas rounds large integers beside a NULL."""
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds == {bool}:
        return "bool"
    numbers = [cell for cell in cells if isinstance(cell, (int, float))]
    if kinds - {int, float} or is_key and not kinds:
        return "object"
    if int in kinds and all(-(2**63) <= x < 2**63 and x == int(x) for x in numbers):
        return "Int64" if None in cells else "int64"
    return "float64" if all(float(x) == x for x in numbers) else "object"


def _spell(cell: Cell, *, rounded: bool) -> str:
    if cell is None:
        return "NULL"
    if isinstance(cell, float) and rounded:
        return f"{cell:.0f}" if abs(cell) >= 1e5 else f"{cell:.6g}"
    if isinstance(cell, str) and (cell in ("", "NULL") or cell != cell.strip()):
        return f'"{printable(cell)}"'
    return printable(str(cell))
