"""One draw of an exactly solvable tree: moved measurements and masses, and their roots."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from cascadespin.events import Floats
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Measured, Tables, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.reconstruction._sampling.fluctuations import draw_met, fluctuate
from cascadespin.reconstruction._weights.roots import visible_mass_terms, weighted_roots
from cascadespin.topology import Topology


def draw(take: Take, topology: Topology, tails: bool) -> list[Real]:
    """The chi2 and the visible momenta of one draw, then each root's weight and invisible momenta.

    After the assignment it takes a factor that widens the errors, and the numbers of `fluctuate`.
    """
    measured, (widening,) = Measured.read(take, topology, tails=tails), take(1)
    drawn, volume, chi2, pulls = fluctuate(measured, take, widening)
    if topology.missing_pt:
        drawn = replace(drawn, met=draw_met(drawn, pulls, next(iter(measured.visible.values()))))
        chi2 = chi2 + widening**2 * dot(pulls, pulls)
    roots = [
        [weight, *(part for name in topology.invisible for part in final[name])]
        for weight, final in weighted_roots(drawn, volume * visible_mass_terms(measured)[0])
    ]
    roots = _softened(roots, _blur(measured))
    seen = [part for p in drawn.visible.values() for part in p]
    return [chi2, *seen, *(value for root in _in_order(roots) for value in root)]


@np.errstate(all="ignore")  # the objects of broken events are in the tables too
def hopes(topology: Topology, tables: Tables) -> Floats:
    """A rough chance that each assignment has a root at all.

    It has none unless the draws bring the visible part of each resonance below its mass.
    """
    found, rows = (
        np.ones(len(tables.event)),
        dict(zip(topology.visible, tables.chosen, strict=True)),
    )
    p4, scale = tables.objects[:, :4].T.copy(), tables.objects[:, 4:6].T
    variances = (scale**2).sum(axis=0) / ((p4[:2] ** 2).sum(axis=0) + 1e-30)
    for shell, mass in ((n, m) for m in topology.masses.values() for n in m.particles):
        if len(names := topology.visible_below(shell)) > 1 and topology.invisible_below(shell):
            seen = total(P4(*p4.take(rows[name], axis=1)) for name in names)
            highest = mass.value + 3 * (mass.error + mass.width)
            excess = np.log(np.maximum(seen @ seen / highest**2, 1.0))
            found *= np.exp(-0.5 * excess**2 / (0.01 + sum(variances[rows[n]] for n in names)))
    return found + 1e-9


def _blur(measured: Measured) -> Real:
    """Roughly the relative change of the momenta and masses from one draw to another."""
    variance = sum(measured.scale_error(name) ** 2 for name in measured.visible)
    for mass in measured.masses.values():
        variance = variance + (mass.error + mass.width) ** 2 / (mass.value**2 + 1e-30)
    if measured.topology.missing_pt:
        xx, _, yy = measured.met_covariance
        variance = variance + (xx + yy) / sum(p.px**2 + p.py**2 for p in measured.visible.values())
    return np.sqrt(variance)


def _softened(roots: list[list[Real]], reach2: Real) -> list[list[Real]]:
    """The roots with weights that fall to zero where two of them merge, and not to infinity.

    There 1 / |det J| grows as 1 / t, where t is their distance, in which the posterior is flat. So
    the factor ``t^2 (9 - 8 t)`` below t = 1 leaves its integral as it is. The unit of t is their
    energy times the root of `reach2`, the relative resolution: roots move apart as the square root
    of a change of the input, so this is less than the draws move them.
    """
    nearest: list[Real] = [np.inf] * len(roots)
    for (i, a), (j, b) in itertools.combinations(enumerate(roots), 2):
        gap = [x - y for x, y in zip(a[1:], b[1:], strict=True)]
        gap2: Real = np.where((a[0] > 0) & (b[0] > 0), dot(gap, gap), np.inf)
        nearest[i], nearest[j] = np.minimum(gap2, nearest[i]), np.minimum(gap2, nearest[j])
    softened = []
    for (weight, *parts), gap2 in zip(roots, nearest, strict=True):
        t2 = gap2 / (reach2 * dot(parts[3::4], parts[3::4]))
        softened.append([weight * np.where(t2 < 1, t2 * (9 - 8 * np.sqrt(t2)), 1.0), *parts])
    return softened


def _in_order(roots: list[list[Real]]) -> list[list[Real]]:
    """Physical roots first, by invisible energy: the solver's own order depends on the axes."""
    keyed = [[np.where(root[0] > 0, root[4], np.inf), *root] for root in roots]
    for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
        if j < len(keyed):
            swap, low, high = keyed[i][0] > keyed[j][0], keyed[i], keyed[j]
            keyed[i], keyed[j] = _choose(swap, high, low), _choose(swap, low, high)
    return [root[1:] for root in keyed]


def _choose(condition: Real, yes: list[Real], no: list[Real]) -> list[Real]:
    return [a if a is b else np.where(condition, a, b) for a, b in zip(yes, no, strict=True)]
