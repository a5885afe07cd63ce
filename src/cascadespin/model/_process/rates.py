"""The amplitudes of a decay under a process's settings, and the spectrum of an off-shell W or Z."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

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
_CELLS, _JOINT_CELLS = 2000, 120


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
    dual = replace(decay, vertex=vertices.dual)
    key = "odd share", decay, *_inputs(model, decay)
    if key not in model.kept:
        cells = _cells(model, decay)
        model.kept[key] = [
            cells.shape @ rate(d.amplitudes(cells.split, 0), cells.split) for d in (decay, dual)
        ]
    even, odd = model.kept[key]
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


class Cells(NamedTuple):
    """A decay on a grid of its daughters' masses.

    `shape` is the weight that their line shapes give each cell. `sizes` are the cells' extents in
    GeV, with the shape (daughters, cells).
    """

    split: Split
    shape: Floats
    sizes: Floats


def _inputs(model: Dynamics, decay: Decay) -> list[Any]:
    """All masses, widths and decays on which `_cells` depend."""
    own = [step for step in map(model.process.decay_of, decay.daughters) if step]
    kinds = [kind for step in (decay, *own) for kind in (step.parent, *step.daughters)]
    return [*own, *map(model.chirality, own), *map(model.mass, kinds), *map(model.width, kinds)]


def _cells(model: Dynamics, decay: Decay) -> Cells:
    """One cell if all masses are known, and else a grid over that of the off-shell W or Z.

    If its sister is a W or Z with a width, both vary, and the off-shell one is the lighter.
    """
    parent, free = model.mass(decay.parent), [k for k in decay.daughters if model.mass(k) is None]
    if parent is not None and not free:
        poles = np.array([[model.mass(kind)] for kind in decay.daughters])
        return Cells(Split.in_two(np.array([parent]), list(poles)), np.ones(1), 0 * poles)
    if not has_spectrum(model, decay):
        raise missing_mass(model, [*free, decay.parent][0])
    (sister,) = (kind for kind in decay.daughters if kind not in free)
    pole, width, low = model.mass(sister), model.width(sister), model.least_mass(free[0])
    if width and sister.pdg_id in _POLES and model.process.decay_of(sister):
        peak = pole + width / 2 * np.tan(np.linspace(-1.5, 1.5, _JOINT_CELLS))
        # A match does not look further from the pole, where 0.4% of H -> W W* lie.
        ends = max(low, 0.55 * pole), parent - low
        edges = np.union1d(np.linspace(*ends, _JOINT_CELLS), peak.clip(*ends))
        heavy, step = np.repeat(
            [(edges[1:] + edges[:-1]) / 2, np.diff(edges)], _JOINT_CELLS, axis=1
        )
        count, high = _JOINT_CELLS, np.minimum(heavy, parent - heavy)
        shape = step * _line_shape(model, sister, heavy, pole, width)
    else:
        heavy, step, count = np.full(_CELLS, pole), np.zeros(_CELLS), _CELLS
        high, shape = parent - heavy, np.ones(1)
    size = (high - low) / count
    light = low + size * (np.arange(len(heavy)) % count + 0.5)
    shape = shape * size * _line_shape(model, free[0], light, *_POLES[free[0].flavours[0]])
    order = slice(None, None, 1 if decay.first == sister else -1)
    split = Split.in_two(np.array([parent]), [heavy, light][order])
    return Cells(split, shape / shape.sum(), np.array([step, size][order]))


def _line_shape(model: Dynamics, kind: Particle, mass: Floats, pole: float, width: float) -> Floats:
    """m^2 Gamma(m) / ((m^2 - M^2)^2 + M^2 Gamma^2), with the rate of its own decay at m."""
    own = model.process.decay_of(kind)
    assert own
    split = Split.in_two(mass, [np.array([model.least_mass(each)]) for each in own.daughters])
    running = np.nan_to_num(rate(amplitudes(model, own, split)[0], split))
    return np.asarray(mass**2 * running / ((mass**2 - pole**2) ** 2 + (pole * width) ** 2))


def missing_mass(model: Dynamics, kind: Particle) -> ConfigError:
    """The refusal of a free mass whose distribution is not known."""
    return ConfigError(
        f"{model.process.name}: this needs the mass of {kind.species}. Give it in [masses], or in "
        f"the hypothesis as masses = {{ {kind.species} = ... }}."
    )


def spectrum(model: Dynamics, decay: Decay) -> tuple[Cells, Floats]:
    """The cells of a decay such as H -> Z Z*, and the part of its rate that each has."""
    key = "spectrum", decay, model.chirality(decay), model.cp_phase(decay), *_inputs(model, decay)
    if key not in model.kept:
        cells = _cells(model, decay)
        model.kept[key] = (
            cells,
            cells.shape * rate(amplitudes(model, decay, cells.split)[0], cells.split),
        )
    return cast("tuple[Cells, Floats]", model.kept[key])
