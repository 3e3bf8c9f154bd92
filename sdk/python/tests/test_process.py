"""A device in a process of its own: at exit, on Ctrl-C and after a fork."""

from __future__ import annotations

import json
import signal
import socket

from kit import PATIENCE, Site, finish, python

OPEN = """
import os, sys, pawpaw
def open_device():
    schedule = {"min_period": "1ms", "max_period": "1ms", "run_limit": "1h", "cpu_per_day": "10h"}
    return pawpaw.Device(sys.argv[1], server=sys.argv[2], schema="CREATE TABLE things (v)", schedule=schedule)
"""


def silent_server(site: Site) -> tuple[socket.socket, str]:
    """Returns a socket that never answers, and a device.json that names it."""
    listener = site.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(PATIENCE)
    return listener, json.dumps({**json.loads(site.device_file.read_text()), "address": f"http://127.0.0.1:{listener.getsockname()[1]}"})


def test_ctrl_c_stops_a_check_in_and_leaves_the_device_usable(site: Site) -> None:
    listener, server = silent_server(site)
    program = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
device = open_device()
try:
    device.check_in()
except KeyboardInterrupt:
    device.append("things", v=1)
    print("interrupted")
"""
    process = python(OPEN + program, site.store, server)
    with listener.accept()[0]:
        process.send_signal(signal.SIGINT)
        assert finish(process) == "interrupted"


def test_exit_during_a_run_is_quiet(site: Site) -> None:
    listener, server = silent_server(site)
    program = """
import signal
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
open_device().run(print)
import time
while True:
    time.sleep(0.01)
"""
    process = python(OPEN + program, site.store, server)
    with listener.accept()[0]:
        process.terminate()
        assert finish(process) == ""


def test_a_check_in_can_wait_for_exit(site: Site) -> None:
    program = "import atexit; device = open_device(); atexit.register(lambda: print(device.check_in()))"
    assert finish(python(OPEN + program, site.store, site.device_file)) == "[]"


def test_a_forked_child_gets_an_error_and_harms_nothing(site: Site) -> None:
    program = """
import warnings
warnings.simplefilter("ignore", DeprecationWarning)
with open_device() as device:
    if os.fork() == 0:
        for use in (open_device, device.history, device.run, device.run_if_due, lambda: device.append("things", v=1)):
            try:
                use()
            except pawpaw.ForkError as e:
                print("spawn" in str(e))
        sys.exit()
    print(os.wait()[1], device.history())
"""
    assert finish(python(OPEN + program, site.store, site.device_file)).split() == ["True"] * 5 + ["0", "[]"]


def test_only_a_device_needs_the_library(site: Site) -> None:
    program = """
os.environ["PAWPAW_LIBRARY"] = sys.argv[1]
pawpaw.Analyst(sys.argv[3]).apply_schema("CREATE TABLE more (v)")
try:
    open_device()
except pawpaw.Error as e:
    print(e)
"""
    assert "cannot load the C library" in finish(python(OPEN + program, site.store, site.device_file, site.analyst_file))
    assert not site.store.exists()
