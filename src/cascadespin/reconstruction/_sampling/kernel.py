"""One draw of the measurements and masses, and its roots: the mathematics of the kernel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cascadespin.reconstruction._inputs.measured import Measured, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.algebra import dot
from cascadespin.reconstruction._sampling.fluctuations import draw_met, fluctuate, variates
from cascadespin.reconstruction._weights.roots import visible_mass_terms, weighted_roots
from cascadespin.topology import Topology


def draw(take: Take, topology: Topology, tails: bool) -> list[Real]:
    """The chi2 and the visible momenta of one draw, then each root's weight and invisible momenta.

    After the assignment it takes a factor that widens the errors, two random numbers for the
    missing pT, and those of `fluctuate`.
    """
    measured = Measured.read(take, topology, tails=tails)
    widening, *pulls = take(3)
    drawn, volume, chi2 = fluctuate(measured, take(variates(topology, tails)), widening)
    if topology.missing_pt:
        drawn = replace(drawn, met=draw_met(drawn, pulls, next(iter(measured.visible.values()))))
        chi2 = chi2 + widening**2 * dot(pulls, pulls)
    roots = [
        [weight, *(part for name in topology.invisible for part in final[name])]
        for weight, final in weighted_roots(drawn, volume * visible_mass_terms(measured)[0])
    ]
    seen = [part for p in drawn.visible.values() for part in p]
    return [chi2, *seen, *(value for root in _in_order(roots) for value in root)]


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
