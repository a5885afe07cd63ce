"""The recipe for an observable's values: a function, and the momenta that it takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from cascadespin.events import Ints
from cascadespin.kinematics import P4
from cascadespin.observables._views import View

System = tuple[str, ...]


class Seen(NamedTuple):
    """The sum of some particles, after boosts from the lab into each of `frames` in turn."""

    system: System
    frames: tuple[System, ...] = ()


class Objects(NamedTuple):
    """Every pair of a solution and an object of its event, as flat arrays."""

    p4: P4
    solution: Ints
    solutions: int


@dataclass(frozen=True)
class Term:
    """One number for each solution: `function` applied to the four-vectors in `arguments`.

    Attributes
    ----------
    charged, charge
        A lepton, and the charge that it must have. If that is 0, its charge multiplies the value.
    collection
        If given, the event's objects of that collection come first among the arguments.
    view
        If given, the momenta come from there and not from the solution.
    settings
        Further arguments, after the four-vectors. Equal terms share their compiled code.
    parts
        If given, it is a formula: `function` takes the `settings` and the values of these terms.
    """

    function: Callable[..., Any]
    arguments: tuple[Seen, ...]
    charged: str | None = None
    charge: int = 0
    collection: str | None = None
    view: View | None = None
    settings: tuple[Any, ...] = ()
    parts: tuple[Term, ...] = ()

    @property
    def leaves(self) -> tuple[Term, ...]:
        """The terms of four-vectors that it is made from: itself, unless it is a formula."""
        found = (leaf for part in self.parts for leaf in part.leaves)
        return tuple(dict.fromkeys(found)) or (self,)

    @property
    def needs_event(self) -> bool:
        """Whether it is made from the event's objects, and so is one number for an assignment."""
        return bool(self.collection or self.view)


def system(*names: str) -> System:
    """Particles in a fixed order, so that equal sums are recognised and made once."""
    return tuple(sorted(names))
