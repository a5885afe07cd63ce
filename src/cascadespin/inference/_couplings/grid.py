"""A few values of each coupling, from whose weights follow those of every other value.

A squared amplitude is a sum of a few known functions of a coupling. So it is fixed by as many
evaluations, and one reweighted simulation serves all values (morphing: Brehmer, Cranmer, Louppe
and Pavez, arXiv:1805.00020).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadespin.events import Floats


@dataclass(frozen=True)
class Axis:
    """One coupling, and how a density depends on it.

    Attributes
    ----------
    name : str
    value, low, high : float
        Its value in the hypothesis, and the range that is scanned.
    nodes : tuple of float
        The values at which the simulation is weighted.
    anchors : tuple of float
        The values whose densities make the optimal observables.
    ends : {"physical", "periodic", "open"}
        Whether the coupling stops at the ends of its range, comes round, or goes on.
    functions : callable, optional
        It gives the terms of the density, shape (nodes, values). The default is a polynomial.
    """

    name: str
    value: float
    low: float
    high: float
    nodes: tuple[float, ...]
    anchors: tuple[float, ...]
    ends: str = "open"
    functions: Callable[[Floats], Floats] | None = None

    @classmethod
    def chirality(cls, name: str, value: float, *, massive: bool) -> Axis:
        """In two chains it enters twice. With `massive` fermions the two hands interfere."""
        nodes = (-1, -(0.5**0.5), 0, 0.5**0.5, 1) if massive else (-1, 0, 1)
        functions = _with_interference if massive else None
        return cls(name, value, -1, 1, nodes, (-1, 0, 1), "physical", functions)

    @classmethod
    def phase(cls, name: str, value: float) -> Axis:
        """A CP phase in degrees. The density has the period 180."""
        nodes, anchors = (-72, -36, 0, 36, 72), (-60, 0, 60)
        return cls(name, value, value - 90, value + 90, nodes, anchors, "periodic", _harmonics)

    @classmethod
    def strength(cls, name: str, value: float) -> Axis:
        """A factor on one term of the density. As in the experiments, a fit may leave 0 to 1."""
        return cls(name, value, -5, 6, (0, 1), (0, 1))

    @classmethod
    def setting(cls, name: str, value: float, low: float, high: float) -> Axis:
        """A coupling that enters an amplitude at most twice, or any smooth dependence."""
        middle, half = (low + high) / 2, (high - low) / 2
        nodes = middle - half * np.cos(np.linspace(0, np.pi, 5))  # Chebyshev's
        return cls(
            name, value, low, high, tuple(nodes), (middle - half / 4, middle, middle + half / 4)
        )

    def shares(self, values: Floats) -> Floats:
        """The share of each node's density in that at `values`, shape (values, nodes)."""
        return np.asarray(self._terms(values).T @ self._inverse)

    @cached_property
    def _inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self._terms(np.array(self.nodes, float)).T))

    def _terms(self, values: Floats) -> Floats:
        if self.functions:
            return self.functions(values)
        unit = (values - self.nodes[0]) / (self.nodes[-1] - self.nodes[0])
        return np.asarray(unit ** np.arange(len(self.nodes))[:, None])


def _with_interference(chirality: Floats) -> Floats:
    mixed = np.sqrt((1 - chirality**2).clip(0))  # 2 R L / (R^2 + L^2)
    return np.array([np.ones_like(mixed), chirality, chirality**2, mixed, chirality * mixed])


def _harmonics(degrees: Floats) -> Floats:
    angle = np.radians(2 * degrees)
    waves = [wave(order * angle) for order in (1, 2) for wave in (np.cos, np.sin)]
    return np.array([np.ones_like(angle), *waves])


@dataclass(frozen=True)
class Grid:
    """The couplings that are measured together. A point is an array with a value for each."""

    axes: Sequence[Axis]

    @property
    def start(self) -> Floats:
        """The hypothesis's own point."""
        return np.array([axis.value for axis in self.axes])

    @property
    def nodes(self) -> Floats:
        """Every combination of the axes' nodes, shape (nodes, couplings)."""
        return np.array(list(itertools.product(*(axis.nodes for axis in self.axes))), float)

    @property
    def probe(self) -> Floats:
        """A point between the nodes, at which the interpolation is checked."""
        return np.array([0.3 * axis.nodes[0] + 0.7 * axis.nodes[-1] for axis in self.axes])

    @property
    def anchors(self) -> Floats:
        """Each axis's anchors in turn, with the other couplings as in the hypothesis."""
        is_moved = np.repeat(np.eye(len(self.axes), dtype=bool), self._sizes, axis=0)
        values = np.concatenate([axis.anchors for axis in self.axes])
        return np.where(is_moved, values[:, None], self.start)

    @property
    def _sizes(self) -> list[int]:
        return [len(axis.anchors) for axis in self.axes]

    def by_axis(self, rows: Floats) -> list[Floats]:
        """An array with a row for each of the `anchors`, split by their axis."""
        return np.split(rows, np.cumsum(self._sizes)[:-1])

    def named(self, point: Floats) -> dict[str, float]:
        """A point by the names of the couplings."""
        return {axis.name: float(value) for axis, value in zip(self.axes, point, strict=True)}

    def shares(self, points: Floats) -> Floats:
        """The share of each node's density in that at each point, shape (points, nodes)."""
        shares = np.ones((len(points), 1))
        for axis, values in zip(self.axes, points.T, strict=True):
            shares = (shares[:, :, None] * axis.shares(values)[:, None]).reshape(len(points), -1)
        return shares

    def scores(self, densities: Floats) -> Floats:
        """From the densities at the `anchors`, shape (anchors, solutions), the basis functions.

        Each is one anchor's share in the sum over its axis, less what it is if they are equal.
        Together they give the density's derivative at any value. Unlike that derivative they are
        bounded, also where a pure chirality has a zero.
        """
        parts = self.by_axis(densities)
        return np.vstack([(part / part.sum(axis=0))[1:] - 1 / len(part) for part in parts])

    @property
    def terms(self) -> list[tuple[int, tuple[int, ...]]]:
        """For each observable, its axis and the mean `scores` of which it is the product.

        The squares let a fit follow the best observable as the coupling moves.
        """
        terms, first = [], 0
        for number, size in enumerate(self._sizes):
            own, first = range(first, first + size - 1), first + size - 1
            for degree in (1, 2):
                terms += [(number, p) for p in itertools.combinations_with_replacement(own, degree)]
        return terms

    def observables(self, means: Floats) -> Floats:
        """From each event's mean `scores`, its observables, shape (observables, events)."""
        return np.array([means[list(factors)].prod(axis=0) for _, factors in self.terms])
