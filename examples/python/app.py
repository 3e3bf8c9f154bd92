"""Records rows and answers the open queries, through the C library.

Run it as: APP_KEY=<64 hex digits> python3 app.py LIBRARY DEVICE.JSON DIR
"""

import ctypes
import json
import os
import sys
from ctypes import POINTER, byref, c_char_p, c_size_t, c_uint64

library, server_file, store = sys.argv[1:]
lib = ctypes.CDLL(os.path.abspath(library))
Out = POINTER(c_char_p)
lib.pawpaw_open.argtypes = [c_char_p, c_char_p, c_size_t, c_char_p, POINTER(c_uint64), Out]
lib.pawpaw_append.argtypes = [c_uint64, c_char_p, c_char_p, Out]
lib.pawpaw_check_in.argtypes = [c_uint64, Out, Out]
lib.pawpaw_close.argtypes = [c_uint64, Out]
lib.pawpaw_free.argtypes = [c_char_p]
lib.pawpaw_free.restype = None


def take(text: c_char_p) -> str:
    """Copies a string that the library gave, and frees it."""
    copy = (text.value or b"").decode(errors="replace")
    lib.pawpaw_free(text)
    return copy


def call(name: str, *args: object) -> None:
    error = c_char_p()
    if getattr(lib, name)(*args, byref(error)) != 0:
        raise RuntimeError(take(error))


with open(server_file, encoding="utf-8") as file:
    settings = {"version": 1, "server": json.load(file), "schema": "CREATE TABLE requests (network TEXT, ms INTEGER)"}
key = bytes.fromhex(os.environ["APP_KEY"])  # a real app keeps it in the platform's key store

device, entries = c_uint64(), c_char_p()
call("pawpaw_open", os.fsencode(store), key, len(key), json.dumps(settings).encode(), byref(device))
try:
    rows = [{"network": "wifi", "ms": 87}, {"network": "wifi", "ms": 640}]
    call("pawpaw_append", device, b"requests", json.dumps(rows).encode())
    # A real app calls pawpaw_run_if_due from a background thread.
    call("pawpaw_check_in", device, byref(entries))
finally:
    for entry in json.loads(take(entries) or "[]"):
        print(repr(entry["query"]), entry["status"], entry["reason"])
    call("pawpaw_close", device)
