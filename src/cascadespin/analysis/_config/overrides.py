"""The command line's two small languages: ``KEY=VALUE`` and ``[NAME=]FILE``."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from cascadespin._tables import MAX_KEY_PARTS, merged, parse_toml
from cascadespin.errors import ConfigError


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. One in quotes may hold dots."""
    if key.count(".") >= MAX_KEY_PARTS:
        raise ConfigError(f"{key[:40]}...: a key has more than {MAX_KEY_PARTS} parts. Shorten it.")
    parts = re.findall(r"""(?:^|\.)\s*(?:"([^"]*)"|'([^']*)'|([^.]*))\s*(?=\.|$)""", key)
    return [double or single or bare.strip() for double, single, bare in parts]


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Values by dotted key. A value is read as TOML, and what is not TOML as plain text."""
    values: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (equals and text and all(key.split("."))):
            raise ConfigError(f"--set {setting}: not KEY=VALUE. Write as in masses.Z.value=186.")
        values.pop(key, None)  # the last one given is also the last one applied
        values[key] = _value(text)
    return values


def _value(text: str) -> Any:
    if text.lower() in {"true", "false"}:
        return text.lower() == "true"
    for parse in (lambda: parse_toml(f"value = {text}")["value"], lambda: float(text)):
        try:
            return parse()
        except (ValueError, RecursionError):
            continue
    return text


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by dotted key, as tables within tables."""
    tables: dict[str, Any] = {}
    for key, value in values.items():
        branch = value
        for part in reversed(split_key(key)):
            branch = {part: branch}
        tables = merged(tables, branch)
    return tables


def parse_samples(arguments: Iterable[str]) -> dict[str, list[str]]:
    """Files by sample. An ``=`` names a sample unless it is part of a path or URL."""
    samples: dict[str, list[str]] = {}
    for argument in arguments:
        name, equals, path = argument.partition("=")
        if not equals or _is_path(argument) or ("/" in name and not _is_path(path)):
            name, path = "data", argument
        if not (name and path):
            raise ConfigError(f"{argument}: not NAME=FILE. Write as in susy=events.root.")
        samples.setdefault(name, []).append(path)
    return samples


def _is_path(text: str) -> bool:
    """Whether this is a file, a file with a tree's name after it, or a glob that finds some."""
    files = (text, text.rpartition(":")[0])
    return any(os.path.exists(file) or glob.glob(file) for file in files)  # noqa: PTH110, PTH207
