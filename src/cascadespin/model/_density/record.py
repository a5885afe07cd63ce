"""What a file states of its beams and its masses, set against a hypothesis."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cascadespin import kinematics
from cascadespin.errors import ConfigError
from cascadespin.events import Beams
from cascadespin.kinematics import P4
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import walk
from cascadespin.model._production.channels import ELECTRONS

_SAME_ENERGY = 0.002
_SAME_MASS = 0.05
_FEWEST = 5  # events from which a mass is judged


def at_beams(
    model: Dynamics, beams: Beams | None, *, is_source: bool = False, energy: float | None = None
) -> Dynamics:
    """`model` at the energy of the `beams`, or else at `energy`, unless it has one of its own.

    The hypothesis that was simulated cannot have another energy than the file.
    """
    name, has_protons = model.process.name, model.process.channels[0].partons != ELECTRONS
    if beams:
        energy, is_even = beams.sqrt_s, np.isclose(*beams.energies, rtol=_SAME_ENERGY)
        if sorted(beams.ids) != ([2212, 2212] if has_protons else [-11, 11]):
            made = "protons" if has_protons else "electrons and positrons"
            raise ConfigError(
                f"{name} is made from {made}, but the file's beams have the ids {beams.ids}. "
                "Only pp and e+e- can be reweighted; for e+e-, give the tree a total_momentum."
            )
        if has_protons and not is_even:
            raise ConfigError(
                f"{name} has beams of equal energy, but the file's have {beams.energies} GeV. "
                "Simulate each hypothesis."
            )
    if not energy or np.isclose(energy, model.settings["energy"], rtol=_SAME_ENERGY):
        return model
    if has_protons and "energy" not in model.changes:
        return model.changed({"energy": energy})
    if beams and is_source:
        key = "run.energy or the setting energy" if has_protons else "topology.total_momentum"
        raise ConfigError(
            f"{name} is at {model.settings['energy']:g} GeV, but the file's beams collide at "
            f"{energy:g} GeV. Correct {key}."
        )
    return model


def check_masses(model: Dynamics, p4: Mapping[str, P4]) -> None:
    """Refuse a hypothesis if, in nine events of ten, a particle is far off on the same side."""
    nodes = walk(model.roots)
    # What escapes from a tau has a mass if there are two neutrinos, and the seen masses are given.
    unchecked = {each.name for n in nodes if n.kind.pdg_id == 15 for each in n.daughters}
    unchecked |= {node.name for node in nodes if node.kind.source and not node.decay}
    unchecked |= {node.name for node in model.roots if model.is_virtual(node.kind)}
    for node in nodes:
        pole, p = model.mass(node.kind), p4.get(node.name)
        if pole is None or p is None or len(p.E) < _FEWEST or node.name in unchecked:
            continue
        mass = kinematics.mass(p)
        # Single precision leaves a mass uncertain by a thousandth of the energy.
        reach = _SAME_MASS * pole + 2 * model.width(node.kind) + 2e-3 * p.E
        if max(np.mean(mass > pole + reach), np.mean(mass < pole - reach)) > 0.9:
            raise ConfigError(
                f"{node.kind.species} has {pole:g} GeV in {model.process.name}, but "
                f"{np.nanmedian(mass):.4g} GeV in the decay record. Reweighting cannot change a "
                f"mass. Set masses.{node.kind.species} to that of the simulation."
            )
