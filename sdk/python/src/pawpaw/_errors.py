"""The exceptions and the warning."""

from __future__ import annotations


class Error(Exception):
    """Any failure without a class of its own, such as bad input or no network."""


class ClosedError(Error):
    """The device has been closed."""


class DamagedError(Error):
    """A file of the store is missing or corrupt. Close the device, and call `Device.repair`."""


class WrongKeyError(Error):
    """The key is not the store's. If that is gone for good, call `Device.repair`."""


class NoSpaceError(Error):
    """A write failed and changed nothing. Try again later."""


class BusyError(Error):
    """The store was not free in time. Try again later."""


class ForkError(Error):
    """This process was forked from one that had opened a device."""


class ServerError(Error):
    """An analyst's call failed. `code` is the Connect protocol's, such as "not_found", and "unavailable" if no answer came."""

    def __init__(self, code: str, message: str, hint: str = "") -> None:
        super().__init__(code, message, hint)
        self.code, self.message, self.hint = code, message, hint

    def __str__(self) -> str:
        return _with_hint(self.message, self.hint)


class QueryWarning(UserWarning):
    """Something that would bias a result or has, or that leaves it unprotected. `kind` is a name such as "budget"."""

    def __init__(self, kind: str, message: str, hint: str = "") -> None:
        super().__init__(kind, message, hint)
        self.kind, self.message, self.hint = kind, message, hint

    def __str__(self) -> str:
        return _with_hint(self.message, self.hint)


def printable(text: str) -> str:
    """Escapes whatever a terminal would act on. Keys come from devices, and may be hostile."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _with_hint(message: str, hint: str) -> str:
    text = f"{message}\nhint: {hint}" if hint else message
    return "\n".join(map(printable, text.split("\n")))
