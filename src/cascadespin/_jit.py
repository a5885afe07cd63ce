"""The one way in which this package compiles a function with numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def jit(function: F) -> F:
    """Compile `function`, with NumPy's division by zero and a disk cache where one is writable.

    There is no ``fastmath``: it would remove the NaN checks that keep a bad event to itself.
    """
    try:
        return cast(F, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # no writable cache folder
        return cast(F, numba.njit(function, error_model="numpy"))
