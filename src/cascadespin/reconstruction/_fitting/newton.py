"""The compiled engine: the Levenberg-Marquardt method, for many fits side by side.

A step solves ``(H + damping * (1 + chi2) * G) step = -gradient``. H is the Hessian, and the
diagonal G measures a step against the invisible particles' energies. The damping falls after a step
that gains what it promised, and rises after one that does not (Nocedal and Wright, Numerical
Optimization, section 10.3).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._inputs.measured import Measured, Tables, Take
from cascadespin.reconstruction._kernels import WIDTH, Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import load, new_blocks
from cascadespin.reconstruction._mathematics.algebra import Cholesky, dot
from cascadespin.reconstruction._mathematics.chi2 import Chi2, Coordinates
from cascadespin.topology import Topology

# What became of a fit.
CONVERGED, HOPELESS, UNFINISHED, INVALID = range(4)

# A fit's state is these four numbers, then its parameters and its next step.
_CHI2, _EDM, _DAMPING, _LENGTH, _THETA = range(5)

# Enough fits in flight to fill the vector units, and few enough to stay in the processor's cache.
_IN_FLIGHT = 128


class Stage(NamedTuple):
    """One run of the minimiser.

    It ends when the estimated distance to the minimum (edm) is below `tolerance`. A fit is given up
    when `optimism` times its edm would not bring it down to the best of its rivals.
    """

    exact: bool
    damping: float
    tolerance: float
    iterations: int
    optimism: float


# Far from a minimum the exact Hessian misleads, and near one the Gauss-Newton Hessian is slow.
STAGES = (Stage(False, 1.0, 1e-3, 30, 30.0), Stage(True, 1e-2, 1e-7, 300, 1e3))


class Fits(NamedTuple):
    """Many fits: the assignment that each belongs to, its parameters, chi2 and outcome."""

    row: Ints
    theta: Floats
    chi2: Floats
    outcome: Ints


def minimise(
    topology: Topology, regulated: bool, tables: Tables, fits: Fits, rivals: Ints, bound: float
) -> None:
    """Minimise the unfinished `fits` in place.

    Fits with equal values of `rivals`, which must be sorted, compete: those that cannot beat the
    best of them, or `bound`, are given up.
    """
    if not len(rivals):
        return
    best = np.full(rivals[-1] + 1, float(bound))
    count = (_IN_FLIGHT + np.bincount(rivals).max()) // WIDTH + 1
    for stage in STAGES:
        state = _THETA + 2 * fits.theta.shape[1]
        kernel = compile_kernel(step, topology, regulated, stage.exact, state=state, lanes=WIDTH)
        blocks = new_blocks(kernel, count, tables.constants)
        fits.outcome[fits.outcome == CONVERGED] = UNFINISHED
        _iterate(kernel.call, blocks, tables, fits, rivals, best, stage)


def step(take: Take, topology: Topology, regulated: bool, exact: bool) -> list[Real]:
    """One iteration: try the pending step, then either plan the next or shorten it."""
    measured = Measured.read(take, topology)
    coordinates = Coordinates(topology, regulated=regulated)
    value, edm, damping, length = take(_THETA)
    theta, pending = take(coordinates.size), take(coordinates.size)
    trial = [x + length * dx for x, dx in zip(theta, pending, strict=True)]
    chi2 = Chi2(measured, coordinates, trial)

    better = chi2.value < value
    gain = (value - chi2.value) / (edm * length * (2 - length))  # achieved over promised
    change = np.where(gain > 0.6, 0.35, np.where(gain > 0.25, 1.0, 2.0))
    damping = damping * np.where(better, change, 5.0)

    hessian = chi2.hessian(exact=exact)
    brakes = [damping * (1 + chi2.value) * weight for weight in chi2.metric]
    for a, brake in enumerate(brakes):
        hessian[a][a] = hessian[a][a] + brake
    planned = [-x for x in Cholesky(hessian, floors=brakes).solve(chi2.gradient)]

    onward = [chi2.value, -dot(planned, chi2.gradient), damping, 1.0, *trial, *planned]
    retreat = [value, edm, damping, 0.35 * length, *theta, *pending]
    return [np.where(better, a, b) for a, b in zip(onward, retreat, strict=True)]


@jit
def _iterate(
    call: Any, blocks: Floats, tables: Tables, fits: Fits, rivals: Ints, best: Floats, stage: Stage
) -> None:
    """Keep the lanes full of fits until all have ended.

    Rivals enter together and step together, so their fate does not depend on any other event.
    """
    size = fits.theta.shape[1]
    state = blocks.shape[1] - _THETA - 2 * size
    occupant = np.empty(len(blocks) * WIDTH, np.int64)
    age = np.empty(len(blocks) * WIDTH, np.int64)
    waiting = active = 0
    while waiting < len(rivals) or active:
        while waiting < len(rivals) and (
            active < _IN_FLIGHT or rivals[waiting] == rivals[waiting - 1]
        ):
            if fits.outcome[waiting] == UNFINISHED:
                block, lane = divmod(active, WIDTH)
                load(blocks, block, lane, tables, fits.row[waiting])
                for i, initial in enumerate((np.inf, 1.0, stage.damping, 0.0)):
                    blocks[block, state + i, lane] = initial
                for i in range(size):
                    blocks[block, state + _THETA + i, lane] = fits.theta[waiting, i]
                    blocks[block, state + _THETA + size + i, lane] = 0.0
                occupant[active], age[active] = waiting, 0
                active += 1
            waiting += 1
        if active:
            call(blocks.ctypes.data, (active + WIDTH - 1) // WIDTH)
        for slot in range(active):
            group = rivals[occupant[slot]]
            best[group] = min(best[group], blocks[slot // WIDTH, state + _CHI2, slot % WIDTH])
        for slot in range(active - 1, -1, -1):
            block, lane, fit = slot // WIDTH, slot % WIDTH, occupant[slot]
            chi2, edm = blocks[block, state + _CHI2, lane], blocks[block, state + _EDM, lane]
            # A heavily damped step is short for that reason alone.
            edm *= 1 + blocks[block, state + _DAMPING, lane] / stage.damping
            age[slot] += 1
            if not np.isfinite(chi2):
                fits.outcome[fit] = INVALID
            elif age[slot] > 2 and chi2 - stage.optimism * edm > best[rivals[fit]] + 0.1:
                fits.outcome[fit] = HOPELESS
            elif blocks[block, state + _EDM, lane] < stage.tolerance * (1 + chi2):
                fits.outcome[fit] = CONVERGED
            elif age[slot] < stage.iterations:
                continue
            fits.chi2[fit] = chi2
            for i in range(size):
                fits.theta[fit, i] = blocks[block, state + _THETA + i, lane]
            active -= 1
            occupant[slot], age[slot] = occupant[active], age[active]
            for i in range(len(tables.constants), blocks.shape[1]):
                blocks[block, i, lane] = blocks[active // WIDTH, i, active % WIDTH]
