"""The recipe for an observable's values: a function, and the momenta that it takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

System = tuple[str, ...]


class Seen(NamedTuple):
    """The sum of some particles, after boosts from the lab into each of `frames` in turn."""

    system: System
    frames: tuple[System, ...] = ()


@dataclass(frozen=True)
class Term:
    """One number for each solution: `function` applied to the four-vectors in `arguments`.

    Attributes
    ----------
    charged, charge
        A lepton, and the charge that it must have. If that is 0, its charge multiplies the value.
    collection
        If given, the event's objects of that collection come first among the arguments.
    """

    function: Callable[..., Any]
    arguments: tuple[Seen, ...]
    charged: str | None = None
    charge: int = 0
    collection: str | None = None


def system(*names: str) -> System:
    """Particles in a fixed order, so that equal sums are recognised and made once."""
    return tuple(sorted(names))
