"""The settings of a reconstruction, and what can become of an event."""

from __future__ import annotations

from typing import Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.combinatorics import MAX_ASSIGNMENTS
from cascadespin.detector import Detector
from cascadespin.errors import suggest
from cascadespin.events import Code
from cascadespin.reconstruction._prior_table import Priors
from cascadespin.topology import SOURCES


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


class Settings(Table):
    """The keys of `Options`, in a class of their own so that the methods can import them."""

    method: str | None = None
    engine: Literal["compiled", "minuit"] = "compiled"
    keep: Literal["all", "best"] | None = None
    weights: Literal["equal", "posterior"] | None = None
    chi2_max: float = pydantic.Field(default=10.0, gt=0)
    epsilon: float = pydantic.Field(default=0.01, ge=0, le=1)
    draws: int = pydantic.Field(default=128, ge=1, le=100_000)
    max_solutions: int = pydantic.Field(default=20, ge=1, le=10_000)
    limits: dict[str, pydantic.PositiveInt] = pydantic.Field(default_factory=dict)
    spare_jets: int = pydantic.Field(default=0, ge=0, le=100)
    max_assignments: int = pydantic.Field(default=MAX_ASSIGNMENTS, ge=1, le=1_000_000)
    priors: Priors = Priors()
    sqrt_s: float = pydantic.Field(default=14_000.0, gt=0, le=1e7)
    tag_odds: float = pydantic.Field(default=50.0, gt=0, le=1e6)
    b_quarks: tuple[str, ...] = ()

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

    def limits_for(self, detector: Detector) -> dict[str, int]:
        """`limits`, with the `spare_jets` that a learnt detector can tell from radiation."""
        spare = self.spare_jets if detector.learnt else 0
        return {source: n + spare * (source == "jets") for source, n in self.limits.items()}
