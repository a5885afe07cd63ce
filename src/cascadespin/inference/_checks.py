"""The conditions under which a conclusion holds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple


class Check(NamedTuple):
    """One condition of a conclusion. The `text` of a failed one says why, and what to do."""

    name: str
    passed: bool
    text: str


def valid(checks: Iterable[Check]) -> bool:
    """Whether a conclusion with these checks may be stated."""
    return all(check.passed for check in checks)
