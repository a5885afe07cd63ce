"""Many weighted draws of each assignment, until the event has enough that count.

Every step is continuous in the measurements, so that a systematic variation shows its effect and
not new noise. The random numbers follow from the objects' directions, the last draws of an
assignment count in part, and light draws fade out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._kernels import WIDTH, Kernel
from cascadespin.reconstruction._kernels.blocks import new_blocks
from cascadespin.reconstruction._sampling.resampling import survival
from cascadespin.reconstruction._sampling.vegas import BINS, refine, stretch
from cascadespin.reconstruction._solutions import Solutions

# While an event has no solution, or a single one that would give it no spread, it is drawn again
# with its errors widened by each of these.
_WIDENINGS = (1.0, 1.5, 2.0, 3.0)
# The first few draws give only a rough estimate of an assignment's weight. So this share of the
# rest follows its square root, and the other share follows the prior odds.
_TRUST = 0.6
# An assignment with odds this much below the best is drawn only if the event needs more.
_LONG_ODDS = 300.0
_STAGES = 16
_MOST_TRIALS = 3  # of adapting the grids
_CAPACITY = 30_000  # solutions in memory at once, unless one event has more
_LANES = np.uint64(WIDTH)

# The columns of an assignment's state, all in blocks of `WIDTH` draws but the last.
_DRAWN, _WANTED, _COUNTED, _WEIGHT = range(4)
# Those of a block's entry in the ledger: its assignment and number, the sums of w and w^2, and the
# factor on its weights, which is the odds times its share of the assignment's draws.
_ROW, _TURN, _SUM, _SQUARES, _FACTOR = range(5)


class Effort(NamedTuple):
    """An event is drawn until ``(sum w)^2 / sum w^2`` is `effective`, or about `most` times.

    Its draws are then thinned to about `kept` at the most.
    """

    effective: float
    most: float
    kept: float


class _Work(NamedTuple):
    """The kernel's block and inputs, and room for one event's assignments and draws."""

    block: Floats
    tables: Tables
    odds: Floats
    hopes: Floats
    points: Floats
    mixing: Floats
    roots: int
    shifts: Floats
    state: Floats
    grids: Floats
    ledger: Floats
    store: Floats


def weighted_draws(
    kernel: Kernel,
    tables: Tables,
    odds: Floats,
    hopes: Floats,
    effort: Effort,
    seed: int,
    roots: int,
    fixed: int,
) -> Iterator[tuple[Solutions, Floats]]:
    """Solutions in parts that hold whole events, and a uniform number for each.

    Each part is overwritten by the next.

    Parameters
    ----------
    kernel : Kernel
        It takes an assignment, a factor that widens the errors, and uniform numbers. It gives the
        chi2 and the visible momenta, then for each of `roots` a weight and the invisible momenta.
    odds, hopes : shape (assignments,)
        A factor of each assignment's weights, and a guess at the rest, which only steers the draws.
    fixed : int
        How many of the uniform numbers draw the measurements. A grid can adapt the others.
    """
    visible, rng = len(tables.chosen), np.random.default_rng(seed % 2**64)
    given = len(tables.constants) + tables.events.shape[1] + visible * tables.objects.shape[1] + 1
    numbers = kernel.first_output - given
    shape = visible + 1, numbers + 2
    starts = np.flatnonzero(np.diff(tables.event, prepend=-1, append=-2))
    rows = int(np.diff(starts).max(initial=0))
    blocks = int(effort.most / WIDTH) + 3 * rows + 1
    work = _Work(
        new_blocks(kernel, 1, tables.constants),
        tables,
        odds,
        odds * hopes,
        _lattice(blocks, numbers + 2),
        rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape),
        roots,
        np.empty((rows, numbers + 2)),
        np.empty((rows, 4)),
        np.empty((rows, numbers - fixed, BINS + 1)),
        np.empty((blocks, 5)),
        np.empty((blocks, kernel.outputs, WIDTH)),
    )
    capacity = _CAPACITY + blocks * WIDTH * roots
    row = np.empty(capacity, np.int64)
    values = np.empty((2 + 4 * visible + (kernel.outputs - 1 - 4 * visible) // roots, capacity))
    while len(starts) > 1:
        done, count = _fill(kernel.call, work, effort, starts, row, values)
        starts = starts[done:]
        yield Solutions.from_kernel(row[:count], values[:-1, :count].T), values[-1, :count]


def _lattice(blocks: int, numbers: int) -> Floats:
    """Points (blocks, numbers, WIDTH), of which the first 2^k are a Korobov lattice for every k.

    They fill the unit cube more evenly than random ones (Hickernell, Hong, L'Ecuyer and Lemieux,
    SIAM J. Sci. Comput. 22 (2000) 1117).
    """
    halving = np.zeros(1)  # 0, 1/2, 1/4, 3/4...
    while len(halving) < blocks * WIDTH:
        halving = np.append(halving, halving + 0.5 / len(halving))
    steps = [[pow(1571, power, 2**20)] for power in reversed(range(numbers))]
    return np.asarray(halving.reshape(-1, 1, WIDTH)[:blocks] * steps % 1)


@jit
def _fill(
    call: Any, work: _Work, effort: Effort, starts: Ints, row: Ints, values: Floats
) -> tuple[int, int]:
    """Draw events until the room is full. Returns how many are done, and their solutions."""
    count = len(row[:0])  # for a literal 0, numba would compile its callees twice
    for event in range(len(starts) - 1):
        if count >= _CAPACITY:
            return event, count
        first, state = starts[event], work.state[: starts[event + 1] - starts[event]]
        attempt = trials = len(row[:0])
        while attempt < len(_WIDENINGS):
            limit = effort.most / WIDTH + 1.5 * _begin(work, first, state, attempt + trials)
            blocks, widening, is_poor = len(row[:0]), _WIDENINGS[attempt], False
            for _ in range(_STAGES):
                blocks = _draw(call, work, first, state, widening, trials, blocks)
                summed, effective = _tally(work.odds[first:], state, work.ledger[:blocks])
                # Draws that are this inefficient only serve to adapt the grids.
                is_poor = 0 < 3 * effective < effort.effective < blocks * WIDTH / 6
                is_poor = is_poor and work.grids.shape[1] > 0 and trials < _MOST_TRIALS
                if is_poor or not _plan(
                    work.hopes[first:], state, effort.effective, effective, limit
                ):
                    break
            if is_poor:
                _adapt(work, state, trials, blocks)
                trials += 1
            elif effective > (0 if widening == _WIDENINGS[-1] else min(effort.effective, 3) / 2):
                count = _keep(work, first, blocks, summed / effort.kept, row, values, count)
                break
            else:
                attempt, trials = attempt + 1, len(row[:0])
    return len(starts) - 1, count


@jit
def _begin(work: _Work, first: int, state: Floats, restarts: int) -> float:
    """Plan the first block of each assignment, and return their number.

    Its points are shifted modulo 1 (Cranley and Patterson, SIAM J. Numer. Anal. 13 (1976) 904) by a
    linear function of its objects' pseudorapidities. That gives each event numbers of its own,
    which no change of an energy scale or of the missing pT moves.
    """
    objects, mixing = work.tables.objects, work.mixing
    likeliest = planned = 0.0
    for row in range(len(state)):
        likeliest = max(likeliest, work.hopes[first + row])
    for row in range(len(state)):
        state[row, _DRAWN] = state[row, _WANTED] = 0.0
        _want(state, row, min(_LONG_ODDS * work.hopes[first + row] / likeliest, 1.0))
        planned += state[row, _WANTED]
        shifts = work.shifts[row]
        for i in range(len(shifts)):
            shifts[i] = restarts * mixing[-1, i]
        for particle in range(len(mixing) - 1):
            p = work.tables.chosen[particle, first + row]
            pt = math.sqrt(objects[p, 0] ** 2 + objects[p, 1] ** 2)
            eta = math.asinh(objects[p, 2] / (pt + 1e-30))
            for i in range(len(shifts)):
                shifts[i] += eta * mixing[particle, i]
    return planned


@jit
def _draw(
    call: Any, work: _Work, first: int, state: Floats, widening: float, trials: int, blocks: int
) -> int:
    """Add the planned blocks to the `blocks` in the store, and return their new number."""
    block, shifts, store, ledger = work.block, work.shifts, work.store, work.ledger
    cells, points, stored = block.ravel(), work.points.ravel(), store.ravel()
    outputs, numbers, shared = store.shape[1], shifts.shape[1] - 2, 1 + 4 * len(work.tables.chosen)
    end, step = block.shape[1] - outputs, (outputs - shared) // work.roots
    for row in range(len(state)):
        if state[row, _DRAWN] < state[row, _COUNTED]:
            _load(cells, work.tables, first + row, widening)
        while state[row, _DRAWN] < state[row, _COUNTED]:
            turn = int(state[row, _DRAWN])
            for i in range(numbers):
                source, target = _at(turn * (numbers + 2) + i), _at(end - numbers + i)
                shift = shifts[row, i]
                for lane in range(_LANES):
                    cells[target + lane] = _wrapped(points[source + lane] + shift)
            if trials:
                free = block[0, end - work.grids.shape[1] : end]
                stretch(work.grids[row], free, store[blocks, 0])
            call(block.ctypes.data, 1)
            for lane in range(WIDTH if trials else 0):
                block[0, end + shared, lane] *= store[blocks, 0, lane]
            source, target = _at(end), _at(blocks * outputs)
            for cell in range(_at(outputs)):
                stored[target + cell] = cells[source + cell]
            summed = squares = 0.0
            for root in range(shared, outputs, step):
                for lane in range(_LANES):
                    weight = cells[_at(end + root) + lane]
                    summed, squares = summed + weight, squares + weight * weight
            ledger[blocks, _ROW], ledger[blocks, _TURN] = row, turn
            ledger[blocks, _SUM], ledger[blocks, _SQUARES] = summed, squares
            state[row, _DRAWN] += 1
            blocks += 1
    return blocks


@jit
def _load(cells: Floats, tables: Tables, row: int, widening: float) -> None:
    """Put an assignment and the widening into all lanes of a flattened block."""
    events, objects, chosen, event = tables.events, tables.objects, tables.chosen, tables.event[row]
    field = len(tables.constants)
    for i in range(events.shape[1]):
        value = events[event, i]
        for lane in range(_LANES):
            cells[_at(field + i) + lane] = value
    field += events.shape[1]
    for particle in range(len(chosen)):
        own = np.uint64(chosen[particle, row])
        for i in range(objects.shape[1]):
            value = objects[own, i]
            for lane in range(_LANES):
                cells[_at(field + i) + lane] = value
        field += objects.shape[1]
    for lane in range(_LANES):
        cells[_at(field) + lane] = widening


@jit
def _at(field: int) -> Any:
    """Where a field starts in a flattened block. An unsigned index spares numba a branch."""
    return np.uint64(field * WIDTH)


@jit
def _wrapped(x: float) -> float:
    return float(x - np.floor(x))


@jit
def _tally(odds: Floats, state: Floats, ledger: Floats) -> tuple[float, float]:
    """Set each assignment's weight. Returns their sum, and the effective number of draws."""
    summed = squares = 0.0
    for row in range(len(state)):
        state[row, _WEIGHT] = 0.0
    for block in range(len(ledger)):
        row = int(ledger[block, _ROW])
        part = min(state[row, _COUNTED] - ledger[block, _TURN], 1)
        ledger[block, _FACTOR] = factor = odds[row] * part / max(state[row, _COUNTED], 1)
        state[row, _WEIGHT] += factor * ledger[block, _SUM]
        summed += factor * ledger[block, _SUM]
        squares += factor * factor * ledger[block, _SQUARES]
    return summed, summed * summed / squares if squares > 0 else 0.0


