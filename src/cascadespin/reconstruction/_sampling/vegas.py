"""Adaptive importance sampling, as in VEGAS (Lepage, J. Comput. Phys. 27 (1978) 192).

Each uniform number of a draw goes through a grid of equally likely bins. Bins are narrow where
earlier draws of the same assignment had large weights.
"""

from __future__ import annotations

import math

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats

BINS = 12

# The earlier draws count against this many that are spread evenly, so that noise moves little.
_INERTIA = 8.0


@jit
def stretch(grids: Floats, numbers: Floats, volumes: Floats) -> None:
    """Take uniform `numbers` (directions, lanes) through the grids, and set each lane's volume."""
    for lane in range(len(volumes)):
        volumes[lane] = 1.0
        for i in range(len(grids)):
            place = min(numbers[i, lane] * BINS, BINS - 1e-9)
            low, high = grids[i, int(place)], grids[i, int(place) + 1]
            numbers[i, lane] = low + (place - int(place)) * (high - low)
            volumes[lane] *= BINS * (high - low)


@jit
def refine(grid: Floats, trials: int, numbers: Floats, weights: Floats) -> None:
    """Move the edges (BINS + 1,) so that the bins share the weight of some draws more equally.

    Before any `trials` the grid counts as even.
    """
    share, old = np.empty(BINS + 1), np.empty(BINS + 1)
    for edge in range(BINS + 1):
        share[edge], old[edge] = 0.0, grid[edge] if trials else edge / BINS
    summed, squares = 1e-300, 1e-300
    for i in range(len(numbers)):
        # The root of a weight is far less noisy than the weight, and points the same way.
        summed, squares = summed + math.sqrt(weights[i]), squares + weights[i]
        share[int(numbers[i] * BINS)] += math.sqrt(weights[i])
    for edge in range(BINS):
        share[edge] = share[edge] * (summed / squares) + _INERTIA / BINS
    spacing, below, current = (summed * (summed / squares) + _INERTIA) / BINS, 0.0, 0
    for edge in range(1, BINS):
        while below + share[current] < edge * spacing:
            below, current = below + share[current], current + 1
        part = (edge * spacing - below) / share[current]
        grid[edge] = old[current] + part * (old[current + 1] - old[current])
    grid[0], grid[BINS] = 0.0, 1.0
