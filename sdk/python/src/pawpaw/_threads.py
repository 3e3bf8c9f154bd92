"""Lets Ctrl-C stop a long call of the C library."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress

from ._errors import Error


def interruptibly(work: Callable[[], None], interrupt: Callable[[], None]) -> None:
    """Does the work. If a signal's handler raises meanwhile, it interrupts the work and waits for its end.

    Python runs handlers only in the main thread, and not while that is in C. So the main thread hands the work to another.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    # Whichever thread takes `claim` decides whether the work begins, since a signal can come while the helper starts.
    claim, done = threading.Lock(), threading.Event()
    failures: list[BaseException] = []

    def helper() -> None:
        try:
            if claim.acquire(blocking=False):
                work()
        except BaseException as e:
            failures.append(e)
        finally:
            done.set()

    try:
        try:
            threading.Thread(target=helper, name="pawpaw", daemon=True).start()
        except RuntimeError:  # no thread can start once the interpreter is exiting
            return work()
        # A signal that another thread receives does not end this one's wait.
        while not done.wait(0.1):
            pass
    finally:
        # The work may not have reached the library at the first interruption.
        while not done.is_set() and not claim.acquire(blocking=False):
            with suppress(Error):
                interrupt()
            done.wait(0.05)
    if failures:
        raise failures.pop()
