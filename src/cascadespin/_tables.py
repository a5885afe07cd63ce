"""Tables of settings: strict models, and errors that name the key and the remedy."""

from __future__ import annotations

import math
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from cascadespin._files import read_text
from cascadespin.errors import ConfigError, suggest

M = TypeVar("M", bound=pydantic.BaseModel)

_PACKAGE = Path(__file__).parent
#: The folder of the built-in configs. A wheel has it inside the package, a checkout at its root.
CONFIGS = (_PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1]) / "configs"

MAX_KEY_PARTS = 64
#: One part of a dotted key: bare, or in either kind of quotes.
KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+(?:{KEY_PART})[ \t]*+){{{MAX_KEY_PARTS}}}")


class Table(pydantic.BaseModel):
    """An immutable TOML table that refuses unknown keys."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, populate_by_name=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _no_silent_numbers(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        # pydantic would take `true` for 1, and NaN passes every comparison with a bound.
        annotation = cls.model_fields[str(info.field_name)].annotation
        kinds = {annotation, *typing.get_args(annotation)}
        if isinstance(value, bool) and not kinds & {bool, Any}:
            raise ValueError("true or false is not allowed here")
        if isinstance(value, float) and math.isnan(value):
            raise ValueError("nan is not allowed here")
        return value


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a TOML text. The parser's time is quadratic in the parts of a key."""
    if _LONG_KEY.search(text):
        raise ValueError(f"a key has more than {MAX_KEY_PARTS} parts")
    return tomllib.loads(text)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(path)
    try:
        return parse_toml(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML ({error}). Mend that line.") from error


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_tables else value
    return result


def validate(model: type[M], data: Any, where: str = "", *, under: str = "") -> M:
    """`data` as a `model`, or a `ConfigError` that starts with `where` and names the bad keys.

    `under` is the key of `data` itself, if it is part of a larger table.
    """
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one, so unknown keys are reported first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        text = " ".join(_explain(model, fault, under) for fault in faults[:3])
        raise ConfigError(f"{where}: {text}" if where else text) from None


def _explain(model: type[pydantic.BaseModel], fault: Mapping[str, Any], under: str) -> str:
    path = [str(part) for part in fault["loc"]]
    key = ".".join([under, *path] if under else path)
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key!r}. {suggest(path[-1], _keys_at(model, path[:-1]))}"
    if fault["type"] == "missing":
        return f"the key {key!r} is missing. Add it."
    cause = fault["msg"].removeprefix("Value error, ").rstrip(".")
    return f"{key} = {repr(fault['input'])[:80]}: {cause}." if key else f"{cause}."


def _keys_at(model: type[pydantic.BaseModel], path: list[str]) -> list[str]:
    """The keys allowed in the table at `path`, which may also hold names and list positions."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for depth, part in enumerate(path):
        if part in fields and (inner := next(_models_in(fields[part].annotation), None)):
            return _keys_at(inner, path[depth + 1 :])
    return list(fields)


def _models_in(annotation: Any) -> Iterator[type[pydantic.BaseModel]]:
    if typing.get_origin(annotation):
        for argument in typing.get_args(annotation):
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
