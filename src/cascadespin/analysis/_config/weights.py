"""The ``[weights]`` table: event weights, their normalisation, and systematic variations."""

from __future__ import annotations

import pydantic

from cascadespin._expressions import ExpressionText
from cascadespin._tables import Table
from cascadespin.analysis._config.samples import check_names


class Alternatives(Table):
    """The samples that stand for one sample at plus and minus one standard deviation."""

    up: str
    down: str | None = None


class Systematic(Table):
    """One systematic variation. It is of exactly one of these five kinds.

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
    alternatives : mapping
        By sample, the separately simulated samples that replace it.
    samples : tuple of str
        The samples or groups that it changes. By default, all but collision data.
    """

    up: ExpressionText | None = None
    down: ExpressionText | None = None
    jet_scale: float | None = pydantic.Field(default=None, gt=0, lt=1)
    jet_resolution: float | None = pydantic.Field(default=None, gt=0, lt=1)
    rate: float | None = pydantic.Field(default=None, gt=0, le=1)
    alternatives: dict[str, Alternatives] = pydantic.Field(default_factory=dict)
    samples: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Systematic:
        kinds = (self.up or self.down, self.jet_scale, self.jet_resolution, self.rate)
        if sum(map(bool, (*kinds, self.alternatives))) != 1:
            raise ValueError(
                "give exactly one of: up and down, jet_scale, jet_resolution, rate, alternatives"
            )
        if self.alternatives and self.samples:
            raise ValueError("the keys of alternatives already name the samples. Drop 'samples'")
        return self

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
        In 1/fb. Samples with a cross-section are scaled to it.
    """

    nominal: ExpressionText | None = None
    luminosity: float | None = pydantic.Field(default=None, gt=0, le=1e12)
    variations: dict[str, Systematic] = pydantic.Field(default_factory=dict, max_length=500)

    @pydantic.field_validator("variations")
    @classmethod
    def _plain_names(cls, variations: dict[str, Systematic]) -> dict[str, Systematic]:
        check_names(variations, "variation")
        return variations
