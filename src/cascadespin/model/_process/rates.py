"""The amplitudes of a decay under a process's settings, and the spectrum of an off-shell W or Z."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import Floats
from cascadespin.model import vertices
from cascadespin.model._helicity.spin import mirror, squared
from cascadespin.model._helicity.split import Split
from cascadespin.model._helicity.wavefunctions import Leg, Tensor, chiral
from cascadespin.model._particles import W_MASS, W_WIDTH, Z_MASS, Z_WIDTH, Particle
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import Decay

_POLES = {23: (Z_MASS, Z_WIDTH), 24: (W_MASS, W_WIDTH)}
_CELLS = 2000


def amplitudes(model: Dynamics, decay: Decay, split: Split, places: Sequence[int] = ()) -> Tensor:
    """Those of `Decay.amplitudes`, and of the conjugate decay: shape (2, parent, *daughters, n).

    With a CP phase phi they are cos(phi) A_even + sin(phi) A_odd. The conjugate decay is the
    mirror image of the decay with the opposite phase.
    """
    chirality, phase = model.chirality(decay), np.radians(model.cp_phase(decay))
    usual = conjugate = decay.amplitudes(split, chirality, places)
    if phase:
        odd = np.sin(phase) * _odd(model, decay, split, places)
        usual, conjugate = np.cos(phase) * usual + odd, np.cos(phase) * usual - odd
    return np.array([usual, mirror(conjugate, 1 + len(decay.daughters))])


def rate(amplitudes: Tensor, split: Split) -> Floats:
    """The width of a two-body decay, up to a constant: the sum of |A|^2, times p / M^2."""
    return np.asarray(squared(amplitudes).sum(axis=(0, 1, 2)) * split.pz[0] / split.mass**2)


def _odd(model: Dynamics, decay: Decay, split: Split, places: Sequence[int]) -> Tensor:
    """A_odd: i gamma_5 for fermions, and for vectors the dual vertex with the same total rate."""
    if decay.vertex is vertices.yukawa:
        return replace(decay, vertex=_with_i_gamma_5).amplitudes(
            split, model.chirality(decay), places
        )
    dual, (grid, shape) = replace(decay, vertex=vertices.dual), _spectrum(model, decay)
    even, odd = (shape @ rate(each.amplitudes(grid, 0), grid) for each in (decay, dual))
    return np.asarray(np.sqrt(even / odd) * dual.amplitudes(split, 0, places))


def _with_i_gamma_5(parent: Leg, first: Leg, second: Leg, chirality: float) -> Tensor:
    turned = replace(second, wave=chiral(-1j, 1j, second.wave))
    return vertices.yukawa(parent, first, turned, chirality)


def has_spectrum(model: Dynamics, decay: Decay) -> bool:
    """Whether one of two daughters is a W or Z of free mass, and all other masses are known."""
    free = [kind for kind in decay.daughters if model.mass(kind) is None]
    own = model.process.decay_of(free[0]) if len(free) == 1 else None
    return bool(
        own
        and free[0].flavours[0] in _POLES
        and None not in map(model.mass, (decay.parent, *own.daughters))
        and all(not d.others and d.vertex is not vertices.phase_space for d in (decay, own))
    )


def _spectrum(model: Dynamics, decay: Decay) -> tuple[Split, Floats]:
    """A decay on even steps over the range of its free mass, and that particle's line shape.

    This is m^2 Gamma(m) / ((m^2 - M^2)^2 + M^2 Gamma^2), where Gamma(m) is the rate of its own
    decay. Without a free mass there is one step.
    """

    def at(step: Decay, mass: Floats) -> Split:
        poles = map(model.mass, (step.parent, *step.daughters))
        parent, *light = (mass if pole is None else np.array([pole]) for pole in poles)
        return Split.in_two(parent, light)

    free = [kind for kind in (decay.parent, *decay.daughters) if model.mass(kind) is None]
    if not free:
        return at(decay, np.ones(1)), np.ones(1)
    if not (has_spectrum(model, decay) and (own := model.process.decay_of(free[0]))):
        raise missing_mass(model, free[0])
    room = model.mass(decay.parent) - sum(map(model.least_mass, decay.daughters))
    mass = model.least_mass(free[0]) + room * (np.arange(_CELLS) + 0.5) / _CELLS
    (pole, width), split = _POLES[free[0].flavours[0]], at(own, mass)
    shape = mass**2 / ((mass**2 - pole**2) ** 2 + (pole * width) ** 2)
    return at(decay, mass), shape * rate(amplitudes(model, own, split)[0], split)


def missing_mass(model: Dynamics, kind: Particle) -> ConfigError:
    """The refusal of a free mass whose distribution is not known."""
    return ConfigError(
        f"{model.process.name}: this needs the mass of {kind.species}. Give it in [masses], or in "
        f"the hypothesis as masses = {{ {kind.species} = ... }}."
    )


def mass_density(model: Dynamics, decay: Decay) -> Floats:
    """The density of a daughter's free mass, as in H -> Z Z*, on even steps over its range.

    It is the daughter's line shape times the rate of `decay`.
    """
    split, shape = _spectrum(model, decay)
    density = shape * rate(amplitudes(model, decay, split)[0], split)
    return np.asarray(density / density.mean())
