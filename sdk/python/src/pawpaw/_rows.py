"""Turns Python's values into the JSON rows of the C library."""

from __future__ import annotations

import base64
import json
import math
import numbers
import sys
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, timezone
from decimal import Decimal
from typing import Union

from ._errors import Error

Row = Mapping[str, object]
Rows = Union[Row, Iterable[Row]]


def encode_rows(rows: Rows | None, columns: Row) -> bytes:
    if rows is not None and columns:
        raise Error("give either rows or columns as keywords, and not both")
    if rows is None:
        rows = columns
    if not isinstance(rows, Iterable):
        raise Error(f"the rows are of type {type(rows).__name__}, and must be a dict or several")
    listed = [rows] if isinstance(rows, Mapping) else rows
    return json.dumps([_row(number, row) for number, row in enumerate(listed, 1)]).encode()


def _row(number: int, row: object) -> dict[str, object]:
    if not isinstance(row, Mapping):
        raise Error(f'row {number} is of type {type(row).__name__}, not a dict\nhint: for a DataFrame, pass frame.to_dict("records")')
    encoded = {}
    for name, value in row.items():
        try:
            if not isinstance(name, str):
                raise ValueError("its name is not a str")
            encoded[name] = _value(plain(value))
        except (ValueError, OverflowError) as e:
            # Errors reach logs, so this one does not quote the value.
            reason = "the text has a lone surrogate, which is not Unicode" if isinstance(e, UnicodeError) else e
            raise Error(f"column {name!r} of row {number}: {reason}") from None
    return encoded


def plain(value: object) -> object:
    """Unwraps the scalars of numpy and pandas. A program that has one has imported its package already."""
    numpy, pandas = sys.modules.get("numpy"), sys.modules.get("pandas")
    if pandas and (value is pandas.NA or value is pandas.NaT):
        return None
    if not numpy or not isinstance(value, numpy.generic):
        return value
    # In nanoseconds, item() would give either of these as a bare integer.
    if isinstance(value, numpy.timedelta64):
        return value.astype("timedelta64[us]").item()
    if isinstance(value, numpy.datetime64) and numpy.datetime_data(value.dtype)[0] not in ("Y", "M", "W", "D"):
        return value.astype("datetime64[us]").item()
    return value.item()


def _value(value: object) -> object:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        value.encode()  # JSON would carry a lone surrogate, and the library would replace it
        return value
    if isinstance(value, numbers.Integral):
        if not -(2**63) <= int(value) < 2**63:
            raise ValueError("the integer does not fit in 64 bits; pass it as a str or a float")
        return int(value)
    if isinstance(value, (numbers.Real, Decimal)):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, (bytes, bytearray, memoryview)):
        return {"base64": base64.b64encode(bytes(value)).decode()}
    if isinstance(value, datetime):
        # As SQLite writes its own times, so that the two compare.
        in_utc = value if value.utcoffset() is None else value.astimezone(timezone.utc)
        return datetime.isoformat(in_utc.replace(tzinfo=None), " ")
    if isinstance(value, (date, time)):
        return value.isoformat()
    raise ValueError(f"SQL has no type for a {type(value).__name__}; pass a str, a number, bytes, a datetime or None")
