"""A query's state and guarantee."""

from __future__ import annotations

from dataclasses import dataclass

from . import _wire
from ._errors import QueryWarning


@dataclass(frozen=True)
class Guarantee:
    """What protects one device in one window. Under the model "noDP" there is no noise, and `epsilon` and `delta` are None."""

    model: str
    epsilon: float | None
    delta: float | None
    threshold: int
    """Keys with fewer devices, after noise, are left out."""
    releases: int
    """How many releases `epsilon` and `delta` cover."""
    mechanism: str


@dataclass(frozen=True)
class Status:
    """A query's state. Its counts are of all its windows."""

    name: str
    state: str
    """One of "collecting", "closed", "cancelled", "too few reports" or "keys lost"."""
    reports: int
    min_reports: int
    releases: int
    not_counted: dict[str, int]
    """Uploads that were "late", "duplicate", "malformed" or "oversized"."""
    platform: str
    guarantee: Guarantee
    warnings: list[QueryWarning]


def read_guarantee(g: _wire.Guarantee) -> Guarantee:
    epsilon, delta = (float(g["epsilon"]), float(g.get("delta", 0))) if g.get("epsilon") else (None, None)
    return Guarantee(g.get("model", ""), epsilon, delta, int(g.get("threshold", 0)), g.get("releases", 0), g.get("mechanism", ""))


def read_warnings(caveats: list[_wire.Caveat]) -> list[QueryWarning]:
    return [QueryWarning(w.get("kind", ""), w.get("message", ""), w.get("advice", "")) for w in caveats]


def read_status(q: _wire.Query) -> Status:
    # An older server has no totals, and gives every run.
    counts: list[_wire.Counts] = [q["totals"]] if "totals" in q else [*q.get("runs", [])]

    def total(name: str) -> int:
        return sum(int(str(c.get(name, 0))) for c in counts)

    warnings = read_warnings(q.get("warnings", []))
    troubles = [c["trouble"] for c in counts if c.get("trouble")]
    if troubles and not any(w.kind == "heldUp" for w in warnings):
        warnings.append(QueryWarning("heldUp", "held up: " + troubles[0]))
    if any(c.get("full") for c in counts):
        warnings.append(QueryWarning("full", "a window closed early: its open keys reached the server's cap"))
    return Status(
        name=q.get("name", ""),
        state=q.get("state", "").removeprefix("STATE_").lower().replace("_", " "),
        reports=total("reports"),
        min_reports=q.get("minReports", 0),
        releases=total("releasesMade"),
        not_counted={name: total(name) for name in ("late", "duplicate", "malformed", "oversized")},
        platform=q.get("platform", ""),
        guarantee=read_guarantee(q.get("guarantee", {})),
        warnings=warnings,
    )
