"""Many draws of each assignment, until the event has enough that count."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cascadespin._jit import jit
from cascadespin._random import Keys, mix, uniform
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._fluctuations import WIDENINGS, from_uniform, variates
from cascadespin.reconstruction._free.point import draw
from cascadespin.reconstruction._kernels.blocks import load, new_blocks
from cascadespin.reconstruction._kernels.compiler import WIDTH, compile_kernel
from cascadespin.reconstruction._measured import Tables
from cascadespin.reconstruction._settings import Settings
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.topology import Topology

_WIDENINGS = tuple(dict.fromkeys(WIDENINGS))
_MOST_ROUNDS = 64
_POOL = 2**15  # points of the Sobol sequence, unless one round needs more
_CAPACITY = 30_000  # solutions in memory at once, unless one event has more


def draws(
    topology: Topology,
    tables: Tables,
    odds: Floats,
    keys: Keys,
    options: Settings,
    seed: int,
    tails: bool,
) -> Iterator[Solutions]:
    """Up to ``options.draws`` weighted solutions an event, in parts that hold whole events.

    Every assignment is drawn in rounds of half that many, until the event's effective number,
    (sum w)^2 / sum w^2, is as large as a round, or for 64 rounds. Each part is overwritten by the next.

    Parameters
    ----------
    odds : shape (assignments,)
        A factor of each assignment's weights.
    keys : shape (events,)
        A random key for each row of ``tables.events``.
    tails : bool
        Whether the objects of `tables` come with their transfer functions.
    """
    kernel = compile_kernel(draw, topology, options.priors, tails, lanes=WIDTH)
    block = new_blocks(kernel, 1, tables.constants)
    given = len(tables.constants) + tables.events.shape[1] + 1
    given += tables.objects.shape[1] * len(topology.visible)
    size = max(_POOL, 1 << options.draws.bit_length())
    pool = _pool(topology, kernel.first_output - given, size, seed, tails)
    starts = np.flatnonzero(np.diff(tables.event, prepend=-1, append=-2))
    keys = keys[tables.event[starts[:-1]]]
    chances = np.column_stack([uniform(mix(keys, 0)), uniform(mix(keys, 2))])
    outputs, step = kernel.fields - kernel.first_output, max(_CAPACITY // options.draws, 1)
    store = np.empty((max(len(pool), np.diff(starts).max(initial=0)), outputs, WIDTH))
    rows = np.empty(step * (options.draws + 1), np.int64)
    values = np.empty((outputs, len(rows)))
    for first in range(0, len(keys), step):
        part = starts[first:], chances[first : first + step]
        count = _sample(
            kernel.call, block, tables, odds, *part, pool, options.draws, store, rows, values
        )
        yield Solutions.from_kernel(rows[:count], values[:, :count].T)


@functools.lru_cache(maxsize=2)
def _pool(topology: Topology, numbers: int, size: int, seed: int, tails: bool) -> Floats:
    """The random inputs of `draw`, in blocks (size / WIDTH, numbers, WIDTH).

    They come from a scrambled Sobol sequence, which fills the free directions more evenly than
    random numbers do. Its first dimensions, which are the most even, go to those directions.
    """
    from scipy.stats import qmc

    sobol = qmc.Sobol(numbers, seed=np.random.default_rng(seed % 2**64))
    points = sobol.random(size).T + 2.0**-31  # the middle of its cell, so never 0
    free, detector = np.split(points, [numbers - 2 - variates(topology, tails)])
    pool = np.concatenate([from_uniform(topology, detector), free])
    return np.ascontiguousarray(pool.reshape(numbers, -1, WIDTH).transpose(1, 0, 2))


@jit
def _sample(
    call: Any,
    blocks: Floats,
    tables: Tables,
    odds: Floats,
    starts: Ints,
    chances: Floats,
    pool: Floats,
    draws: int,
    store: Floats,
    rows: Ints,
    values: Floats,
) -> int:
    """Fill `rows` and `values` with the solutions of all events, and return their number.

    Each event reads its own stretch of the `pool`. Its draws wait in `store`, where each assignment
    has an equal share of the blocks.
    """
    first_output, count = blocks.shape[1] - store.shape[1], 0
    block = blocks[0].ravel()
    for event in range(len(chances)):
        first, assignments = starts[event], starts[event + 1] - starts[event]
        full_round = (draws + 2 * WIDTH - 1) // (2 * WIDTH)
        share = max(min(_MOST_ROUNDS * full_round, len(pool)) // assignments, 1)
        offset = int(chances[event, 0] * (len(pool) // full_round)) * full_round
        summed, done = 0.0, 0
        for widening in _WIDENINGS:
            squares, done = 0.0, 0
            while done < share and not summed * summed > 0.5 * draws * squares > 0:
                turns = min(full_round, share - done)
                for row in range(assignments):
                    for lane in range(WIDTH):
                        field = load(blocks, 0, lane, tables, first + row)
                        blocks[0, field, lane] = widening
                    for turn in range(done, done + turns):
                        _copy(
                            pool[(offset + turn) % len(pool)].ravel(), block[(field + 1) * WIDTH :]
                        )
                        call(blocks.ctypes.data, 1)
                        for lane in range(WIDTH):
                            weight = blocks[0, first_output, lane] * odds[first + row]
                            blocks[0, first_output, lane] = weight
                            summed, squares = summed + weight, squares + weight * weight
                        _copy(block[first_output * WIDTH :], store[row * share + turn].ravel())
                done += turns
            if summed > 0:
                break
        # Draws below this weight are thinned systematically to it, which biases no mean.
        least, running = summed / draws, chances[event, 1] * summed / draws
        for row in range(assignments if summed > 0 else 0):
            for turn in range(row * share, row * share + done):
                for lane in range(WIDTH):
                    weight = store[turn, 0, lane]
                    if weight < least:
                        running += weight
                        if running <= least:
                            continue
                        weight, running = least, running - least
                    for i in range(1, store.shape[1]):
                        values[i, count] = store[turn, i, lane]
                    rows[count], values[0, count] = first + row, weight / summed
                    count += 1
    return count


@jit
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]
