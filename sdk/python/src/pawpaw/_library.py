"""Calls the C library. cmd/libpawpaw/pawpaw.h documents its functions."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int32, c_int64, c_size_t, c_uint64
from pathlib import Path

from ._errors import BusyError, ClosedError, DamagedError, Error, ForkError, NoSpaceError, WrongKeyError

_FILE = {"darwin": "libpawpaw.dylib", "win32": "pawpaw.dll"}.get(sys.platform, "libpawpaw.so")
_ERRORS = {2: ClosedError, 3: DamagedError, 4: WrongKeyError, 5: NoSpaceError, 6: BusyError}
_OUT_TEXT = POINTER(c_char_p)
# Each function also ends with out_error.
_PARAMETERS: dict[str, list[type]] = {
    "open": [c_char_p, c_char_p, c_size_t, c_char_p, POINTER(c_uint64)],
    "repair": [c_char_p, c_char_p, c_size_t, c_char_p],
    "close": [c_uint64],
    "append": [c_uint64, c_char_p, c_char_p],
    "append_at": [c_uint64, c_char_p, c_char_p, c_int64],
    "set_conditions": [c_uint64, c_bool, c_bool, c_bool],
    "set_login": [c_uint64, c_char_p],
    "run_if_due": [c_uint64, POINTER(c_bool), POINTER(c_int64), _OUT_TEXT],
    "await_run": [c_uint64, POINTER(c_bool), POINTER(c_int64), _OUT_TEXT],
    "check_in": [c_uint64, _OUT_TEXT],
    "interrupt": [c_uint64],
    "history": [c_uint64, _OUT_TEXT],
    "budget_left": [c_uint64, POINTER(c_double), POINTER(c_double)],
    "opted_out": [c_uint64, POINTER(c_bool)],
    "set_opted_out": [c_uint64, c_bool],
    "forget": [c_uint64],
}

_loading = threading.Lock()
_loaded: ctypes.CDLL | None = None
_loaded_by: int | None = None


def forked() -> bool:
    """Tells whether the library's threads were left behind in a parent process. A call would then hang."""
    return _loaded_by not in (None, os.getpid())


def load() -> ctypes.CDLL:
    global _loaded, _loaded_by
    if forked():
        raise ForkError(
            "a device cannot be used in a process that was forked after its parent had opened one\n"
            'hint: open devices only after the fork, or use multiprocessing.get_context("spawn")'
        )
    if _loaded is None:
        # Set first, so that no child waits for a lock that its parent held.
        _loaded_by = os.getpid()
        with _loading:
            _loaded = _loaded or _open()
    return _loaded


def _open() -> ctypes.CDLL:
    path = os.path.abspath(os.environ.get("PAWPAW_LIBRARY") or Path(__file__).with_name(_FILE))
    try:
        library = ctypes.CDLL(path)
        for name, parameters in _PARAMETERS.items():
            function = getattr(library, "pawpaw_" + name)
            function.argtypes, function.restype = [*parameters, _OUT_TEXT], c_int32
        library.pawpaw_free.argtypes, library.pawpaw_free.restype = [c_char_p], None
    except (OSError, AttributeError) as e:
        raise Error(f"cannot load the C library: {e}\nhint: install this platform's wheel, or set PAWPAW_LIBRARY to {_FILE}") from None
    return library


def call(name: str, *arguments: object) -> None:
    """Calls a function, without the interpreter's lock, and raises its error."""
    error = c_char_p()
    status = getattr(load(), "pawpaw_" + name)(*arguments, byref(error))
    if status != 0:
        # The message starts with its kind, which the class now gives. The settings' one line of JSON is not the app's.
        raise _ERRORS.get(status, Error)(take(error).split(": ", 1)[-1].replace("the settings: line 1:", "the settings:", 1))


def take(text: c_char_p) -> str:
    """Copies a string that the library gave, and frees it."""
    if text.value is None:
        return ""
    copy = text.value.decode(errors="replace")
    load().pawpaw_free(text)
    return copy


def c_text(what: str, text: str | bytes) -> bytes:
    """Encodes a string that C must not cut short."""
    encoded = text if isinstance(text, bytes) else str.encode(text, errors="surrogatepass")
    if b"\0" in encoded:
        raise Error(f"{what} has a NUL character")
    return encoded
