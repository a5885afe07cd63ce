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

#: Started from a plain 0, a count would make numba compile its callees twice.
Count = np.int64

# The earlier draws count against this many that are spread evenly, so that noise moves little.
_INERTIA = 8.0


@jit
def refine(
    grids: Floats,
    trials: Count,
    pool: Floats,
    offset: int,
    store: Floats,
    row: int,
    rows: int,
    turns: int,
) -> None:
    """Move the edges (directions, BINS + 1) so that the bins share the weight more equally.

    The `store` has `turns` blocks of the kernel's outputs for each of `rows` assignments, made from
    the last numbers of the `pool` from `offset` on. Before any `trials` the grids count as even.
    """
    share, old = np.empty(BINS + 1), np.empty(BINS + 1)
    for i in range(len(grids)):
        for edge in range(BINS + 1):
            share[edge], old[edge] = 0.0, grids[i, edge] if trials else edge / BINS
        summed, squares = 1e-300, 1e-300
        for turn in range(turns):
            for lane in range(pool.shape[2]):
                # The root of a weight is far less noisy than the weight, and points the same way.
                weight = math.sqrt(store[turn * rows + row, 0, lane])
                summed, squares = summed + weight, squares + weight * weight
                share[int(pool[(offset + turn) % len(pool), i - len(grids), lane] * BINS)] += weight
        for edge in range(BINS):
            share[edge] = share[edge] * (summed / squares) + _INERTIA / BINS
        spacing, below, current = (summed * (summed / squares) + _INERTIA) / BINS, 0.0, 0
        for edge in range(1, BINS):
            while below + share[current] < edge * spacing:
                below, current = below + share[current], current + 1
            part = (edge * spacing - below) / share[current]
            grids[i, edge] = old[current] + part * (old[current + 1] - old[current])
        grids[i, 0], grids[i, BINS] = 0.0, 1.0
