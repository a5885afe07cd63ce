"""How a user asks for an observable."""

from __future__ import annotations

import itertools
from typing import Annotated, Self

import pydantic

from cascadespin.errors import suggest
from cascadespin.observables._kinds import KINDS
from cascadespin.observables._kinds.base import Request

_Positive = Annotated[float, pydantic.Field(gt=0, lt=1e30)]


class ObservableSpec(Request):
    """An entry of ``[observables]``: a new observable, or changes to the axis of a default.

    Attributes
    ----------
    kind, particles
        ===================  ===================================================================
        ``helicity``         cosine of the helicity angle of one daughter
        ``production``       cosine of the first particle's polar angle, in the frame of the two;
                             in the lab if there is only one
        ``opening``          cosine of the angle between one particle of each chain
        ``angle``            cosine between two particles, in the rest frame of a third
        ``spin``             direction cosine of one particle along `axis`
        ``azimuth``          angle about the first particle, between the planes of the other two
        ``triple_product``   of the same three directions
        ``collins_soper``    cosine of a daughter's polar angle in the Collins-Soper frame
        ``phi_cp``           angle between the decay planes of two hadronic taus, from 0 to 2 pi
        ``delta_phi``        difference of two particles' azimuths in the lab, from 0 to pi
        ``mass``, ``pt``     of the sum of the particles
        ``rapidity``         of that sum, without its sign
        ``other_pt``         pT of the hardest object of `collection` that is left unassigned
        ``transverse_mass``  of the particles' visible part and the missing pT
        ``mt2``              of the visible parts of two particles and the missing pT
        ``collinear_mass``   of two taus
        ===================  ===================================================================
    frame : "lab" or "mother"
        Where the parent's line of flight is taken for a helicity angle. The default is the lab.
    charge : 1 or -1
        Keep a helicity angle only for a lepton of this charge.
    signed : bool
        Multiply a helicity or Collins-Soper cosine by the lepton's charge.
    axis : "k", "r" or "n"
    collection : "leptons", "taus", "photons" or "jets"
    invisible_mass : float
        The test mass of a transverse mass or of MT2, in GeV.
    momenta : "measured" or "maos"
        In place of the solution's momenta, take the measured objects alone, or those together
        with the MAOS estimate of the invisible particles.
    expression : str
        In place of a `kind`, a formula of other observables, such as ``"cos_k_lp * cos_k_lm"``.
    bins, range
        A regular binning, in GeV or radians.
    edges : sequence of float
        In their place, the edges of bins of any widths.
    calibration : sequence of pairs
        Values of an event's mean, each with the true value that it stands for, from
        `calibrate_mean`. The means and their spreads are corrected with them.
    label : str
        The axis label, in which ``$...$`` is mathematics.
    """

    kind: str | None = None
    expression: str | None = None
    bins: int | None = pydantic.Field(default=None, ge=1, le=1000)
    range: tuple[pydantic.FiniteFloat, pydantic.FiniteFloat] | None = None
    edges: tuple[pydantic.FiniteFloat, ...] | None = pydantic.Field(
        None, min_length=2, max_length=1001
    )
    calibration: tuple[tuple[_Positive, _Positive], ...] | None = pydantic.Field(
        None, min_length=1, max_length=1000
    )
    label: str | None = pydantic.Field(default=None, max_length=200)

    @pydantic.field_validator("kind")
    @classmethod
    def _known_kind(cls, kind: str | None) -> str | None:
        if kind is not None and kind not in KINDS:
            raise ValueError(f"no such kind. {suggest(kind, KINDS)}")
        return kind

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.range and not self.range[0] < self.range[1]:
            raise ValueError("the range is empty. Give the lower edge first")
        if self.edges and (self.bins or self.range):
            raise ValueError("'edges' take the place of 'bins' and 'range'. Keep one or the other")
        if self.edges and any(low >= high for low, high in itertools.pairwise(self.edges)):
            raise ValueError("the edges do not rise. Give each once, from the lowest up")
        steps = itertools.pairwise(self.calibration or ())
        if not all(a[0] < b[0] and a[1] < b[1] for a, b in steps):
            raise ValueError("the calibration does not rise. Give its pairs from the lowest up")
        keys = self.model_dump(include=set(Request.model_fields), exclude_defaults=True)
        given = [key for key in keys if key != "particles"]
        if self.expression is not None and (self.kind or keys):
            raise ValueError(
                f"an 'expression' has no {next(iter(keys), 'kind')!r}. Drop one of them"
            )
        if self.kind is None:
            if keys:
                raise ValueError(
                    "only bins, range and label change a default, or edges. Add a 'kind'"
                )
            return self
        kind = KINDS[self.kind]
        fewest, most = kind.particles
        if not fewest <= len(self.particles) <= most:
            bound = "" if fewest == most else "at least " if most > 2 else f"{most} or "
            raise ValueError(f"the kind {self.kind!r} takes {bound}{fewest} in 'particles'")
        if len(set(self.particles)) < len(self.particles):
            raise ValueError("a particle is named twice. Name each once")
        if foreign := [key for key in given if key not in (*kind.options, "momenta")]:
            raise ValueError(f"{foreign[0]!r} has no meaning for the kind {self.kind!r}. Drop it")
        if missing := set(kind.required) - set(given):
            raise ValueError(f"the kind {self.kind!r} needs the key {missing.pop()!r}. Add it")
        if self.charge and self.signed:
            raise ValueError("'charge' and 'signed' exclude each other. Keep one")
        return self
