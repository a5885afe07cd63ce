"""An entry of ``[hypotheses]``, as the user writes it."""

from __future__ import annotations

from fractions import Fraction
from typing import Annotated, Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin._taus import MODES
from cascadespin.model import vertices
from cascadespin.model._process.dynamics import Chirality, GeV, Number, Positive
from cascadespin.model._production.channels import PRODUCTIONS

VERTICES = {vertex.__name__: vertex for vertex in (*vertices.SPINS, vertices.phase_space)}


def _fraction(value: Any) -> Any:
    try:
        return float(Fraction(value)) if isinstance(value, str) else value
    except (ValueError, ZeroDivisionError):
        raise ValueError("give a number, or a fraction such as '1/2'") from None


def _among(*allowed: Any) -> pydantic.AfterValidator:
    def check(value: Any) -> Any:
        if value not in allowed:
            raise ValueError(f"choose from {', '.join(map(repr, allowed))}")
        return value

    return pydantic.AfterValidator(check)


Rational = Annotated[Number, pydantic.BeforeValidator(_fraction)]
PdgId = Annotated[int, pydantic.Field(gt=0, lt=10**9)]


class MediatorTable(Table):
    """The particle through which a three-body decay goes: its spin, and its mass in GeV."""

    spin: Annotated[Rational, _among(0, 0.5, 1)] | None = None
    mass: Positive | None = None


class HypothesisTable(Table):
    """Spins on a decay tree. Keys are entries of ``[masses]``, or particles.

    Attributes
    ----------
    spins : mapping
        0, 0.5 or 1, or 2 for a resonance. Standard Model particles need none.
    chirality : mapping
        That of the quark or lepton in a particle's decay: ``"left"``, ``"right"``, or
        (R^2 - L^2) / (R^2 + L^2).
    cp_phase : mapping
        In degrees, for a scalar that decays to two fermions by cos(phi) + i gamma_5 sin(phi). For
        two vectors, sin(phi)^2 is the CP-odd vertex's share of the rate.
    correlation : float, optional
        Scales the spin correlation between two chains in the weights: 0 is none, and 1 all.
    tau_modes : sequence of {"pi", "rho", "a1", "4pi"}, optional
        The decays of hadronic taus. The default is all, at their branching ratios.
    production : {"qcd", "drell-yan", "gluons", "quarks", "unpolarised"}, optional
    colours : mapping
        ``"singlet"``, ``"triplet"`` or ``"octet"``.
    charges : mapping
        In units of the proton's.
    self_conjugate : mapping
        False for a neutral particle that is not its own antiparticle.
    vertices : mapping
        The name of the vertex of a particle's decay, or ``"phase_space"``.
    mediators : mapping
        The ``spin`` and ``mass`` of the mediator of a particle's three-body decay.
    masses, widths : mapping
        In GeV, where they are not those of ``[masses]``.
    pdg_ids : mapping
        For the files that are generated. Two ids are the electron and muon flavours.
    settings : mapping
        The generator's other settings, such as ``energy``.
    """

    spins: dict[str, Annotated[Rational, _among(0, 0.5, 1, 2)]]
    chirality: dict[str, Chirality] = pydantic.Field(default_factory=dict)
    cp_phase: dict[str, Number] = pydantic.Field(default_factory=dict)
    correlation: Number | None = None
    tau_modes: tuple[Annotated[str, _among(*MODES)], ...] | None = pydantic.Field(
        None, min_length=1
    )
    production: Annotated[str, _among(*PRODUCTIONS)] | None = None
    colours: dict[str, Literal["singlet", "triplet", "octet"]] = pydantic.Field(
        default_factory=dict
    )
    charges: dict[str, Rational] = pydantic.Field(default_factory=dict)
    self_conjugate: dict[str, bool] = pydantic.Field(default_factory=dict)
    vertices: dict[str, Annotated[str, _among(*VERTICES)]] = pydantic.Field(default_factory=dict)
    mediators: dict[str, MediatorTable] = pydantic.Field(default_factory=dict)
    masses: dict[str, GeV] = pydantic.Field(default_factory=dict)
    widths: dict[str, GeV] = pydantic.Field(default_factory=dict)
    pdg_ids: dict[str, PdgId | tuple[PdgId, PdgId]] = pydantic.Field(default_factory=dict)
    settings: dict[str, Any] = pydantic.Field(default_factory=dict)
