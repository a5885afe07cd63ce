"""The settings of a reconstruction, and what can become of an event."""

from __future__ import annotations

from typing import Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.combinatorics import MAX_ASSIGNMENTS
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import Code
from cascadespin.topology import SOURCES, Topology


class Status(Code):
    """Why an event has no solution."""

    OK = 0
    NOT_SELECTED = 1
    BAD_MOMENTA = 2
    NO_ASSIGNMENT = 3
    TOO_MANY_ASSIGNMENTS = 4
    NO_SOLUTION = 5
    FIT_FAILED = 6
    CHI2_CUT = 7


class Options(Table):
    """The ``[reconstruction]`` table of a config; `reconstruct` describes each key."""

    method: Literal["solve", "fit", "sample"] | None = None
    engine: Literal["compiled", "minuit"] = "compiled"
    keep: Literal["all", "best"] | None = None
    weights: Literal["equal", "posterior"] | None = None
    chi2_max: float = pydantic.Field(default=10.0, gt=0)
    epsilon: float = pydantic.Field(default=0.01, ge=0, le=1)
    draws: int = pydantic.Field(default=128, ge=1, le=100_000)
    max_solutions: int = pydantic.Field(default=20, ge=1, le=10_000)
    limits: dict[str, pydantic.PositiveInt] = pydantic.Field(default_factory=dict)
    max_assignments: int = pydantic.Field(default=MAX_ASSIGNMENTS, ge=1, le=1_000_000)

    @pydantic.field_validator("method", "engine", "keep", "weights", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @pydantic.field_validator("limits")
    @classmethod
    def _known_sources(cls, limits: dict[str, int]) -> dict[str, int]:
        limits = {source.lower(): limit for source, limit in limits.items()}
        if unknown := sorted(limits.keys() - SOURCES):
            raise ValueError(f"no source {unknown[0]!r}. {suggest(unknown[0], SOURCES)}")
        return limits

    def resolved(self, topology: Topology) -> Options:
        """A copy with the defaults that depend on the tree filled in; refuses what cannot work."""
        topology.require_constrained()
        if len(topology.invisible) > 2:
            raise ConfigError(
                f"the topology has {len(topology.invisible)} invisible particles, and the limit "
                "is 2. Treat those of one decay as one particle of free mass."
            )
        method = self.method or topology.method
        if method != "fit" and topology.method == "fit":
            raise ConfigError(
                f"the method {method!r} needs an exactly solvable tree, and this one is "
                "over-constrained or has a known mass above both chains. Use the method 'fit', or "
                "leave out masses."
            )
        weights = self.weights or ("posterior" if method == "sample" else "equal")
        keep = self.keep or ("best" if method == "fit" and weights == "equal" else "all")
        return self.model_copy(update={"method": method, "weights": weights, "keep": keep})
