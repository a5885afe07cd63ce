"""The method ``sample``: roots of many draws within the resolutions and widths."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from cascadespin._jit import jit
from cascadespin._random import mix, normal, uniform
from cascadespin.events import Floats, Ints
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._kernels.blocks import apply, load, new_blocks
from cascadespin.reconstruction._kernels.compiler import WIDTH, compile_kernel
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.reconstruction._measured import Measured, Tables, Take
from cascadespin.reconstruction._methods.base import Batch, Found, Method
from cascadespin.reconstruction._methods.solve import root_count, visible_mass_terms, weighted_roots
from cascadespin.reconstruction._settings import Settings
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.topology import Topology

#: While an event has no root it is drawn again, with its errors widened by each of these in turn.
WIDENINGS = (1.0, 1.0, 1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 3.0)

# Every event reads its own stretch of one seeded pool, which is far cheaper than fresh numbers.
_POOL_BLOCKS = 4096
_BREIT_WIGNER_REACH = 15  # widths


class Sample(Method):
    """Importance sampling of the posterior over the true momenta.

    Each draw moves the measurements within their resolutions and the masses within their errors
    and widths, and is solved exactly. A root gets the weight ``odds * prior / |det J|`` of `Solve`.
    Systematic resampling (Kitagawa, J. Comput. Graph. Stat. 5 (1996) 1) then keeps at most
    ``max_solutions`` an event, without biasing any mean.
    """

    summary = "weighted roots of measurements drawn within their resolutions"

    @classmethod
    def defaults(cls, options: Settings) -> dict[str, Any]:
        """All solutions, with their posterior weights."""
        return {"weights": options.weights or "posterior", "keep": options.keep or "all"}

    def solutions(self, batch: Batch) -> Found:
        """At most ``max_solutions`` solutions an event."""
        return Found(_resampled(self.topology, batch, self.options))


def _resampled(topology: Topology, batch: Batch, options: Settings) -> Solutions:
    tables, odds, keys, seed = batch
    pool = _pool(len(topology.visible), len(topology.masses), len(_broad(topology)), seed)
    roots = root_count(topology)
    kernel = compile_kernel(_draw, topology, True)
    starts = np.flatnonzero(np.diff(tables.event, prepend=-1, append=-2))
    keys = keys[tables.event[starts[:-1]]]
    picks = np.empty((len(keys) * options.max_solutions, 5))
    count = _sample(
        kernel.call,
        new_blocks(kernel, 1, tables.constants),
        tables,
        odds,
        starts,
        pool,
        np.column_stack([uniform(mix(keys, 0)), uniform(mix(keys, 1))]),
        np.empty((np.diff(starts).max(initial=0), roots, -(-options.draws // WIDTH) * WIDTH)),
        options.draws,
        options.max_solutions,
        picks,
    )
    # Only the weights were kept; the few chosen draws are solved again for their momenta.
    row, draw, root = picks[:count, :3].astype(np.int64).T
    extra = np.column_stack([picks[:count, 3], root, pool[draw // WIDTH, :, draw % WIDTH]])
    _, values = apply(compile_kernel(_draw, topology, False), tables.select(row), extra)
    values[:, 0] = picks[:count, 4]
    return Solutions.from_kernel(row, values)


def _broad(topology: Topology) -> list[str]:
    return [name for mass in topology.masses.values() if mass.width for name in mass.particles]


@functools.lru_cache(maxsize=2)
def _pool(visible: int, entries: int, broad: int, seed: int) -> Floats:
    """Random numbers (blocks, variables, WIDTH): normal ones, then `broad` of Cauchy's."""
    normals = 3 * visible + 2 + entries
    size = _POOL_BLOCKS * (normals + broad) * WIDTH
    keys = mix(mix(np.array([seed % 2**64], np.uint64), 0), np.arange(size))
    keys = keys.reshape(_POOL_BLOCKS, -1, WIDTH)
    cauchy = np.tan((2 * uniform(keys[:, normals:]) - 1) * np.arctan(2 * _BREIT_WIGNER_REACH))
    return np.concatenate([normal(keys[:, :normals]), cauchy], axis=1)


def _draw(take: Take, topology: Topology, weights_only: bool) -> list[Real]:
    """The weights of all roots of one draw, or else the whole solution at one chosen root."""
    measured = Measured.read(take, topology)
    widening, which = take(2)
    pulls = [widening * z for z in take(3 * len(topology.visible) + 2)]
    visible, volume = _draw_visible(measured, pulls[2:])
    drawn = replace(
        measured,
        visible=visible,
        met=_draw_met(measured, visible, pulls[:2]),
        masses=_draw_masses(measured, take),
    )
    used = pulls if topology.missing_pt else pulls[2:]
    weight = volume * visible_mass_terms(measured)[0]
    values = weighted_roots(drawn, weight, dot(used, used))
    size = len(values) // root_count(topology)
    roots = _in_order([values[start : start + size] for start in range(0, len(values), size)])
    if weights_only:
        return [root[0] for root in roots]
    chosen = roots[0]
    for number, root in enumerate(roots[1:], start=1):
        chosen = _choose(which >= number, root, chosen)
    return chosen


def _in_order(roots: list[list[Real]]) -> list[list[Real]]:
    """Physical roots first, by invisible energy: the solver's own order depends on the axes."""
    keyed = [[np.where(root[0] > 0, root[5], np.inf), *root] for root in roots]
    for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
        if j < len(keyed):
            swap, low, high = keyed[i][0] > keyed[j][0], keyed[i], keyed[j]
            keyed[i], keyed[j] = _choose(swap, high, low), _choose(swap, low, high)
    return [root[1:] for root in keyed]


