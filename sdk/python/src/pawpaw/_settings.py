"""Builds a device's settings, and finds the key of its store."""

from __future__ import annotations

import difflib
import json
import math
import os
import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import TypedDict, Union, get_type_hints

from ._config import Config, StrPath, read_config, read_schema
from ._errors import Error, WrongKeyError
from ._rows import plain

KEY_SIZE = 32
# The name and format are those of `pawpaw device init`.
KEY_FILE = "store.key"

Duration = Union[timedelta, str]
Attributes = Mapping[str, Union[str, Sequence[str]]]


class Guardrails(TypedDict, total=False):
    """What a device refuses, whatever the server asks. docs/device-sdk.md gives each field and its default."""

    max_epsilon: float
    max_delta: float
    min_threshold: int
    require_oblivious: bool
    models: Sequence[str]
    platforms: Sequence[str]
    barred: Sequence[str]
    queries_per_day: int
    day_epsilon: float
    day_delta: float
    budget_epsilon: float
    budget_delta: float
    budget_period: Duration
    sql_time: Duration
    sql_memory: int
    sql_rows: int


class Schedule(TypedDict, total=False):
    """When a device checks in, and how much it may use. docs/device-sdk.md gives each field and its default."""

    min_period: Duration
    max_period: Duration
    runs_per_day: int
    run_limit: Duration
    cpu_per_day: Duration
    bytes_per_day: int
    batch_size: int
    retry: Duration
    tolerate_in_use: bool
    tolerate_low_battery: bool
    tolerate_metered: bool


def encode_settings(
    server: Config,
    schema: StrPath,
    attributes: Attributes | None = None,
    retention: Mapping[str, Duration] | None = None,
    max_bytes: int = 0,
    guardrails: Guardrails | None = None,
    schedule: Schedule | None = None,
) -> bytes:
    config = read_config(server, "device.json")
    if "token" in config:
        raise Error("the server's config is an analyst.json, whose token must not ship in an app\nhint: pass the device.json beside it")
    settings = {
        "version": 1,
        "server": config,
        "schema": read_schema(schema),
        "attributes": {name: _texts(f"attributes[{name!r}]", [v] if isinstance(v, str) else v) for name, v in (attributes or {}).items()},
        "retention": {name: _duration(f"retention[{name!r}]", value) for name, value in (retention or {}).items()},
        "maxBytes": _scalar("max_bytes", max_bytes),
        "guardrails": _section("guardrails", guardrails or {}, get_type_hints(Guardrails)),
        "schedule": _section("schedule", schedule or {}, get_type_hints(Schedule)),
    }
    return json.dumps(settings).encode()


def _section(section: str, fields: Mapping[str, object], types: Mapping[str, object]) -> dict[str, object]:
    """Checks what the library would report in terms of JSON, and spells the names as it does."""
    encoded = {}
    for name, value in fields.items():
        if name not in types:
            close = difflib.get_close_matches(name, list(types), 1)
            hint = f"did you mean {close[0]!r}?" if close else "the choices are " + ", ".join(types)
            raise Error(f"{section} has no setting {name!r}\nhint: {hint}")
        convert = _duration if types[name] == Duration else _texts if types[name] == Sequence[str] else _scalar
        encoded[re.sub(r"_(.)", lambda found: found[1].upper(), name)] = convert(f"{section}[{name!r}]", value)
    return encoded


def _duration(name: str, value: object) -> object:
    value = plain(value)
    if not isinstance(value, (timedelta, str)):
        raise Error(f'{name} must be a timedelta, or text such as "500ms" or "7d"')
    return value if isinstance(value, str) else f"{value.total_seconds():f}s"


def _texts(name: str, value: object) -> object:
    texts = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise Error(f"{name} must be a str or a list of them")
    # The library refuses "a, b", which as one name would bar nothing.
    return value if isinstance(value, str) else texts


def _scalar(name: str, value: object) -> object:
    value = plain(value)
    if not isinstance(value, (int, float)) or not math.isfinite(value):
        raise Error(f"{name} must be a finite number, or a bool if it is a switch")
    return value


def check_key(key: bytes) -> bytes:
    if not isinstance(key, (bytes, bytearray)) or len(key) != KEY_SIZE:
        raise Error(f"the key must be {KEY_SIZE} bytes\nhint: make one with secrets.token_bytes({KEY_SIZE}), and keep it")
    return bytes(key)


def stored_key(directory: Path, *, replace_lost: bool = False) -> bytes:
    """Reads the key beside a store, and makes one for a new store."""
    path = directory / KEY_FILE
    try:
        # The store is looked for first: another process may be making it, and writes the key before it.
        is_new = not (directory / "ledger.db").exists() and not (directory / "rows.db").exists()
        if (is_new or replace_lost) and not path.exists():
            _create_key(path)
        text = path.read_bytes()
    except FileNotFoundError:
        raise WrongKeyError(
            f"the store in {directory} has no {KEY_FILE}\nhint: pass its key; if that is lost, Device.repair starts an empty store"
        ) from None
    except OSError as e:
        raise Error(f"cannot keep the store's key in {path}: {e.strerror}\nhint: name a directory that you can write to") from None
    if not re.fullmatch(rb"[0-9a-fA-F]{%d}" % (2 * KEY_SIZE), text.strip()):
        raise WrongKeyError(
            f"{path} does not hold {2 * KEY_SIZE} hexadecimal digits\nhint: if the key is lost, remove that file and call Device.repair"
        )
    return bytes.fromhex(text.decode())


def _create_key(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=KEY_FILE + ".") as file:
        file.write(os.urandom(KEY_SIZE).hex().encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
        # A link never replaces a file, so processes that start together agree on one whole key.
        with suppress(FileExistsError):
            os.link(file.name, path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
