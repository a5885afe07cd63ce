"""The measurements, as far as a config and a stored result must know them."""

from __future__ import annotations

from typing import Any

#: ``_measurements/table.py`` fills it. It lives here, as imports point from there to the config.
MEASUREMENTS: list[Any] = []


def provided(member: str) -> list[Any]:
    """An optional member of `Measure`, from each measurement that has it."""
    return [getattr(each, member) for each in MEASUREMENTS if hasattr(each, member)]


def tables() -> dict[str, Any]:
    """The classes of the measurements' own tables, by their key in a config."""
    return {table.key: table for table in provided("TABLE")}
