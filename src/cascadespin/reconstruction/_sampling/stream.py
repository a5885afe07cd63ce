"""The weighted roots of many draws, for some hundred events at a time."""

from __future__ import annotations

import functools
import math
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
from cascadespin.reconstruction._sampling.kernel import draw
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.reconstruction._weights.roots import root_count
from cascadespin.topology import Topology

# Every event reads its own stretch of one seeded pool, which is far cheaper than fresh numbers.
_POOL_BLOCKS = 4096
# The first few draws give only a rough estimate of an assignment's weight. So this share of the
# rest follows its square root, and the other share follows the prior odds.
_TRUST = 0.6
# An event gets up to five more stages of half its `draws`, until its effective sample size is this
# share of them.
_STAGES, _EFFECTIVE = 6, 0.15
_CAPACITY = 30_000  # roots in memory at once, unless one event has more


class _Work(NamedTuple):
    """The kernel's block, its inputs, and room for an assignment's outputs and an event's plan."""

    block: Floats
    tables: Tables
    pool: Floats
    outputs: Floats
    roots: int
    tally: Floats
    turns: Ints


class _Roots(NamedTuple):
    """Room for roots: the assignment of each, and its numbers in the order of `outputs`."""

    row: Ints
    values: Floats


def weighted_draws(
    topology: Topology, tables: Tables, odds: Floats, keys: Keys, draws: int, seed: int, tails: bool
) -> Iterator[Solutions]:
    """Every physical root of every draw, in parts that hold whole events.

    Each part is overwritten by the next. An event's likeliest assignments get `draws` draws each.
    With `tails` the weights vary more, so the draws go in stages to the events and assignments that
    need them.
    """
    kernel = compile_kernel(draw, topology, tails, lanes=WIDTH)
    starts = np.flatnonzero(np.diff(tables.event, prepend=-1, append=-2))
    most = np.diff(starts).max(initial=0)
    work = _Work(
        new_blocks(kernel, 1, tables.constants),
        tables,
        _pool(topology, tails, seed),
        np.empty((-(-draws // WIDTH), kernel.outputs, WIDTH)),
        root_count(topology),
        np.empty((most, 3)),
        np.empty(most, np.int64),
    )
    offsets = (uniform(mix(keys[tables.event[starts[:-1]]], 0)) * _POOL_BLOCKS).astype(np.int64)
    numbers, capacity = 2 + 4 * (len(topology.invisible) + len(topology.visible)), _CAPACITY
    while len(offsets):
        room, done = _Roots(np.empty(capacity, np.int64), np.empty((numbers, capacity))), 1
        while done and len(offsets):
            done, count = _fill(kernel.call, work, odds, starts, offsets, draws, tails, room)
            starts, offsets = starts[done:], offsets[done:]
            yield Solutions.from_kernel(room.row[:count], room.values[:, :count].T)
        capacity *= 3


@functools.lru_cache(maxsize=2)
def _pool(topology: Topology, tails: bool, seed: int) -> Floats:
    """The random numbers of `draw`, shape (blocks, variates, WIDTH)."""
    size = _POOL_BLOCKS * (2 + variates(topology, tails)) * WIDTH
    keys = mix(mix(np.array([seed % 2**64], np.uint64), 0), np.arange(size))
    chances = uniform(keys).reshape(_POOL_BLOCKS, -1, WIDTH)
    if tails:  # a Latin hypercube: each lane takes its own part of every variate's range
        chances = (chances.argsort() + uniform(mix(keys, 0)).reshape(chances.shape)) / WIDTH
    numbers = from_uniform(topology, chances.swapaxes(0, 1))
    return np.ascontiguousarray(numbers.swapaxes(0, 1))


@jit
def _fill(
    call: Any,
    work: _Work,
    odds: Floats,
    starts: Ints,
    offsets: Ints,
    draws: int,
    adaptive: bool,
    room: _Roots,
) -> tuple[int, int]:
    """Draw events until the room is full. Returns how many are done, and their roots."""
    rounds, weight = len(work.outputs), room.values[0]
    count = len(weight[:0])  # for a literal 0, numba would compile `_draw` twice
    for event in range(len(offsets)):
        first, rows, before = starts[event], starts[event + 1] - starts[event], count
        prior, tally, turns = odds[first : first + rows], work.tally, work.turns
        for attempt, widening in enumerate(WIDENINGS):
            for row in range(rows):
                tally[row, 0] = tally[row, 1] = tally[row, 2] = 0.0
            for stage in range(_STAGES if adaptive else 1):
                if stage and not _plan_more(prior, tally, draws, turns):
                    break
                if not stage:
                    _plan_first(prior, rounds, attempt, adaptive, turns)
                for row in range(rows):
                    number, start = min(turns[row] * WIDTH, draws), count
                    if count + number * work.roots > len(weight):
                        return event, before
                    place = offsets[event] + attempt * rounds + int(tally[row, 0]) // WIDTH
                    count = _draw(call, work, first + row, widening, place, number, room, count)
                    tally[row, 0] += number
                    for i in range(start, count):
                        tally[row, 1] += weight[i]
                        tally[row, 2] = math.hypot(tally[row, 2], weight[i])
            if count > before:
                break
        for i in range(before, count):
            weight[i] *= odds[room.row[i]] / tally[room.row[i] - first, 0]
    return len(offsets), count


@jit
def _plan_first(odds: Floats, rounds: int, attempt: int, adaptive: bool, turns: Ints) -> None:
    """Set the `turns` of `WIDTH` draws with which each assignment of an event begins."""
    likeliest = 0.0
    for each in odds:
        likeliest = max(likeliest, each)
    for row in range(len(odds)):
        if adaptive:
            turns[row] = min(attempt + 1, 4)
        else:
            turns[row] = rounds if attempt else max(np.ceil(rounds * odds[row] / likeliest), 1)


@jit
def _plan_more(odds: Floats, tally: Floats, draws: int, turns: Ints) -> bool:
    """Set the further `turns` of each assignment, if the event has roots but needs more.

    `tally` has each one's draws so far, the sum of their weights, and the root of that of the
    squares. The event is done once its effective sample size, (sum w)^2 / sum w^2, is high enough.
    """
    summed = error = promised = summed_odds = 0.0
    for row in range(len(odds)):
        scale = odds[row] / tally[row, 0]
        summed += scale * tally[row, 1]
        error = math.hypot(error, scale * tally[row, 2])
        promised += np.sqrt(scale * tally[row, 1])
        summed_odds += odds[row]
    if not 0 < summed < error * np.sqrt(_EFFECTIVE * draws):
        return False
    for row in range(len(odds)):
        promise = np.sqrt(odds[row] / tally[row, 0] * tally[row, 1]) / promised
        share = _TRUST * promise + (1 - _TRUST) * odds[row] / summed_odds
        turns[row] = int(0.5 * draws / WIDTH * share + 0.5)
    return True


@jit
def _draw(
    call: Any,
    work: _Work,
    row: int,
    widening: float,
    offset: int,
    draws: int,
    room: _Roots,
    count: int,
) -> int:
    """Put the physical roots of one assignment's draws after `count` others; returns their end."""
    if not draws:
        return count
    block, pool, outputs, values = work.block, work.pool, work.outputs, room.values
    field = load(block, 0, 0, work.tables, row)
    block[0, field, 0] = widening
    for i in range(len(work.tables.constants), field + 1):
        value = block[0, i, 0]
        for lane in range(WIDTH):
            block[0, i, lane] = value
    numbers, results = pool.shape[1] * WIDTH, outputs.shape[1] * WIDTH
    inputs, found = block.ravel()[(field + 1) * WIDTH :], block.ravel()[-results:]
    for turn in range((draws + WIDTH - 1) // WIDTH):
        random, kept = pool[(offset + turn) % len(pool)].ravel(), outputs[turn].ravel()
        for i in range(numbers):
            inputs[i] = random[i]
        call(block.ctypes.data, 1)
        for i in range(results):
            kept[i] = found[i]
    shared = 1 + 4 * len(work.tables.chosen)  # the chi2 and the visible momenta
    hidden = len(values) - 1 - shared
    for root in range(shared, outputs.shape[1], 1 + hidden):
        for number in range(draws):
            turn, lane = number // WIDTH, number % WIDTH
            if outputs[turn, root, lane] > 0:
                room.row[count] = row
                values[0, count], values[1, count] = (
                    outputs[turn, root, lane],
                    outputs[turn, 0, lane],
                )
                for i in range(1, 1 + hidden):
                    values[1 + i, count] = outputs[turn, root + i, lane]
                for i in range(1, shared):
                    values[1 + hidden + i, count] = outputs[turn, i, lane]
                count += 1
    return count