def _choose(condition: Real, yes: list[Real], no: list[Real]) -> list[Real]:
    return [a if a is b else np.where(condition, a, b) for a, b in zip(yes, no, strict=True)]


def _draw_visible(measured: Measured, pulls: list[Real]) -> tuple[dict[str, P4], Real]:
    """Visible momenta at their masses, and the factor by which their phase space d^3p / E grew."""
    visible, volume = {}, 1.0
    for i, (name, p) in enumerate(measured.visible.items()):
        scale, polar, azimuth = measured.errors[name]
        shift = pulls[3 * i] * np.sqrt((scale.px**2 + scale.py**2) / (p.px**2 + p.py**2))
        factor = shift + np.sqrt(1 + shift**2)  # close to exp(shift), and as positive
        moved = factor * (p + pulls[3 * i + 1] * polar + pulls[3 * i + 2] * azimuth)
        visible[name] = moved.with_mass2(np.maximum(p @ p, 0.0))
        volume = volume * factor**2
    return visible, volume


def _draw_met(measured: Measured, visible: dict[str, P4], pulls: list[Real]) -> list[Real]:
    """The missing pT, moved against the drawn momenta, and within the error that these leave."""
    xx, xy, yy = measured.met_covariance
    for d in (d for errors in measured.errors.values() for d in errors):
        xx, xy, yy = xx - d.px * d.px, xy - d.px * d.py, yy - d.py * d.py
    # A symmetric square root, and pulls that turn with the event, keep the beam axis a symmetry.
    determinant = np.sqrt(np.maximum(xx * yy - xy * xy, 0.0))
    norm = 1 / np.sqrt(abs(xx + yy) + 2 * determinant + 1e-12)
    lead = next(iter(measured.visible.values()))
    norm = norm / np.sqrt(lead.px**2 + lead.py**2)
    u, v = lead.px * pulls[0] - lead.py * pulls[1], lead.py * pulls[0] + lead.px * pulls[1]
    recoil = total(measured.visible.values()) - total(visible.values())
    return [
        measured.met[0] + recoil.px + norm * ((xx + determinant) * u + xy * v),
        measured.met[1] + recoil.py + norm * (xy * u + (yy + determinant) * v),
    ]


def _draw_masses(measured: Measured, take: Take) -> dict[str, Any]:
    """Masses within their errors, shared by an entry, and within their widths, one by one."""
    topology, masses = measured.topology, {}
    for entry, pull in zip(topology.masses.values(), take(len(topology.masses)), strict=True):
        for name in entry.particles:
            mass = measured.masses[name]
            masses[name] = mass._replace(value=mass.value + pull * mass.error)
    for name in _broad(topology):
        mass, (offset,) = masses[name], take(1)
        masses[name] = mass._replace(value=np.sqrt(mass.value * (mass.value + offset * mass.width)))
    return masses


@jit
def _sample(
    call: Any,
    blocks: Floats,
    tables: Tables,
    odds: Floats,
    starts: Ints,
    pool: Floats,
    chances: Floats,
    weights: Floats,
    draws: int,
    most: int,
    picks: Floats,
) -> int:
    """Weigh every root of every draw, and choose `most` an event by systematic resampling.

    On the first attempt, an assignment's draws are in proportion to its odds. Each pick is an
    assignment, a draw in the pool, a root, the widening, and a weight.
    """
    roots, rounds = weights.shape[1], weights.shape[2] // WIDTH
    first_output, count = blocks.shape[1] - roots, 0
    shares = np.empty(len(weights), np.int64)
    for event in range(len(chances)):
        first, rows = starts[event], starts[event + 1] - starts[event]
        summed, widening, offset = 0.0, 1.0, 0
        likeliest = odds[first : first + rows].max()
        for attempt, widening in enumerate(WIDENINGS):
            offset = int(chances[event, 0] * len(pool)) + attempt * rounds
            for row in range(rows):
                for lane in range(WIDTH):
                    field = load(blocks, 0, lane, tables, first + row)
                    blocks[0, field, lane] = widening
                turns = int(np.ceil(rounds * odds[first + row] / likeliest))
                shares[row] = draws if attempt else min(max(turns, 1) * WIDTH, draws)
                scale = odds[first + row] / shares[row]
                for turn in range((shares[row] + WIDTH - 1) // WIDTH):
                    numbers = pool[(offset + turn) % len(pool)]
                    for i in range(len(numbers)):
                        for lane in range(WIDTH):
                            blocks[0, field + 2 + i, lane] = numbers[i, lane]
                    call(blocks.ctypes.data, 1)
                    for root in range(roots):
                        for lane in range(min(WIDTH, draws - turn * WIDTH)):
                            weight = scale * blocks[0, first_output + root, lane]
                            weights[row, root, turn * WIDTH + lane] = weight
                            summed += weight
            if summed > 0:
                break
        if not summed > 0:
            continue
        spacing, running, taken = summed / most, 0.0, 0
        for row in range(rows):
            for root in range(roots):
                for draw in range(shares[row]):
                    running += weights[row, root, draw]
                    if taken < most and running > (taken + chances[event, 1]) * spacing:
                        reached = min(int(running / spacing - chances[event, 1]) + 1, most)
                        times = max(reached - taken, 1)
                        picks[count, 0], picks[count, 2] = first + row, root
                        picks[count, 1] = (offset * WIDTH + draw) % (len(pool) * WIDTH)
                        picks[count, 3], picks[count, 4] = widening, times * spacing
                        taken, count = taken + times, count + 1
    return count
