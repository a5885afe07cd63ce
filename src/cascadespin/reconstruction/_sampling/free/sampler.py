"""Many draws of each assignment, until the event has enough that count."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cascadespin._jit import jit
from cascadespin._random import Keys, mix, uniform
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._kernels import WIDTH, compile_kernel
from cascadespin.reconstruction._kernels.blocks import load, new_blocks
from cascadespin.reconstruction._sampling.fluctuations import WIDENINGS, from_uniform, variates
from cascadespin.reconstruction._sampling.free.point import draw
from cascadespin.reconstruction._sampling.free.vegas import BINS, Count, refine
from cascadespin.reconstruction._settings import Settings
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.topology import Topology

_WIDENINGS = tuple(dict.fromkeys(WIDENINGS))
_MOST_ROUNDS = 64
_TRIAL_ROUNDS, _MOST_TRIALS = 6, 3
_POOL = 2**15  # points of the Sobol sequence, unless one round needs more
_CAPACITY = 30_000  # solutions in memory at once, unless one event has more


class _Work(NamedTuple):
    """The kernel's block and inputs, and room for one event's draws and its assignments' grids."""

    block: Floats
    tables: Tables
    odds: Floats
    pool: Floats
    store: Floats
    grids: Floats
    draws: int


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

    Every assignment is drawn in rounds of half that many, until the event's effective number of
    draws, (sum w)^2 / sum w^2, is as large as a round, or for 64 rounds. Each part is overwritten
    by the next.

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
    most, outputs = np.diff(starts).max(initial=0), kernel.outputs
    work = _Work(
        block,
        tables,
        odds,
        pool,
        np.empty((max(len(pool), most), outputs, WIDTH)),
        np.empty((most, pool.shape[1] - 2 - variates(topology, tails), BINS + 1)),
        options.draws,
    )
    step = max(_CAPACITY // options.draws, 1)
    rows = np.empty(step * (options.draws + 1), np.int64)
    values = np.empty((outputs, len(rows)))
    for first in range(0, len(keys), step):
        count = _fill(
            kernel.call, work, starts[first:], chances[first : first + step], rows, values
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
def _fill(call: Any, work: _Work, starts: Ints, chances: Floats, rows: Ints, values: Floats) -> int:
    """Fill `rows` and `values` with the solutions of some events, and return their number.

    Each event reads its own stretch of the pool. If its first rounds are inefficient, they only
    serve to adapt the grids, and it starts again.
    """
    block, pool, store, grids = work.block, work.pool, work.store, work.grids
    wanted, one_round, count = 0.5 * work.draws, (work.draws + 2 * WIDTH - 1) // (2 * WIDTH), 0
    for event in range(len(chances)):
        first, assignments = starts[event], starts[event + 1] - starts[event]
        most = max(min(_MOST_ROUNDS * one_round, len(pool)) // assignments, 1)
        offset = int(chances[event, 0] * (len(pool) // one_round)) * one_round
        summed, squares, done, trials, attempt = 0.0, 0.0, 0, Count(0), 0
        while attempt < len(_WIDENINGS):
            end = min(done + one_round, most)
            for row in range(assignments):
                field = load(block, 0, 0, work.tables, first + row)
                block[0, field, 0] = _WIDENINGS[attempt]
                _spread(block, field + 1)
                for turn in range(done, end):
                    found = store[turn * assignments + row]
                    _draw(call, block, pool[(offset + turn) % len(pool)], grids[row], trials, found)
                    for lane in range(WIDTH):
                        found[0, lane] *= work.odds[first + row]
                        summed += found[0, lane]
                        squares += found[0, lane] * found[0, lane]
            done, effective = end, summed * summed / squares if squares else 0.0
            is_due = trials < _MOST_TRIALS and done >= min(_TRIAL_ROUNDS * one_round, most)
            if is_due and 0 < 3 * effective < wanted:
                for row in range(assignments):
                    refine(grids[row], trials, pool, offset, store, row, assignments, done)
                summed, squares, offset, done, trials = 0.0, 0.0, offset + done, 0, trials + 1
            elif effective > wanted or (effective and done == most):
                break
            elif done == most:
                summed, done, trials, attempt = 0.0, 0, Count(0), attempt + 1
        # Draws below this weight are thinned systematically to it, which biases no mean.
        least = summed / work.draws
        running = chances[event, 1] * least
        for row in range(assignments):
            for turn in range(done):
                found = store[turn * assignments + row]
                for lane in range(WIDTH):
                    weight = found[0, lane]
                    if weight < least:
                        running += weight
                        if running <= least:
                            continue
                        weight, running = least, running - least
                    for i in range(1, len(found)):
                        values[i, count] = found[i, lane]
                    rows[count], values[0, count] = first + row, weight / summed
                    count += 1
    return count


@jit
def _spread(block: Floats, fields: int) -> None:
    """Copy the first lane of some fields to the others."""
    for i in range(fields):
        for lane in range(1, WIDTH):
            block[0, i, lane] = block[0, i, 0]


@jit
def _draw(
    call: Any, block: Floats, numbers: Floats, grids: Floats, trials: Count, found: Floats
) -> None:
    """Run the kernel on one block of random numbers, through the grids after any `trials`."""
    end = block.shape[1] - len(found)
    for i in range(len(numbers)):
        for lane in range(WIDTH):
            block[0, end - len(numbers) + i, lane] = numbers[i, lane]
    for lane in range(WIDTH):
        found[0, lane] = 1.0
    for i in range(len(grids) if trials else 0):
        for lane in range(WIDTH):
            place = block[0, end - len(grids) + i, lane] * BINS
            low, high = grids[i, int(place)], grids[i, int(place) + 1]
            block[0, end - len(grids) + i, lane] = low + (place - int(place)) * (high - low)
            found[0, lane] *= BINS * (high - low)
    call(block.ctypes.data, 1)
    for lane in range(WIDTH):
        found[0, lane] *= block[0, end, lane]
    for i in range(1, len(found)):
        for lane in range(WIDTH):
            found[i, lane] = block[0, end + i, lane]
