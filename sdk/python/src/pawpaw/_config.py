"""Reads the JSON that Pawpaw writes: its config files and its times."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Union

from ._errors import Error

StrPath = Union[str, "os.PathLike[str]"]
Config = Union[StrPath, bytes, Mapping[str, object]]


def read_config(source: Config, name: str) -> dict[str, object]:
    """Takes a file's path, its text, or its parsed content. No error quotes the content, which has a secret."""
    if isinstance(source, Mapping):
        return dict(source)
    if isinstance(source, bytes):
        content = source
    elif isinstance(source, str) and "{" in source and '"' in source:
        content = source.encode()
    else:
        try:
            content, name = Path(source).read_bytes(), os.fspath(source)
        except OSError as e:
            raise Error(f"cannot read {os.fspath(source)}: {e.strerror}\nhint: `pawpaw serve` writes {name} into its --dir") from None
    try:
        config = json.loads(content)
    except ValueError as e:
        raise Error(f"{name} is not JSON: {e}") from None
    if not isinstance(config, dict):
        raise Error(f"{name} is not a JSON object")
    return config


def parse_time(text: str) -> datetime:
    """Reads RFC 3339, which `fromisoformat` takes whole only from Python 3.11."""
    text = re.sub(r"\.\d+", lambda fraction: fraction[0].ljust(7, "0")[:7], text)
    return datetime.fromisoformat(text.replace("Z", "+00:00"))
