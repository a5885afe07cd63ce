"""The settings of a reconstruction, and what can become of an event."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.combinatorics import MAX_ASSIGNMENTS
from cascadespin.detector import Detector
from cascadespin.errors import suggest
from cascadespin.events import Code
from cascadespin.topology import SOURCES

_Mass = Annotated[float, pydantic.Field(ge=0, le=1e6)]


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


class Priors(Table):
    """What is assumed where the constraints say nothing. None of it involves a spin.

    Attributes
    ----------
    mass_power : float
        If the mass M of the whole system is free, ``dN/dM`` falls as ``M^-mass_power``. The default
        is what gluon-like parton densities and a constant matrix element give, as for other trees.
    rapidity_width : float
        The standard deviation of the whole system's Gaussian rapidity.
    pt_scale : float, optional
        Its pT has ``dN/d^2pT = (1 + pT^2 / pt_scale^2)^-2.5``, whose mean is `pt_scale`, in GeV.
        By default it is flat where the missing pT measures it, and otherwise the mean is 100 GeV.
    mass_ranges : mapping
        For particles of free mass, the least and the most that they may have, in GeV.
    """

    mass_power: float = pydantic.Field(default=4.0, ge=0, le=20)
    rapidity_width: float = pydantic.Field(default=1.5, ge=0.1, le=100)
    pt_scale: float | None = pydantic.Field(default=None, ge=1, le=1e6)
    mass_ranges: dict[str, tuple[_Mass, _Mass]] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("mass_ranges")
    @classmethod
    def _not_empty(cls, ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        if empty := [name for name, (low, high) in ranges.items() if low >= high]:
            raise ValueError(f"the range of {empty[0]!r} is empty. Give the lower edge first")
        return ranges

    def __hash__(self) -> int:  # a kernel is compiled for each set of priors
        return hash(repr(self))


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