@jit
def _plan(odds: Floats, state: Floats, goal: float, effective: float, limit: float) -> bool:
    """Share out more blocks among the assignments, if the event needs them."""
    wanted = promised = summed_odds = 0.0
    for row in range(len(state)):
        wanted += state[row, _WANTED]
        promised += math.sqrt(state[row, _WEIGHT])
        summed_odds += odds[row]
    lacking = wanted * (goal / (effective + 1e-9) - 1)
    more = min(lacking, max(0.5 * wanted, 2 * goal / WIDTH), limit - wanted)
    if not more > 1e-9:
        return False
    for row in range(len(state)):
        promise = math.sqrt(state[row, _WEIGHT]) / promised if promised else 1 / len(state)
        share = _TRUST * promise + (1 - _TRUST) * odds[row] / summed_odds
        _want(state, row, more * share)
    return True


@jit
def _want(state: Floats, row: int, more: float) -> None:
    """Plan more blocks. They count in whole numbers, but for a ramp half way between."""
    state[row, _WANTED] += more
    whole = np.floor(state[row, _WANTED])
    state[row, _COUNTED] = whole + min(max(4 * (state[row, _WANTED] - whole) - 1.5, 0.0), 1.0)


@jit
def _adapt(work: _Work, state: Floats, trials: int, blocks: int) -> None:
    """Refine each assignment's grids with the draws in the store."""
    free, shared = work.grids.shape[1], 1 + 4 * len(work.tables.chosen)
    numbers, weights = np.empty(blocks * WIDTH), np.empty(blocks * WIDTH)
    for row in range(len(state)):
        for i in range(free):
            count, number = 0, work.points.shape[1] - 2 - free + i
            for block in range(blocks):
                turn, shift = int(work.ledger[block, _TURN]), work.shifts[row, number]
                for lane in range(WIDTH if work.ledger[block, _ROW] == row else 0):
                    numbers[count] = _wrapped(work.points[turn, number, lane] + shift)
                    weights[count] = work.store[block, shared, lane]
                    count += 1
            refine(work.grids[row, i], trials, numbers[:count], weights[:count])


