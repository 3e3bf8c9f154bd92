"""The device: it keeps an app's rows, and answers queries over them."""

from __future__ import annotations

import json
import logging
import os
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from ctypes import byref, c_bool, c_char_p, c_double, c_int64, c_uint64
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

from ._config import Config, StrPath, parse_time
from ._errors import ClosedError, DamagedError, Error, ForkError
from ._library import c_text, call, forked, load, take
from ._rows import Rows, encode_rows
from ._settings import Attributes, Duration, Guardrails, Schedule, check_key, encode_settings, stored_key
from ._threads import interruptibly

# The SDK is a guest, so it prints nothing unless the app sets up logging.
_log = logging.getLogger("pawpaw")
_log.addHandler(logging.NullHandler())

# The pause after a failure, in seconds. Timers stop while a machine sleeps, so a long one is cut short.
_SHORTEST_WAIT, _LONGEST_WAIT = 0.01, 15 * 60
_EARLIEST, _LATEST = datetime(1980, 1, 1), datetime(3000, 1, 1)


@dataclass(frozen=True)
class Entry:
    """The device's record of one window of one query. Its text comes from the server, so escape it before showing it."""

    time: datetime
    query: str
    status: str
    """One of "refused", "pending", "answered", "not counted" or "repaired"."""
    reason: str
    """It can depend on the rows, so show it to the device's owner and send it nowhere."""
    sql: str
    platform: str
    model: str
    epsilon: float
    delta: float
    epsilon_left: float


@dataclass(frozen=True)
class Outcome:
    """What `Device.run_if_due` did. A failure is part of it, because the app needs `next` all the same."""

    ran: bool
    next: datetime
    entries: list[Entry]
    error: Error | None


@dataclass(frozen=True)
class Budget:
    """An amount of privacy loss."""

    epsilon: float
    delta: float


