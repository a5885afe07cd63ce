"""The mass of a W or Z that a tree leaves free, as in H -> W W*."""

from __future__ import annotations

import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import Floats
from cascadespin.model._helicity.spin import squared
from cascadespin.model._helicity.split import Split
from cascadespin.model._particles import W_MASS, W_WIDTH, Z_MASS, Z_WIDTH, Particle
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import Decay
from cascadespin.model.vertices import phase_space

_POLES = {23: (Z_MASS, Z_WIDTH), 24: (W_MASS, W_WIDTH)}
_CELLS = 2000


def mass_distribution(model: Dynamics, decay: Decay, kind: Particle) -> Floats:
    """The cumulative distribution of the mass of `kind` in `decay`, on even steps over its range.

    The density is m^2 Gamma(decay) Gamma(own decay) / ((m^2 - M^2)^2 + M^2 Gamma^2), where the
    two rates are those of a particle of mass m.
    """
    own = model.process.decay_of(kind)
    steps = [decay, own] if own and kind.flavours[0] in _POLES else []
    others = [k for step in steps for k in (step.parent, *step.daughters) if k.name != kind.name]
    known = {other.name: model.mass(other) for other in others}
    is_plain = all(not step.others and step.vertex is not phase_space for step in steps)
    if not (own and steps and is_plain) or len(others) != 4 or None in known.values():
        raise ConfigError(
            f"{model.process.name}: events cannot be generated without the mass of {kind.species}. "
            f"Give it in [masses], or in the hypothesis as masses = {{ {kind.species} = ... }}."
        )
    low = known[own.first.name] + known[own.second.name]
    high = known[decay.parent.name] - known[others[1].name]
    mass = low + (high - low) * (np.arange(_CELLS) + 0.5) / _CELLS
    pole, width = _POLES[kind.flavours[0]]
    density = mass**2 / ((mass**2 - pole**2) ** 2 + (pole * width) ** 2)
    for step in steps:
        parent, *daughters = (
            np.atleast_1d(known.get(each.name, mass)) for each in (step.parent, *step.daughters)
        )
        split = Split.in_two(parent, daughters)
        rate = squared(step.amplitudes(split, model.chirality(step)))
        density = density * rate.sum(axis=(0, 1, 2)) * split.pz[0] / parent**2
    return np.asarray(np.append(0, density.cumsum()) / density.sum())