@jit
def _keep(
    work: _Work, first: int, blocks: int, least: float, rows: Ints, values: Floats, count: int
) -> int:
    """Put the solutions after `count` others, thinned below `least`, and return their end."""
    store, ledger, points, shifts = work.store, work.ledger, work.points, work.shifts
    shared = 1 + 4 * len(work.tables.chosen)
    hidden = (store.shape[1] - shared) // work.roots - 1
    for block in range(blocks):
        row, turn = int(ledger[block, _ROW]), int(ledger[block, _TURN])
        factor = ledger[block, _FACTOR] / least
        for root in range(work.roots if ledger[block, _SUM] * factor > 0 else 0):
            field, shift = shared + root * (1 + hidden), shifts[row, -2] + 0.382 * root
            for lane in range(WIDTH):
                weight = factor * store[block, field, lane]
                chance = _wrapped(points[turn, -2, lane] + shift)
                if weight <= chance:
                    continue
                rows[count] = first + row
                values[0, count] = weight * survival(weight, chance)
                values[1, count] = store[block, 0, lane]
                for i in range(1, 1 + hidden):
                    values[1 + i, count] = store[block, field + i, lane]
                for i in range(1, shared):
                    values[1 + hidden + i, count] = store[block, i, lane]
                values[-1, count] = _wrapped(
                    points[turn, -1, lane] + shifts[row, -1] + 0.618 * root
                )
                count += 1
    return count
