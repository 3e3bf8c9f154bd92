"""Reads config files, schemas and queries, and the times in Pawpaw's JSON."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections import Counter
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
        # Text that names no file may be a token, or a config in another syntax.
        is_path = not isinstance(source, str) or source.lower().endswith(".json") or os.path.exists(source)
        if not is_path:
            raise Error(f"the text given for {name} is neither JSON nor a file's path\nhint: `pawpaw serve` writes {name} into its --dir")
        content, name = _read(source, f"`pawpaw serve` writes {name} into its --dir"), os.fspath(source)

    def unique(fields: list[tuple[str, object]]) -> dict[str, object]:
        # The one that lost could be the stricter trust policy.
        for field, count in Counter(field for field, _ in fields).items():
            if count > 1:
                raise Error(f"{name} has the field {field!r} twice")
        return dict(fields)

    if not content.strip():
        raise Error(f"{name} is empty")
    try:
        config = json.loads(content, object_pairs_hook=unique)
    except ValueError as e:
        raise Error(f"{name} is not JSON: {e}\nhint: JSON has plain double quotes, no comments, and no comma after the last item") from None
    if not isinstance(config, dict):
        raise Error(f"{name} is not a JSON object")
    return config


def read_source(source: StrPath, text_name: str) -> tuple[str, bytes]:
    """Takes the text or the path of a query file or a schema, and returns a name for errors and the content."""
    if isinstance(source, str) and re.search(r"\n|: |^\s*(\{|$)|\bcreate\s+(\w+\s+)?table\s.*\(", source, re.IGNORECASE):
        return text_name, source.encode()
    return os.fspath(source), _read(source, f"pass the path or the whole text of a file such as {text_name}")


def read_schema(source: StrPath) -> str:
    name, content = read_source(source, "schema.sql")
    try:
        return content.decode("utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeError:
        raise Error(f"{name} is not Unicode text\nhint: save it as UTF-8") from None


def _read(path: StrPath, hint: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as e:
        raise Error(f"cannot read {os.fspath(path)}: {e.strerror}\nhint: {hint}") from None


def parse_time(text: str) -> datetime:
    """Reads RFC 3339, which `fromisoformat` takes whole only from Python 3.11."""
    text = re.sub(r"\.\d+", lambda fraction: fraction[0].ljust(7, "0")[:7], text)
    return datetime.fromisoformat(text.replace("Z", "+00:00"))
