"""The analyst's client. It is pure Python."""

from __future__ import annotations

import base64
import math
import operator
import time
import warnings
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import TypeVar

from . import _wire
from ._config import Config, StrPath, read_source
from ._connect import Connection
from ._errors import Error, ServerError
from ._result import Result
from ._status import Status, read_status

# In seconds. Closing and reading can take long on a large query.
_SHORT_CALL, _LONG_CALL = 60, 3600
# A call that `wait` makes at its deadline still gets a moment.
_LAST_CALL, _LONGEST_POLL = 5, 2

_Warned = TypeVar("_Warned", Status, Result)


class Analyst:
    """A client of a server's analyst API. Any thread may use it.

    Whatever the server warns of is in the `warnings` of what a call returns, and is also issued as a `QueryWarning`.
    """

    def __init__(self, config: Config) -> None:
        """Takes the path or the content of an analyst.json. It does not contact the server."""
        self._connection = Connection(config)

    def __repr__(self) -> str:
        return f"<pawpaw.Analyst of {self._connection.address}>"

    def apply_schema(self, schema: StrPath) -> None:
        """Registers CREATE TABLE statements, given as text or a path, and replaces tables of the same names."""
        self._connection.call("ApplySchema", {"file": _file(schema, "schema.sql")}, _SHORT_CALL)

    def submit(self, query: StrPath) -> Status:
        """Offers a query file, given as text or a path, to devices. With no `name` field it takes the file's name, or "query"."""
        return _warn(read_status(self._query("SubmitQuery", {"file": _file(query, "query.yaml")}, _SHORT_CALL)))

    def status(self, name: str) -> Status:
        """Returns a query's state and counts."""
        return _warn(self._status(name, _SHORT_CALL))

    def wait(
        self, name: str, *, reports: int | None = None, releases: int | None = None, timeout: float | timedelta | None = None
    ) -> Status:
        """Returns once the query has ended, or has that many reports or releases. After `timeout` seconds it raises TimeoutError.

        Once it has had a status, it waits out a server that is away.
        """
        if isinstance(timeout, timedelta):
            timeout = timeout.total_seconds()
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        pause, seen = 0.05, ""
        while True:
            try:
                status = self._status(name, min(max(deadline - time.monotonic(), _LAST_CALL), _SHORT_CALL))
            except ServerError as e:
                if not seen or e.code != "unavailable":
                    raise
                seen = e.message
            else:
                enough = reports is not None and status.reports >= reports or releases is not None and status.releases >= releases
                if enough or status.state != "collecting":
                    return _warn(status)
                seen = "; ".join([f"it has {status.reports} reports and {status.releases} releases", *map(str, status.warnings)])
            left = deadline - time.monotonic()
            if left <= 0:
                raise TimeoutError(f"still waiting for query {name!r} after {timeout} seconds: {seen}")
            time.sleep(min(pause, left))
            pause = min(2 * pause, _LONGEST_POLL)

    def close(self, name: str) -> Status:
        """Makes a query's last release, and returns once it is published. It is an error if there can be none."""
        query = self._query("CloseQuery", {"name": name}, _LONG_CALL)
        status = _warn(read_status(query))
        if not any(run.get("state") == "STATE_CLOSED" for run in query.get("runs", [])):
            message = f"query {name!r} ended with no last release: {status.state}"
            raise ServerError("failed_precondition", message, "submit it again under another name")
        return status

    def cancel(self, name: str) -> Status:
        """Ends a query with no further release. Published releases stay."""
        return _warn(read_status(self._query("CancelQuery", {"name": name}, _LONG_CALL)))

    def result(
        self,
        name: str,
        *,
        release: int = 0,
        quantiles: Sequence[float] = (),
        cdf: str = "",
        histogram: str = "",
        rollup: str | Sequence[str] = (),
        compare: str = "",
        sort: str = "",
        reverse: bool = False,
        limit: int = 0,
        start: date | str = "",
        end: date | str = "",
    ) -> Result:
        """Reads the newest release of each window, which costs no privacy.

        The keywords are the flags of `pawpaw query result`, as in `compare="arm=control"`. `start` and `end` are --from and --to.
        """
        request: dict[str, object] = {"name": name, "notes": True, "quantiles": [float(q) for q in quantiles]}
        request.update(cdf=cdf, histogram=histogram, sort=sort, reverse=bool(reverse))
        request.update(release=_count("release", release), limit=_count("limit", limit))
        request.update({"rollup": [rollup] if isinstance(rollup, str) else list(rollup), "from": _time(start), "to": _time(end)})
        if compare:
            dimension, equals, base = compare.partition("=")
            if not dimension or not equals:
                raise Error('compare needs a dimension and its base value, such as "arm=control"')
            request["compare"] = {"dimension": dimension, "base": base}
        response = self._connection.call("GetResult", request, _LONG_CALL)
        if "result" not in response:
            raise ServerError("unknown", f"the answer from {self._connection.address} has no result")
        return _warn(Result(response["result"], response.get("notes", "")))

    def _status(self, name: str, timeout: float) -> Status:
        return read_status(self._query("GetQuery", {"name": name, "page": {"size": 1}}, timeout))

    def _query(self, method: str, request: dict[str, object], timeout: float) -> _wire.Query:
        response = self._connection.call(method, request, timeout)
        if "query" not in response:
            raise ServerError("unknown", f"the answer from {self._connection.address} has no query")
        return response["query"]


def _warn(answer: _Warned) -> _Warned:
    for warning in answer.warnings:
        warnings.warn(warning, stacklevel=3)
    return answer


def _file(source: StrPath, text_name: str) -> dict[str, str]:
    name, content = read_source(source, text_name)
    return {"name": name, "content": base64.b64encode(content).decode()}


def _count(name: str, number: int) -> int:
    if not 0 <= number < 2**32:
        raise Error(f"{name} is {number}, and must be from 0 to {2**32 - 1}")
    return operator.index(number)  # JSON does not take numpy's integers


def _time(when: date | str) -> str:
    if isinstance(when, datetime) and when.utcoffset() is None:
        raise Error("a datetime for start or end needs a time zone\nhint: a date stands for that whole day in the query's zone")
    return when if isinstance(when, str) else when.isoformat()
