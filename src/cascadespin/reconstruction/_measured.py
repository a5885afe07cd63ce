"""What is known of an assignment: as tables for many, and as numbers inside a kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.detector import Detector
from cascadespin.events import COLLECTIONS, Bools, Floats, Ints, flat, owners, stacked
from cascadespin.kinematics import P4, total
from cascadespin.topology import Topology

Take = Callable[[int], Sequence[Any]]

_LARGEST_MOMENTUM = 1e7  # GeV


class Tables(NamedTuple):
    """The inputs of many assignments. A kernel gets them in this order.

    Attributes
    ----------
    constants : shape (3 * mass entries + 2,)
        Value, error and width of each mass, the regulator, and 1 / sqrt(s) of the collider.
    events : shape (events, 5)
        Missing pT and its covariance xx, xy, yy.
    objects : shape (objects, 4 or 16)
        Momentum, and where needed its three error vectors.
    event : shape (assignments,)
    chosen : shape (visible particles, assignments)
        Each assignment's row of `events`, and its rows of `objects`.
    """

    constants: Floats
    events: Floats
    objects: Floats
    event: Ints
    chosen: Ints

    def select(self, rows: Ints) -> Tables:
        """The tables of some of the assignments."""
        chosen = np.ascontiguousarray(self.chosen[:, rows])
        return self._replace(event=self.event[rows], chosen=chosen)


class KnownMass(NamedTuple):
    """A mass entry inside a kernel."""

    value: Any
    error: Any
    width: Any


@dataclass(frozen=True)
class Measured:
    """One assignment inside a kernel. `masses` is by particle, and `errors` may be empty."""

    topology: Topology
    masses: dict[str, KnownMass]
    epsilon: Any
    inverse_sqrt_s: Any
    met: Sequence[Any]
    met_covariance: Sequence[Any]
    visible: dict[str, P4]
    errors: dict[str, list[P4]]

    @classmethod
    def read(cls, take: Take, topology: Topology, *, errors: bool = True) -> Measured:
        """Take the fields that `Tables` lays out.

        Masses are inputs, so that new values need no new kernel; only their zeros are built in.
        """
        masses: dict[str, KnownMass] = {}
        for mass in topology.masses.values():
            numbers = zip(take(3), (mass.value, mass.error, mass.width), strict=True)
            known = KnownMass(*(field if number else 0.0 for field, number in numbers))
            masses |= dict.fromkeys(mass.particles, known)
        settings, met, covariance = take(2), take(2), take(3)
        visible, vectors = {}, {}
        for name in topology.visible:
            visible[name] = P4(*take(4))
            if name in masses:
                visible[name] = visible[name].with_mass2(masses[name].value ** 2)
            if errors:
                scale, polar, azimuth = (P4(*take(4)) for _ in range(3))
                vectors[name] = [scale, polar, P4(azimuth.px, azimuth.py)]
        return cls(topology, masses, settings[0], settings[1], met, covariance, visible, vectors)

    @property
    def masses2(self) -> dict[str, Any]:
        """Squared masses by particle."""
        return {name: mass.value * mass.value for name, mass in self.masses.items()}

    def visible_sum(self, particle: str) -> P4:
        """The sum of the visible momenta below a particle."""
        return total(self.visible[name] for name in self.topology.visible_below(particle))


def constants(topology: Topology, epsilon: float = 0.0, sqrt_s: float = math.inf) -> Floats:
    """`Tables.constants`."""
    masses = topology.masses.values()
    return np.array(
        [*(x for m in masses for x in (m.value, m.error, m.width)), epsilon, 1 / sqrt_s]
    )


def tabulate(
    events: ak.Array,
    collections: Sequence[str],
    detector: Detector,
    *,
    errors: bool,
    calibrated: bool,
    massless: bool,
) -> tuple[Floats, Floats]:
    """`Tables.events` and `Tables.objects`, the latter through the flattened `collections`.

    Every object of an event adds its error to the missing pT's, whether it is assigned or not. A
    stored covariance replaces that sum and the soft term, except where it is smaller than the sum.
    """
    met = np.array([flat(events["met"][name]) for name in ("px", "py")])
    covariance = np.zeros((3, len(events)))
    rows = {}
    for name in COLLECTIONS if errors else collections:
        subdetector, p4 = detector[name], stacked(events[name])
        event = owners(ak.num(events[name]))
        if calibrated:
            measured, p4 = p4, subdetector.corrected(p4)
            met -= _event_sums(event, (p4 - measured)[:2], len(events))
        if massless:
            p4[3] = np.sqrt(p4[0] ** 2 + p4[1] ** 2 + p4[2] ** 2)
        rows[name] = p4
        if errors:
            vectors = subdetector.error_vectors(p4)
            x, y = vectors[:, 0], vectors[:, 1]
            covariance += _event_sums(event, np.sum([x * x, x * y, y * y], axis=1), len(events))
            rows[name] = np.concatenate([p4, *vectors])
    stored = np.array([flat(events["met"][f"cov_{axes}"]) for axes in ("xx", "xy", "yy")])
    soft = np.array([[1.0], [0.0], [1.0]]) * detector.soft_term**2
    if (usable := (stored[0] > 0) & (stored[0] * stored[2] > stored[1] ** 2)).any():
        soft = np.where(usable, _positive_part(stored - covariance), soft)
    objects = np.concatenate([rows[name] for name in collections], axis=1)
    return np.ascontiguousarray(np.vstack([met, covariance + soft]).T), objects.T.copy()


def broken(events: ak.Array, topology: Topology, collections: Sequence[str]) -> Bools:
    """Which events have a weight or a needed momentum that is not finite, or is degenerate.

    An object is degenerate if it has far less energy than momentum, or repeats its neighbour.
    """
    bad = ~np.isfinite(flat(events["weight"]))
    for name in collections:
        p4, event = stacked(events[name]), owners(ak.num(events[name]))
        sound = (abs(p4) < _LARGEST_MOMENTUM).all(axis=0) & (2 * p4[3] > abs(p4[:3]).max(axis=0))
        sound[1:] &= (p4[:, 1:] != p4[:, :-1]).any(axis=0) | (event[1:] != event[:-1])
        bad[event[~sound]] = True
    if topology.missing_pt:
        for axis in ("px", "py"):
            bad |= ~(abs(flat(events["met"][axis])) < _LARGEST_MOMENTUM)
    return np.asarray(bad)


def _event_sums(event: Ints, columns: Floats, size: int) -> Floats:
    finite = np.where(np.isfinite(columns), columns, 0.0)  # an object along the beam adds nothing
    return np.array([np.bincount(event, column, size) for column in finite])


def _positive_part(matrix: Floats) -> Floats:
    """Symmetric 2 x 2 matrices (xx, xy, yy) with negative eigenvalues raised to zero."""
    xx, xy, yy = matrix
    mean, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    high, low = (mean + half).clip(0), (mean - half).clip(0)
    shrink = (high - low) / (2 * half + 1e-300)
    mean, lean = (high + low) / 2, shrink * (xx - yy) / 2
    return np.array([mean + lean, shrink * xy, mean - lean])
