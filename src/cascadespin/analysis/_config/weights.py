"""The ``[weights]`` table: event weights, their normalisation, and systematic variations."""

from __future__ import annotations

from typing import Annotated, Any

import pydantic

from cascadespin._expressions import Expression, ExpressionText
from cascadespin._tables import Table
from cascadespin.analysis._config.samples import check_names


class Alternatives(Table):
    """The samples that stand for one sample at plus and minus one standard deviation."""

    up: str | None = None
    down: str | None = None


_Names = Annotated[tuple[str, ...], pydantic.Field(max_length=2)]
_Formulas = Annotated[tuple[ExpressionText, ...], pydantic.Field(max_length=2)]


class Shifted(Table):
    """The branches that hold a variation, each as ``[up, down]`` or as ``[up]``.

    Those of objects hold each one's shifted pT. The missing pT is given as `met_pt` and `met_phi`,
    or as `met_px` and `met_py`, which may be expressions. Without it, it follows the objects.
    """

    jets: _Names = ()
    bjets: _Names = ()
    taus: _Names = ()
    electrons: _Names = ()
    muons: _Names = ()
    leptons: _Names = ()
    photons: _Names = ()
    met_pt: _Formulas = ()
    met_phi: _Formulas = ()
    met_px: _Formulas = ()
    met_py: _Formulas = ()

    @pydantic.model_validator(mode="after")
    def _whole(self) -> Shifted:
        if len({len(names) for _, names in self if names}) != 1:
            raise ValueError("give each key as [up, down], or each as [up]")
        met = {key for key, names in self if names and key.startswith("met_")}
        if met not in (set(), {"met_pt", "met_phi"}, {"met_px", "met_py"}):
            raise ValueError("give either met_pt and met_phi, or met_px and met_py")
        return self

    @property
    def sides(self) -> dict[str, dict[str, str]]:
        """For each side that is given, its branch of each key."""
        sides = enumerate(("up", "down"))
        found = {side: {key: names[n] for key, names in self if names[n:]} for n, side in sides}
        return {side: branches for side, branches in found.items() if branches}

    @property
    def names(self) -> list[str]:
        """All the branches that it reads."""
        texts = [(key.startswith("met_"), text) for key, names in self for text in names]
        return [n for is_met, text in texts for n in (Expression(text).names if is_met else [text])]


_Error = Annotated[float | None, pydantic.Field(gt=0, lt=1)]
_SCALED = ("jet", "tau", "lepton", "electron", "muon", "photon")


class Systematic(Table):
    """One systematic variation. It is of exactly one of these kinds.

    Attributes
    ----------
    up, down : str
        Expressions that replace the nominal weight. The reconstruction is reused.
    jet_scale, tau_scale, lepton_scale, electron_scale, muon_scale, photon_scale : float
        The relative error of these objects' momenta. Each side is reconstructed again.
    branches : Shifted
        Shifted momenta that the files store.
    jet_resolution : float
        A further relative Gaussian smearing of each jet. It has only an ``up`` side.
    rate : float
        The relative error of the normalisation.
    masses : bool or mapping
        Shifts in GeV with which generated samples are made again. True stands for one variation
        ``NAME_ENTRY`` for each mass that has an error.
    scale_factor : float
        Generated samples are made again with the factorisation scale multiplied and divided by it.
    alternatives : mapping
        By sample, the separately simulated samples that replace it.
    decay_modes : tuple of int
        The taus that `tau_scale` changes. By default, all.
    samples : tuple of str
        The samples or groups that it changes. By default, all but collision data.
    templates_only : bool
        Whether it also spares simulated events that stand as data.
    """

    up: ExpressionText | None = None
    down: ExpressionText | None = None
    jet_scale: _Error = None
    tau_scale: _Error = None
    lepton_scale: _Error = None
    electron_scale: _Error = None
    muon_scale: _Error = None
    photon_scale: _Error = None
    decay_modes: tuple[int, ...] = ()
    branches: Shifted | None = None
    jet_resolution: _Error = None
    rate: float | None = pydantic.Field(default=None, gt=0, le=1)
    masses: bool | dict[str, pydantic.FiniteFloat] = False
    scale_factor: float | None = pydantic.Field(default=None, gt=1, le=100)
    alternatives: dict[str, Alternatives] = pydantic.Field(default_factory=dict)
    samples: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)
    templates_only: bool = False

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Systematic:
        kinds = [f"{kind}_scale" for kind in _SCALED]
        kinds += ["jet_resolution", "branches", "rate", "masses", "scale_factor", "alternatives"]
        if bool(self.expressions) + sum(bool(getattr(self, kind)) for kind in kinds) != 1:
            raise ValueError(f"give exactly one of: up and down, {', '.join(kinds)}")
        if self.decay_modes and not self.tau_scale:
            raise ValueError("decay_modes belongs to tau_scale")
        if self.alternatives and self.samples:
            raise ValueError("the keys of alternatives already name the samples. Drop 'samples'")
        return self

    @property
    def scales(self) -> dict[str, float]:
        """The error of the scale that it varies, if any, under the source of those objects."""
        return {f"{kind}s": error for kind in _SCALED if (error := getattr(self, f"{kind}_scale"))}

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
