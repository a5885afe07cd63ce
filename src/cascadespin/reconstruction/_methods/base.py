"""What a method of reconstruction provides. Only `summary` and `solutions` have no default."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import ConfigError
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._settings import Settings, Status
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.topology import Topology

SOLVED = "with a solution"


class Batch(NamedTuple):
    """The assignments of some events.

    Attributes
    ----------
    tables : Tables
        The masses, the measurements, and which objects each assignment takes.
    odds : shape (assignments,)
        The prior odds of each assignment: a factor of its solutions' posterior weights.
    seed : int
    tails : shape (objects, 6) or None
        The `Tails` of each row of ``tables.objects``, if the detector is a learnt one.
    observe : callable
        Takes the means and spreads. A method that `resamples` gives it every weighted draw.
    """

    tables: Tables
    odds: Floats
    seed: int
    tails: Floats | None
    observe: Callable[[Solutions], None]

    @property
    def with_tails(self) -> Tables:
        """The tables, with any `tails` after each object's errors."""
        if self.tails is None:
            return self.tables
        return self.tables._replace(objects=np.hstack([self.tables.objects, self.tails]))


class Found(NamedTuple):
    """The solutions of a `Batch`, and the assignments on which the method broke down.

    An event's solutions are ranked by their posterior, or else `by_chi2`. `candidates` are
    all weighted solutions, if the method itself has kept only the likeliest.
    """

    solutions: Solutions
    failed: Ints = np.zeros(0, np.int64)
    by_chi2: bool = False
    candidates: Solutions | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A way to find the invisible momenta, set up for one tree."""

    topology: Topology
    options: Settings

    #: What it finds, in words that follow its name in ``cascadespin describe``.
    summary: ClassVar[str]
    #: The status of an event that has assignments but no solution.
    unsolved: ClassVar[Status] = Status.NO_SOLUTION
    #: Whether it takes the objects with the detector's response undone, and with their errors.
    calibrated: ClassVar[bool] = True
    #: Whether it follows the detector's ``massless_fit``.
    may_drop_masses: ClassVar[bool] = False
    #: Whether it hands many draws to `Batch.observe`, and itself picks and orders a few.
    resamples: ClassVar[bool] = False

    @classmethod
    def check(cls, topology: Topology) -> None:
        """Raise a `ConfigError` for a tree that it cannot take. By default, an inexact one."""
        require_determined(topology)
        if topology.method != "solve":
            raise ConfigError(
                f"the method {cls.__name__.lower()!r} needs an exactly solvable tree, and this one "
                "is over-constrained or has a known mass above both chains. Use the method 'fit', "
                "or leave out masses."
            )

    @classmethod
    def defaults(cls, options: Settings) -> dict[str, Any]:
        """The values of ``weights`` and ``keep``, given what the user has set."""
        return {"weights": options.weights or "equal", "keep": options.keep or "all"}

    @abstractmethod
    def solutions(self, batch: Batch) -> Found:
        """The solutions in order of their events, each with a posterior that includes the odds."""

    def covariance(self, tables: Tables, invisible: Floats) -> Floats:  # noqa: ARG002
        """The covariance (solutions, 4 n, 4 n) of the `invisible` momenta (solutions, 4 n)."""
        raise ConfigError("hesse=True needs a chi2 to differentiate. Add method='fit'.")

    def fitted(self, tables: Tables, invisible: Floats) -> tuple[Floats, Floats] | None:  # noqa: ARG002
        """Momenta that meet the constraints, and their pulls, if its solutions do not."""
        return None

    def cutflow(self, status: NDArray[np.int8]) -> dict[str, int]:
        """Its lines of the cut flow, from the events' statuses. The last counts those solved."""
        return {SOLVED: int((status == Status.OK).sum())}

    def facts(self) -> dict[str, str]:
        """Its lines of ``cascadespin describe``, by their headings."""
        facts = {"Method": f"{self.options.method}: {self.summary}"}
        if spare := self.options.spare_jets:
            facts["Spare jets"] = f"{spare} more than the limit, with a learnt detector"
        return facts

    @property
    def many_solutions(self) -> bool:
        """Whether an event may keep dozens of solutions, so that fewer events fit in memory."""
        return self.options.keep != "best"


def require_determined(topology: Topology) -> None:
    """Refuse a tree with unknowns left free, or with more than two invisible particles."""
    topology.require_constrained()
    if len(topology.invisible) > 2:
        raise ConfigError(
            f"the topology has {len(topology.invisible)} invisible particles, and the limit "
            "is 2. Treat those of one decay as one particle of free mass."
        )
