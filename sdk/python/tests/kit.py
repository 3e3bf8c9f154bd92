"""A real server on loopback, and what the tests do with it."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pawpaw

SCHEMA = "CREATE TABLE visits (city TEXT, seconds INTEGER); CREATE TABLE things (v, at)"
# Only a failing test waits this long.
PATIENCE = 120
LENIENT: pawpaw.Guardrails = {"models": ["centralDP", "noDP"], "sql_time": "1m"}
EAGER: pawpaw.Schedule = {"min_period": "1ms", "max_period": "1ms", "retry": "1ms", "run_limit": "5m"}
EAGER.update({"runs_per_day": 100_000, "cpu_per_day": "10h"})
PRIVATE = "{name: private, query: {onDeviceQuery: SELECT 1}, privacy: {centralDP: {epsilon: 1}}}"


def eventually(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def exact(name: str, sql: str, **fields: object) -> str:
    """Returns a query with no noise."""
    return json.dumps({"name": name, "query": {"onDeviceQuery": sql, "maxKeysPerDevice": 40, **fields}, "privacy": {"noDP": {}}})


def openssl(folder: Path, arguments: str) -> bytes:
    return subprocess.run(["openssl", *arguments.split()], cwd=folder, check=True, capture_output=True).stdout


def python(program: str, *arguments: object) -> subprocess.Popen[str]:
    environment = {**os.environ, "PYTHONPATH": str(Path(pawpaw.__file__).parent.parent)}
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def finish(process: subprocess.Popen[str]) -> str:
    """Returns what a program printed, which must succeed with nothing on its standard error."""
    try:
        out, err = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    assert (process.returncode, err) == (0, "")
    return out.strip()


class Site(ExitStack):
    def __init__(self, folder: Path, *flags: str) -> None:
        super().__init__()
        self.folder, self.store = folder, folder / "store"
        self.analyst_file, self.device_file = folder / "server/analyst.json", folder / "server/device.json"
        command = [os.environ["PAWPAW_COMMAND"], "serve", "--dir", str(folder / "server"), "--listen", "127.0.0.1:0", *flags]
        # A long lease outlasts a stall of the machine.
        environment = {**os.environ, "PAWPAW_DATABASE": "", "PAWPAW_JOURNAL_DATABASES": ""}
        self.process = subprocess.Popen([*command, "--lease", "5m"], env=environment)
        self.callback(self.stop)
        try:
            eventually(lambda: self.process.poll() is not None or self.analyst_file.exists() and self.device_file.exists())
            self.analyst = pawpaw.Analyst(self.analyst_file)
            if "--tls-cert" not in flags:
                self.analyst.apply_schema(SCHEMA)
        except BaseException:
            self.stop()
            raise

    def __enter__(self) -> Site:
        return self

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def device(self, name: str = "store", key: bytes | None = None) -> pawpaw.Device:
        device = pawpaw.Device(self.folder / name, server=self.device_file, schema=SCHEMA, key=key, guardrails=LENIENT, schedule=EAGER)
        return self.enter_context(device)

    def ask(self, device: pawpaw.Device, sql: str, **fields: object) -> pawpaw.Result:
        self.analyst.submit(exact("q", sql, **fields))
        assert [(e.query, e.status, e.reason) for e in device.check_in()] == [("q", "answered", "")]
        self.analyst.close("q")
        return self.analyst.result("q")

    def command(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = [os.environ["PAWPAW_COMMAND"], *arguments, "--config", str(self.analyst_file)]
        return subprocess.run(command, text=True, capture_output=True, timeout=PATIENCE)


@contextmanager
def stand_in(answer: Callable[[str], tuple[int, str]]) -> Iterator[str]:
    """Serves on loopback what a real server would not, and gives its address. `answer` maps a path to a status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body = answer(self.path)
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body.encode())

        do_GET = do_CONNECT = do_POST

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
