"""The conditions under which a conclusion holds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from scipy.special import log_ndtr, ndtri_exp


class Check(NamedTuple):
    """One condition of a conclusion. The `text` of a failed one says why, and what to do."""

    name: str
    passed: bool
    text: str


def valid(checks: Iterable[Check]) -> bool:
    """Whether a conclusion with these checks may be stated."""
    return all(check.passed for check in checks)


def after_trials(sigmas: float, tests: int) -> float:
    """The significance of the best of so many tests, by Bonferroni's correction. It is at least 0.

    Examples
    --------
    >>> round(after_trials(3.0, 10), 1)
    2.2
    """
    return abs(float(ndtri_exp(min(log_ndtr(-sigmas) + math.log(tests), math.log(0.5)))))
