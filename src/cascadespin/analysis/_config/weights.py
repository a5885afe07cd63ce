"""The ``[weights]`` table: event weights, their normalisation, and systematic variations."""

from __future__ import annotations

from typing import Any

import pydantic

from cascadespin._expressions import ExpressionText
from cascadespin._tables import Table
from cascadespin.analysis._config.samples import check_names


class Alternatives(Table):
    """The samples that stand for one sample at plus and minus one standard deviation."""

    up: str | None = None
    down: str | None = None


class Systematic(Table):
    """One systematic variation. It is of exactly one of these kinds.

    Attributes
    ----------
    up, down : str
        Expressions that replace the nominal weight. The reconstruction is reused.
    jet_scale : float
        The relative error of the jet energy scale. The reconstruction is repeated for each side.
    jet_resolution : float
        A further relative Gaussian smearing of each jet. It has only an ``up`` side.
    rate : float
        The relative error of the normalisation.
    masses : bool or mapping
        Shifts in GeV with which generated samples are made again. True stands for one variation
        ``NAME_ENTRY`` for each mass that has an error.
    scale_factor : float
        Generated samples are made again with the QCD scale multiplied and divided by it.
    alternatives : mapping
        By sample, the separately simulated samples that replace it.
    samples : tuple of str
        The samples or groups that it changes. By default, all but collision data.
    templates_only : bool
        Whether it also spares simulated events that stand as data.
    """

    up: ExpressionText | None = None
    down: ExpressionText | None = None
    jet_scale: float | None = pydantic.Field(default=None, gt=0, lt=1)
    jet_resolution: float | None = pydantic.Field(default=None, gt=0, lt=1)
    rate: float | None = pydantic.Field(default=None, gt=0, le=1)
    masses: bool | dict[str, pydantic.FiniteFloat] = False
    scale_factor: float | None = pydantic.Field(default=None, gt=1, le=100)
    alternatives: dict[str, Alternatives] = pydantic.Field(default_factory=dict)
    samples: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)
    templates_only: bool = False

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Systematic:
        kinds = ("jet_scale", "jet_resolution", "rate", "masses", "scale_factor", "alternatives")
        if bool(self.expressions) + sum(bool(getattr(self, kind)) for kind in kinds) != 1:
            raise ValueError(f"give exactly one of: up and down, {', '.join(kinds)}")
        if self.alternatives and self.samples:
            raise ValueError("the keys of alternatives already name the samples. Drop 'samples'")
        return self

    @property
    def regenerates(self) -> bool:
        """Whether it changes the generator's settings."""
        return bool(self.masses or self.scale_factor)

    def settings(self, nominal: dict[str, Any], sign: int) -> dict[str, Any]:
        """A generator's settings at `sign` standard deviations.

        The reconstruction keeps the config's masses, as it would for data.
        """
        shifts, masses = self.masses if isinstance(self.masses, dict) else {}, nominal["masses"]
        return nominal | {
            "masses": masses | {key: masses.get(key, 0) + sign * x for key, x in shifts.items()},
            "scale_factor": nominal["scale_factor"] * (self.scale_factor or 1) ** sign,
        }

    @property
    def expressions(self) -> dict[str, str]:
        """The weight of each side that has one."""
        return {side: text for side, text in (("up", self.up), ("down", self.down)) if text}


class Weights(Table):
    """The ``[weights]`` table. Collision data gets none of it.

    Attributes
    ----------
    nominal : str
        An expression for the event weight. By default, the file's own generator weight.
    luminosity : float
        In 1/fb. Samples with a cross-section are scaled to it, and figures state it.
    detector_errors : bool
        Whether smeared templates are varied within the errors of the detector model.
    """

    nominal: ExpressionText | None = None
    luminosity: float | None = pydantic.Field(default=None, gt=0, le=1e12)
    detector_errors: bool = True
    variations: dict[str, Systematic] = pydantic.Field(default_factory=dict, max_length=500)

    @pydantic.field_validator("variations")
    @classmethod
    def _plain_names(cls, variations: dict[str, Systematic]) -> dict[str, Systematic]:
        check_names(variations, "variation")
        return variations

    @property
    def concern_data(self) -> bool:
        """Whether it makes a difference if a data sample is of collisions or is simulated."""
        varies = not all(variation.templates_only for variation in self.variations.values())
        return bool(self.nominal or self.luminosity or varies)
