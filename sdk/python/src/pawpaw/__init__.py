"""Pawpaw answers an analyst's SQL on each device, and releases only noised totals.

An app opens a `Device`, appends rows and calls `run`. An analyst makes an `Analyst`,
submits a query and reads its `Result`. Only a `Device` loads the C library.
"""

from ._analyst import Analyst
from ._device import Budget, Device, Entry, Outcome
from ._errors import BusyError, ClosedError, DamagedError, Error, ForkError, NoSpaceError, QueryWarning, ServerError, WrongKeyError
from ._result import Result
from ._settings import Guardrails, Schedule
from ._status import Guarantee, Status

__all__ = [
    "Analyst",
    "Budget",
    "BusyError",
    "ClosedError",
    "DamagedError",
    "Device",
    "Entry",
    "Error",
    "ForkError",
    "Guarantee",
    "Guardrails",
    "NoSpaceError",
    "Outcome",
    "QueryWarning",
    "Result",
    "Schedule",
    "ServerError",
    "Status",
    "WrongKeyError",
]
