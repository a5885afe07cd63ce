"""Many draws of each assignment, until the event has enough that count."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cascadespin._jit import jit
from cascadespin._random import Keys, mix, uniform
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._fluctuations import WIDENINGS, from_uniform, variates
from cascadespin.reconstruction._free import vegas
from cascadespin.reconstruction._free.point import draw
from cascadespin.reconstruction._kernels.blocks import load, new_blocks
from cascadespin.reconstruction._kernels.compiler import WIDTH, compile_kernel
from cascadespin.reconstruction._measured import Tables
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
    most, outputs = np.diff(starts).max(initial=0), kernel.fields - kernel.first_output
    work = _Work(
        block,
        tables,
        odds,
        pool,
        np.empty((max(len(pool), most), outputs, WIDTH)),
        np.empty((most, pool.shape[1] - 2 - variates(topology, tails), vegas.BINS + 1)),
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
    """Fill `rows` and `values` with the solutions of some events, and return their number."""
    store, count = work.store, 0
    for event in range(len(chances)):
        first, assignments = starts[event], starts[event + 1] - starts[event]
        for widening in _WIDENINGS:
            summed, blocks = _event(call, work, first, assignments, widening, chances[event, 0])
            if summed > 0:
                break
        # Draws below this weight are thinned systematically to it, which biases no mean.
        least = summed / work.draws
        running = chances[event, 1] * least
        for row in range(assignments if summed > 0 else 0):
            for place in range(row, blocks * assignments, assignments):
                for lane in range(WIDTH):
                    weight = store[place, 0, lane]
                    if weight < least:
                        running += weight
                        if running <= least:
                            continue
                        weight, running = least, running - least
                    for i in range(1, store.shape[1]):
                        values[i, count] = store[place, i, lane]
                    rows[count], values[0, count] = first + row, weight / summed
                    count += 1
    return count


@jit
def _event(
    call: Any, work: _Work, first: int, assignments: int, widening: float, chance: float
) -> tuple[float, int]:
    """Draw one event into the store. Returns its summed weight, and the blocks of an assignment.

    The event reads its own stretch of the pool. If its first rounds are inefficient, they only
    serve to adapt the grids, and it starts again.
    """
    pool, wanted = work.pool, 0.5 * work.draws
    one_round = (work.draws + 2 * WIDTH - 1) // (2 * WIDTH)
    most = max(min(_MOST_ROUNDS * one_round, len(pool)) // assignments, 1)
    trial = min(_TRIAL_ROUNDS * one_round, most)
    offset = int(chance * (len(pool) // one_round)) * one_round
    summed, squares, done, trials, adapted = 0.0, 0.0, 0, 0, False
    while done < most and not summed * summed > wanted * squares > 0:
        end = min(done + one_round, most)
        for row in range(assignments):
            _load(work, first + row, widening)
            for turn in range(done, end):
                found = work.store[turn * assignments + row]
                _draw(call, work, pool[(offset + turn) % len(pool)], row if adapted else -1, found)
                for lane in range(WIDTH):
                    found[0, lane] *= work.odds[first + row]
                    summed, squares = summed + found[0, lane], squares + found[0, lane] ** 2
        done = end
        if done >= trial and trials < _MOST_TRIALS and 0 < 3 * summed * summed < wanted * squares:
            for row in range(assignments):
                weights = work.store[row : done * assignments : assignments]
                vegas.refine(work.grids[row], adapted, pool, offset, weights)
            offset, trials, adapted = offset + done, trials + 1, True
            summed, squares, done = 0.0, 0.0, 0
    return summed, done


@jit
def _load(work: _Work, row: int, widening: float) -> None:
    """Put one assignment into all lanes of the block."""
    block = work.block
    field = load(block, 0, 0, work.tables, row)
    block[0, field, 0] = widening
    for i in range(len(work.tables.constants), field + 1):
        for lane in range(1, WIDTH):
            block[0, i, lane] = block[0, i, 0]


@jit
def _draw(call: Any, work: _Work, numbers: Floats, grid: int, found: Floats) -> None:
    """Run the kernel on one block of random numbers, through an assignment's grid unless -1."""
    block, end = work.block[0], work.block.shape[1] - len(found)
    _copy(numbers.ravel(), block[end - len(numbers) : end].ravel())
    if grid < 0:
        call(block.ctypes.data, 1)
    else:
        volumes = vegas.stretch(work.grids[grid], block[end - work.grids.shape[1] : end])
        call(block.ctypes.data, 1)
        for lane in range(WIDTH):
            block[end, lane] *= volumes[lane]
    _copy(block[end:].ravel(), found.ravel())


@jit
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):  # numba's assignment to a slice is several times slower
        target[i] = source[i]
