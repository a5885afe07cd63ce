"""Hard scatterings, drawn from the linear interpolation of a tabulated cross-section.

Nothing is rejected, so there is no maximum weight to underestimate, and tails cost no more than
the peak.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cascadespin.events import Bools, Floats, Ints
from cascadespin.model._density.cross_section import Production, colour_states
from cascadespin.model._helicity.spin import exchange, squared
from cascadespin.model._helicity.wavefunctions import Tensor
from cascadespin.simulation import _draws as draws


@dataclass(frozen=True)
class Scatterings:
    """Hard scatterings at the pole masses, with the first parton along +z.

    Attributes
    ----------
    partons : array, shape (2, events)
        PDG ids.
    colours : array, shape (8, events)
        As in `Colour.flows`.
    sign : array, shape (events,)
        -1 where the conjugate pair is produced.
    mass, cos, rapidity : arrays, shape (events,)
        The pair's mass in GeV, the angle between the first parton and the first particle, and
        the pair's rapidity as a share of the largest possible.
    state : array, shape (spin, spin, events)
        Spins along the first particle's direction, with the first parton in the x-z plane.
    """

    partons: Ints
    colours: Ints
    sign: Ints
    mass: Floats
    cos: Floats
    rapidity: Floats
    state: Tensor

    def exchanged(self, where: Bools) -> Scatterings:
        """The same, but with the antiparticle as the first of the pair in these events."""
        return replace(
            self,
            colours=np.where(where, self.colours[[0, 1, 2, 3, 6, 7, 4, 5]], self.colours),
            sign=np.where(where, -self.sign, self.sign),
            cos=np.where(where, -self.cos, self.cos),
            state=np.where(where, exchange(self.state), self.state),
        )


def scatter(
    table: Production, size: int, rng: np.random.Generator, *, with_spins: bool
) -> Scatterings:
    """Draw `size` unweighted scatterings, whose spin state is arbitrary unless `with_spins`."""
    nodes = table.shares.shape[1]
    row = np.divmod(rng.choice(table.shares.size, size, p=table.shares.ravel()), nodes)
    subprocess, node = row
    mass, _ = table.pair_mass(_around(node, nodes, rng))
    angle = _draw(table.angles[row], rng)
    cos, _ = table.angle(mass, angle)
    rapidity = _draw(table.rapidities[row], rng)

    channels, partons = (np.array(c)[subprocess] for c in zip(*table.subprocesses, strict=True))
    spins = [round(2 * spin + 1) for spin in (*table.spins, 0)[:2]]
    state = np.zeros((*spins, size), complex)
    colours, sign = np.empty((8, size), np.int64), np.ones(size, np.int64)
    for index, channel in enumerate(table.channels):
        here = np.flatnonzero(channels == index)
        if with_spins or len(channel.colour.flows) > 1:
            flows = table.amplitudes(channel, mass[here], cos[here])
            states = colour_states(channel, flows)
            _, pair = draws.measure(states.reshape(len(states), np.prod(spins), len(here)), rng)
            state[..., here] = pair.reshape(*spins, len(here))
            flow = draws.choose(squared(flows).sum(axis=(1, 2, 3)), rng)
        else:  # the amplitudes decide nothing, but a seed's events depend on these two draws
            flow = rng.random((2, len(here)))[0].astype(int)
        tags = np.array(channel.colour.flows)[flow].T
        colours[:, here] = tags[[1, 0, 3, 2, 5, 4, 7, 6]] if channel.conjugate else tags
        sign[here] = -1 if channel.conjugate else 1
    return Scatterings(partons.T, colours, sign, mass, cos, 2 * rapidity - 1, state)


def _draw(sums: Floats, rng: np.random.Generator) -> Floats:
    """A point in [0, 1] for each row of `sums`, the running sums of the nodes' shares."""
    node = np.argmax(sums > rng.random((len(sums), 1)) * sums[:, -1:], axis=1)
    return _around(node, sums.shape[1], rng)


def _around(node: Ints, nodes: int, rng: np.random.Generator) -> Floats:
    """Points in [0, 1] under each node's tent, which is its part of a linear interpolation."""
    unit = np.abs(node + rng.triangular(-1, 0, 1, len(node))) / (nodes - 1)
    return np.asarray(np.minimum(unit, 2 - unit))
