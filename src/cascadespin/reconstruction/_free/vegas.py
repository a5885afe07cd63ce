"""Adaptive importance sampling, as in VEGAS (Lepage, J. Comput. Phys. 27 (1978) 192).

Each uniform number of a draw goes through a grid of equally likely bins. Bins are narrow where
earlier draws of the same assignment had large weights.
"""

from __future__ import annotations

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats

BINS = 12

# The earlier draws count against this many that are spread evenly, so that noise moves little.
_INERTIA = 8.0


@jit
def stretch(grids: Floats, numbers: Floats) -> Floats:
    """Send `numbers` (directions, lanes) through their grids in place; returns the Jacobians."""
    volumes = np.ones(numbers.shape[1])
    for i in range(len(grids)):
        for lane in range(len(volumes)):
            place = numbers[i, lane] * BINS
            low, high = grids[i, int(place)], grids[i, int(place) + 1]
            numbers[i, lane] = low + (place - int(place)) * (high - low)
            volumes[lane] *= BINS * (high - low)
    return volumes


@jit
def refine(grids: Floats, adapted: bool, pool: Floats, offset: int, draws: Floats) -> None:
    """Move the edges (directions, BINS + 1) so that the bins share the weight more equally.

    `draws` are blocks of the kernel's outputs, made from the last numbers of the `pool` from
    `offset` on. Unless `adapted`, they were made without the grids, which are then even.
    """
    shares, summed, squares = np.zeros((len(grids), BINS)), 1e-300, 1e-300
    for turn in range(len(draws)):
        numbers = pool[(offset + turn) % len(pool)]
        for lane in range(draws.shape[2]):
            # The root of a weight is far less noisy than the weight, and points the same way.
            weight = np.sqrt(draws[turn, 0, lane])
            summed, squares = summed + weight, squares + weight * weight
            for i in range(len(grids)):
                shares[i, int(numbers[i - len(grids), lane] * BINS)] += weight
    for i in range(len(grids)):
        old = grids[i].copy()
        share = shares[i] * (summed / squares) + _INERTIA / BINS
        spacing, below, current = share.sum() / BINS, 0.0, 0
        for edge in range(BINS + 1):
            while current < BINS - 1 and below + share[current] < edge * spacing:
                below, current = below + share[current], current + 1
            low, high = (
                (old[current], old[current + 1])
                if adapted
                else (current / BINS, (current + 1) / BINS)
            )
            grids[i, edge] = low + (high - low) * min(
                (edge * spacing - below) / share[current], 1.0
            )
