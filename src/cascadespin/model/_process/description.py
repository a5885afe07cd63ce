"""Every choice of a hypothesis, in words."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from cascadespin.model._particles import Particle
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import Decay, TauDecay
from cascadespin.model.vertices import Mediator

_COLOURS = {1: "singlet", 3: "triplet", 8: "octet"}
_SPINS = {0: "scalar", 0.5: "fermion", 1: "vector"}
_HANDS = {-1.0: "left-handed", 1.0: "right-handed"}


def describe(model: Dynamics, production: str) -> Iterator[str]:
    """Lines on the production, on each particle and on each decay. ``~`` marks an antiparticle."""
    process, settings = model.process, model.settings
    names = {21: "g", 11: "e-", -11: "e+"}
    partons = dict.fromkeys(
        " ".join(names.get(each, "q" if each > 0 else "~q") for each in channel.partons[0])
        for channel in process.channels
        if not channel.conjugate
    )
    pair = " ".join(map(_signed, process.pair))
    reaction = f"{' or '.join(partons)} -> {pair}"
    yield f"production: {production}, {reaction} at {settings['energy']:g} GeV"
    couplings = [key for key in process.couplings if key != "energy"]
    if process.pair[0].pdg_id == 23:  # its couplings are known
        couplings = [key for key in couplings if settings[key] is not None]
    if couplings:
        yield "  with " + ", ".join(f"{key} = {settings[key]}" for key in couplings)
    if not process.has_rate(settings):
        yield "  It has no cross-section, as the hypothesis gives no coupling for it."
    for kind in process.pair:
        if not process.decay_of(kind):
            yield f"  {kind.name} is not in the tree, and is not decayed."
    for kind in {kind.species: kind for kind in process.particles() if not kind.source}.values():
        yield _particle(kind, model.mass(kind), model.width(kind))
    for decay in process.decays:
        phase = f", CP phase {model.cp_phase(decay):g} degrees" if model.cp_phase(decay) else ""
        yield _decay(decay, settings["chirality"].get(decay.parent.name)) + phase
    if model.correlation != 1:
        yield f"the chains have {model.correlation:g} times their spin correlation"


def _signed(kind: Particle) -> str:
    return ("~" if kind.sign < 0 and not kind.self_conjugate else "") + kind.name


def _particle(kind: Particle, mass: float | None, width: float) -> str:
    ids = " or ".join(map(str, dict.fromkeys(kind.flavours)))
    facts = [
        f"spin {Fraction(kind.spin)}",
        "free mass" if mass is None else f"{mass:g} GeV",
        *([f"width {width:g} GeV"] if width else []),
        f"charge {Fraction(kind.charge).limit_denominator(3)}",
        f"colour {_COLOURS[abs(kind.colour)]}",
        *(["its own antiparticle"] if kind.self_conjugate else []),
        "of the Standard Model" if kind.is_standard else f"id {ids}",
    ]
    return f"{kind.species}: {', '.join(facts)}"


def _decay(decay: Decay, chirality: float | None) -> str:
    vertex = decay.vertex
    if isinstance(vertex, Mediator):
        how = f"through a {_SPINS[vertex.spin]} of {vertex.mass:g} GeV"
    elif isinstance(vertex, TauDecay):
        modes = [*vertex.mesons, "leptons"] if vertex.has_leptons else vertex.mesons
        how = f"to {', '.join(modes)} at their branching ratios"
    else:
        how = "by phase space" if vertex.__name__ == "phase_space" else f"{vertex.__name__} vertex"
    if chirality is not None:
        how += f", {decay.first.name} {_HANDS.get(chirality, f'of chirality {chirality:.3g}')}"
    return f"{decay.parent.name} -> {' '.join(map(_signed, decay.daughters))}: {how}"
