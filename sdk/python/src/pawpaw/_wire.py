"""The parts of analyst.proto that the client reads, in protobuf's JSON form.

A field at its zero value is absent, a 64-bit integer is a string, and so is a double that is not finite.
"""

from __future__ import annotations

from typing import TypedDict, Union

Double = Union[float, str]


class Guarantee(TypedDict, total=False):
    model: str
    epsilon: float
    delta: float
    threshold: str
    releases: int
    mechanism: str


class Caveat(TypedDict, total=False):
    kind: str
    message: str
    advice: str


class Counts(TypedDict, total=False):
    reports: str
    releasesMade: Union[int, str]
    late: str
    duplicate: str
    malformed: str
    oversized: str
    trouble: str
    full: Union[bool, str]


class Run(Counts, total=False):
    state: str


class Query(TypedDict, total=False):
    name: str
    state: str
    guarantee: Guarantee
    platform: str
    minReports: int
    warnings: list[Caveat]
    runs: list[Run]
    totals: Counts


class Value(TypedDict, total=False):
    integer: str
    real: Double
    text: str
    blob: str


class Estimate(TypedDict, total=False):
    value: Double
    low: Double
    high: Double
    exact: str
    notEnoughData: bool


class Row(TypedDict, total=False):
    key: list[Value]
    estimates: list[Estimate]
    notEnoughData: bool


class Release(TypedDict, total=False):
    reports: str
    windowStart: str


class Result(TypedDict, total=False):
    query: str
    guarantee: Guarantee
    platform: str
    dimensions: list[str]
    estimates: list[str]
    rows: list[Row]
    releases: list[Release]
    warnings: list[Caveat]
    timeZone: str


class Response(TypedDict, total=False):
    query: Query
    result: Result
    notes: str