class Device:
    """An encrypted store of rows, which answers a server's queries. Any thread may call any method.

    It closes at the end of a `with` block, when nothing refers to it, and at exit.
    """

    # Without these, a misspelt `opted_out = True` would pass for an opt-out.
    __slots__ = ("_handle", "_closed", "_running", "__weakref__")

    def __init__(
        self,
        directory: StrPath,
        *,
        server: Config,
        schema: StrPath,
        key: bytes | None = None,
        attributes: Attributes | None = None,
        retention: Mapping[str, Duration] | None = None,
        max_bytes: int = 0,
        guardrails: Guardrails | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        """Opens the store in a directory, and creates it the first time. It does not use the network.

        `server` is the device.json that ships with the app, and `schema` is CREATE TABLE statements: each a path or the content.
        `key` is 32 random bytes. Without it the key is kept in the directory, so whoever can read that can read the rows.
        """
        load()
        settings = encode_settings(server, schema, attributes, retention, max_bytes, guardrails, schedule)
        handle = c_uint64()
        call("open", *_store(directory, key), settings, byref(handle))
        self._handle, self._closed, self._running = handle.value, threading.Event(), threading.Lock()
        weakref.finalize(self, _close_quietly, self._handle, self._closed)

    @staticmethod
    def repair(
        directory: StrPath, *, server: Config, schema: StrPath, key: bytes | None = None, retention: Mapping[str, Duration] | None = None
    ) -> None:
        """Replaces what cannot be read with this key. No process may have the store open.

        If the record of earlier answers is lost, the budget of every day so far counts as spent.
        """
        load()
        settings = encode_settings(server, schema, retention=retention)
        call("repair", *_store(directory, key, replace_lost=True), settings)

    def __enter__(self) -> Device:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> str:
        # In another process the handle would name another device, or none.
        raise TypeError("a Device cannot be copied or pickled; open one in each process")

    def close(self) -> None:
        """Interrupts any call under way, ends `run`, and closes the store. Closing again does nothing."""
        _close(self._handle, self._closed)

    def append(self, table: str, rows: Rows | None = None, /, **columns: object) -> None:
        """Records a row given as keywords or as a dict, or several dicts: all of them, or none if it fails."""
        call("append", self._handle, c_text("the table's name", table), encode_rows(rows, columns))

    def append_at(self, when: datetime, table: str, rows: Rows | None = None, /, **columns: object) -> None:
        """Records rows that happened earlier, unless they are past their table's retention. A naive time is local."""
        if not isinstance(when, datetime) or when != when:  # pandas' NaT is a datetime, and unequal to itself
            raise Error("the rows' time must be a datetime")
        if when.year >= _LATEST.year:
            raise Error(f"the rows' time is in the year {when.year}")
        # The library would take an earlier time for a mistake of units. It is past any retention all the same.
        millis = int(datetime.timestamp(when if when.year >= _EARLIEST.year else _EARLIEST) * 1000)
        call("append_at", self._handle, c_text("the table's name", table), encode_rows(rows, columns), millis)

    def run(self, observe: Callable[[Outcome], object] | None = None) -> None:
        """Starts a thread that checks in on the schedule until the device closes or is damaged. It returns at once.

        That thread passes each run or failure to `observe`, and logs failures to the logger "pawpaw".
        """
        call("opted_out", self._handle, None)  # raises here, and not in the thread, if the device cannot be used
        if not self._running.acquire(blocking=False):
            raise Error("the device is running already")
        try:
            threading.Thread(target=self._loop, args=(observe,), name="pawpaw", daemon=True).start()
        except RuntimeError:
            self._running.release()
            raise

    def _loop(self, observe: Callable[[Outcome], object] | None) -> None:
        try:
            while True:
                outcome = self._step("await_run")
                if self._closed.is_set():
                    return
                if outcome.error:
                    _log.warning("a check-in failed: %s", outcome.error)
                if observe and (outcome.ran or outcome.error):
                    try:
                        observe(outcome)
                    except Exception:
                        _log.exception("the observer of a check-in failed")
                wait = min(max(outcome.next.timestamp() - time.time(), _SHORTEST_WAIT), _LONGEST_WAIT) if outcome.error else 0
                if isinstance(outcome.error, DamagedError) or self._closed.wait(wait):
                    return
        except ClosedError:
            pass
        finally:
            self._running.release()

    def run_if_due(self) -> Outcome:
        """Checks in if the schedule, the quotas and the conditions allow, and is cheap when they do not.

        Call it again at the outcome's `next`: reports are sent by a later call than the one that makes them.
        """
        return self._step("run_if_due")

    def _step(self, function: str) -> Outcome:
        ran, next_millis, entries, error = c_bool(), c_int64(), c_char_p(), None
        try:
            interruptibly(lambda: call(function, self._handle, byref(ran), byref(next_millis), byref(entries)), self.interrupt)
        except (ClosedError, ForkError):
            raise
        except Error as e:
            error = e
        finally:
            text = take(entries)
        return Outcome(ran.value, datetime.fromtimestamp(next_millis.value / 1000, timezone.utc), _entries(text), error)

    def check_in(self) -> list[Entry]:
        """Answers the open queries now. It does not hide from the server how long the SQL took, so it is meant for development."""
        return self._fetch_entries("check_in")

    def interrupt(self) -> None:
        """Makes any run or check-in under way return soon. The next one resumes the work."""
        call("interrupt", self._handle)

    def set_conditions(self, *, in_use: bool = False, low_battery: bool = False, metered: bool = False) -> None:
        """Gives the app's word on the state of the machine. By default each holds back `run` and `run_if_due`."""
        call("set_conditions", self._handle, in_use, low_battery, metered)

    def set_login(self, jwt: str | None) -> None:
        """Gives a JWT from the app's own sign-in, for a server that takes logins. It is not stored, so keep it fresh."""
        call("set_login", self._handle, c_text("the login", jwt or ""))

    def history(self) -> list[Entry]:
        """Returns every query that the device has answered, and the newest 1,000 that it has refused, oldest first."""
        return self._fetch_entries("history")

    def budget_left(self) -> Budget:
        """Returns what a query over all rows could still take from the privacy budget."""
        epsilon, delta = c_double(), c_double()
        call("budget_left", self._handle, byref(epsilon), byref(delta))
        return Budget(epsilon.value, delta.value)

    @property
    def opted_out(self) -> bool:
        """The owner's choice, which is stored. While it is true, the device records no rows and makes no connection."""
        opted_out = c_bool()
        call("opted_out", self._handle, byref(opted_out))
        return opted_out.value

    @opted_out.setter
    def opted_out(self, opted_out: bool) -> None:
        call("set_opted_out", self._handle, opted_out)

    def forget(self) -> None:
        """Erases all rows, unsent reports, tokens and history. It does not reset the budget."""
        call("forget", self._handle)

    def _fetch_entries(self, function: str) -> list[Entry]:
        entries = c_char_p()
        try:
            interruptibly(lambda: call(function, self._handle, byref(entries)), self.interrupt)
        finally:
            text = take(entries)
        return _entries(text)


def _store(directory: StrPath, key: bytes | None, *, replace_lost: bool = False) -> tuple[bytes, bytes, int]:
    if not os.fspath(directory):
        raise Error("the store's directory is an empty string")
    # The app may change its working directory later.
    path = Path(directory).absolute()
    encoded = c_text("the directory's name", os.fsencode(path))
    secret = stored_key(path, replace_lost=replace_lost) if key is None else check_key(key)
    return encoded, secret, len(secret)


def _close(handle: int, closed: threading.Event) -> None:
    # In a forked child the store is still the parent's.
    if not forked():
        closed.set()
        with suppress(ClosedError):
            call("close", handle)


def _close_quietly(handle: int, closed: threading.Event) -> None:
    with suppress(Error):
        _close(handle, closed)


def _entries(text: str) -> list[Entry]:
    copied = ("query", "status", "reason", "sql", "platform", "model")
    return [
        Entry(
            time=parse_time(e["time"]),
            epsilon=float(e["epsilon"]),
            delta=float(e["delta"]),
            epsilon_left=float(e["epsilonLeft"]),
            **{name: e[name] for name in copied},
        )
        for e in json.loads(text or "[]")
    ]
