"""The ``[reconstruction.priors]`` table, for the directions that a tree leaves free."""

from __future__ import annotations

from typing import Annotated

import pydantic

from cascadespin._tables import Table

_Mass = Annotated[float, pydantic.Field(ge=0, le=1e6)]


class Priors(Table):
    """What is assumed where the constraints say nothing. None of it involves a spin.

    Attributes
    ----------
    mass_power : float
        If the mass M of the whole system is free, ``dN/dM`` falls as ``M^-mass_power``.
    rapidity_width : float
        The standard deviation of the whole system's Gaussian rapidity.
    pt_scale : float, optional
        Its pT has ``dN/d^2pT = (1 + pT^2 / pt_scale^2)^-2.5``, whose mean is `pt_scale`, in GeV.
        By default it is flat where the missing pT measures it, and otherwise the mean is 100 GeV.
    mass_ranges : mapping
        For particles of free mass, the least and the most that they may have, in GeV.
    """

    mass_power: float = pydantic.Field(default=4.5, ge=0, le=20)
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
