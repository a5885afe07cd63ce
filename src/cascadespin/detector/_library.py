"""Simulated outcomes, sorted into the leaves of a decision tree, to be drawn from again.

Drawing from the training cases in a leaf samples the outcome's whole conditional distribution,
with its tails and correlations, as in quantile regression forests (Meinshausen, J. Mach. Learn.
Res. 7 (2006) 983).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadespin.detector._particles import Particles, wrapped
from cascadespin.detector._record import KINDS
from cascadespin.events import Bools, Floats, Ints, owners, ranges


@dataclass(frozen=True)
class Library:
    """Donors: simulated particles or events, each with the measured objects that it gave.

    Attributes
    ----------
    feature, threshold : shape (nodes,)
        What each node of the tree tests. A leaf has the feature -1.
    links : shape (2, nodes)
        The next node up to the threshold and above it. For a leaf, its first donor and its size.
    values : shape (quantities, donors)
    counts : shape (donors,)
        The number of objects of each donor.
    objects : shape (6, objects)
        As `relative` gives them.
    """

    feature: Ints
    threshold: Floats
    links: Ints
    values: Floats
    counts: Ints
    objects: Floats

    def check(self, features: int, quantities: int) -> None:
        """Raise a ValueError unless every draw ends, at a donor that exists."""
        inner, (low, high), nodes = self.feature >= 0, self.links, np.arange(len(self.feature))
        sound = (
            len(nodes) == len(self.threshold) > 0
            and self.feature.max() < features
            and ((self.links > nodes) & (self.links < len(nodes)))[:, inner].all()
            and ((low >= 0) & (high > 0) & (low + high <= len(self.counts)))[~inner].all()
            and self.values.shape == (quantities, len(self.counts))
            and self.objects.shape == (6, self.counts.sum())
            and self.counts.min() >= 0
            and np.isin(self.objects[0], range(len(KINDS))).all()
            and np.isfinite(self.values.sum() + self.objects.sum())
        )
        if not sound:
            raise ValueError("its arrays do not fit together")

    def draw(self, features: Floats, uniform: Floats) -> Ints:
        """A donor for each column of `features`, given a number between 0 and 1 for each."""
        node, left = np.zeros(len(uniform), np.int64), np.arange(len(uniform))
        while len(left := left[self.feature[node[left]] >= 0]):
            at = node[left]
            node[left] = self.links[(features[self.feature[at], left] > self.threshold[at]) * 1, at]
        return np.asarray(self.links[0, node] + (uniform * self.links[1, node]).astype(np.int64))

    def objects_of(self, donors: Ints, around: Particles, mirror: Ints) -> Particles:
        """The donors' objects, placed around other particles; reflected in phi by `mirror` = -1."""
        which, rows = ranges(self._starts[donors], self.counts[donors])
        kind, charge, log_ratio, eta, phi, mass = self.objects[:, rows]
        around, mirror = around.select(which), mirror[which]
        pt = around.pt * np.exp(log_ratio)
        return Particles(
            around.event,
            kind.astype(np.int64),
            charge.astype(np.int64) * np.where(around.charge, around.charge, mirror),
            pt,
            around.eta + eta * np.copysign(1, around.eta),
            around.phi + phi * mirror,
            mass * pt,
        )

    @cached_property
    def kinds(self) -> Bools:
        """Whether each donor gave an object of each kind: shape (kinds, donors)."""
        found = np.zeros((len(KINDS), len(self.counts)), bool)
        found[self.objects[0].astype(np.int64), owners(self.counts)] = True
        return found

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.counts) - self.counts


def relative(objects: Particles, sources: Particles) -> Floats:
    """Objects in terms of the particle that each came from: shape (6, objects).

    The rows are the kind, the relative charge, ln of the ratio of pT, the shifts in abs(eta) and in
    phi, and the mass over the pT.
    """
    return np.array(
        [
            objects.kind,
            objects.charge * np.where(sources.charge, sources.charge, 1),
            np.log(objects.pt / sources.pt),
            (objects.eta - sources.eta) * np.copysign(1, sources.eta),
            wrapped(objects.phi - sources.phi),
            objects.mass / objects.pt,
        ]
    )


def axes(rapidity: Floats, phi: Floats, pt: Floats) -> Particles:
    """What stands for a whole event as the source of its radiation: eta is a zero with a sign."""
    none = np.zeros(len(phi), np.int64)
    return Particles(np.arange(len(phi)), none, none, pt, np.copysign(0, rapidity), phi, 0 * phi)
