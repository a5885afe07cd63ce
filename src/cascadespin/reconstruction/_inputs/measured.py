"""What is known of an assignment: as tables for many, and as numbers inside a kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin._taus import PION
from cascadespin.detector import Detector
from cascadespin.detector._particles import Particles
from cascadespin.detector._response import Transfer
from cascadespin.events import COLLECTIONS, Bools, Floats, Ints, flat, owners, stacked
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.transfer import Tails, centre, width
from cascadespin.topology import Topology

Take = Callable[[int], Sequence[Any]]

_LARGEST_MOMENTUM = 1e7  # GeV
_RHO, _A1, _HEAVIEST_HADRONS = 0.775, 1.23, 1.77  # GeV, in a tau's decay


class Tables(NamedTuple):
    """The inputs of many assignments. A kernel gets them in this order.

    Attributes
    ----------
    constants : shape (3 * mass entries + 3 or 11,)
        Value, error and width of each mass, the regulator, 1 / sqrt(s) of a proton collider, 1 if
        the errors are log-normal, and any total momentum with its errors.
    events : shape (events, 5)
        Missing pT and its covariance xx, xy, yy.
    objects : shape (objects, 4, 16 or 22)
        Momentum, and where needed its three error vectors and its `Tails`.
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
    """One assignment inside a kernel. `masses` is by particle.

    `errors` and `tails` may be empty. `total` is the sum of all final particles, if that is given.
    """

    topology: Topology
    masses: dict[str, KnownMass]
    epsilon: Any
    inverse_sqrt_s: Any
    log_normal: Any
    met: Sequence[Any]
    met_covariance: Sequence[Any]
    visible: dict[str, P4]
    errors: dict[str, list[P4]]
    tails: dict[str, Tails]
    total: P4
    total_error: P4

    @classmethod
    def read(
        cls, take: Take, topology: Topology, *, errors: bool = True, tails: bool = False
    ) -> Measured:
        """Take the fields that `Tables` lays out.

        Masses are inputs, so that new values need no new kernel; only their zeros are built in.
        """
        masses: dict[str, KnownMass] = {}
        for mass in topology.masses.values():
            numbers = zip(take(3), (mass.value, mass.error, mass.width), strict=True)
            known = KnownMass(*(field if number else 0.0 for field, number in numbers))
            masses |= dict.fromkeys(mass.particles, known)
        epsilon, inverse_sqrt_s, log_normal = take(3)
        whole = (P4(*take(4)), P4(*take(4))) if topology.total_momentum else (P4(), P4())
        met, covariance = take(2), take(3)
        visible, vectors, shapes = {}, {}, {}
        for name in topology.visible:
            visible[name] = P4(*take(4))
            if name in masses:
                visible[name] = visible[name].with_mass2(masses[name].value ** 2)
            if errors:
                scale, polar, azimuth = (P4(*take(4)) for _ in range(3))
                vectors[name] = [scale, polar, P4(azimuth.px, azimuth.py)]
            if tails:
                shapes[name] = Tails(*take(len(Tails._fields)))
        seen = met, covariance, visible, vectors, shapes
        return cls(topology, masses, epsilon, inverse_sqrt_s, log_normal, *seen, *whole)

    @property
    def missing(self) -> P4:
        """What the visible particles leave of the `total` momentum."""
        return self.total - total(self.visible.values())

    @property
    def masses2(self) -> dict[str, Any]:
        """Squared masses by particle."""
        return {name: mass.value * mass.value for name, mass in self.masses.items()}

    def is_lepton(self, particle: str) -> Any:
        """Whether a particle from ``tau_decays`` is a lepton."""
        return self.visible[particle] @ self.visible[particle] < PION**2 / 4

    def scale_error(self, particle: str) -> Any:
        """The relative error on the size of a visible momentum."""
        p, scale = self.visible[particle], self.errors[particle][0]
        return np.sqrt((scale.px**2 + scale.py**2) / (p.px**2 + p.py**2))

    def visible_sum(self, particle: str) -> P4:
        """The sum of the visible momenta below a particle."""
        return total(self.visible[name] for name in self.topology.visible_below(particle))


def constants(
    topology: Topology, epsilon: float = 0.0, sqrt_s: float = math.inf, log_normal: bool = False
) -> Floats:
    """`Tables.constants`."""
    masses = [x for m in topology.masses.values() for x in (m.value, m.error, m.width)]
    whole = [*given.value, *given.error] if (given := topology.total_momentum) else []
    return np.array([*masses, epsilon, 1 / sqrt_s, log_normal, *whole])


def tabulate(
    events: ak.Array,
    collections: Sequence[str],
    detector: Detector,
    *,
    errors: bool,
    calibrated: bool,
    massless: bool,
    transfers: Mapping[str, Transfer] | None = None,
) -> tuple[Floats, Floats]:
    """`Tables.events` and `Tables.objects`, the latter through the flattened `collections`.

    Every object of an event adds its error to the missing pT's, whether it is assigned or not. A
    stored covariance replaces that sum and the soft term, except where it is smaller than the sum.
    With `transfers`, a Gaussian near each transfer function stands for the detector's resolution.
    """
    met = np.array([flat(events["met"][name]) for name in ("px", "py")])
    covariance = np.zeros((3, len(events)))
    rows = {}
    for name in COLLECTIONS if errors else collections:
        objects, subdetector, transfer = events[name], detector[name], (transfers or {}).get(name)
        p4, event = stacked(objects), owners(ak.num(objects))
        if not (len(event) or name in collections):
            continue
        counted = np.ones(len(event), bool)
        if name == "jets" and "taus" in collections and (errors or calibrated):
            # Files list a hadronic tau as a jet too. In a tree with taus, it counts as the tau.
            jets, taus = (Particles.measured(events, [each]) for each in ("jets", "taus"))
            counted = ~jets.overlaps(taus)
        measured = p4
        if calibrated:
            p4 = p4 * np.exp(centre(transfer)) if transfer else subdetector.corrected(p4)
            shift = (p4 - measured)[:2] * (transfer.missing if transfer else 1.0)
            met -= _event_sums(event, counted * shift, len(events))
        if name == "taus":
            p4 = _at_mode_mass(p4, measured, flat(objects["decay_mode"]))
        if massless or (transfer and name == "jets"):  # which leads back to the quark
            p4[3] = np.sqrt(p4[0] ** 2 + p4[1] ** 2 + p4[2] ** 2)
        rows[name] = p4
        if errors:
            vectors = subdetector.error_vectors(p4)
            own = np.array([width(transfer), transfer.eta, transfer.phi]) if transfer else None
            if own is None and name == "taus" and len(event) and (flow := detector._particle_flow):
                own = flow.errors(objects)
            if own is not None:
                ratio = own / np.maximum(subdetector.errors(p4[:3])[:3], 1e-300)
                vectors *= np.where(np.isnan(own), 1, ratio)[:, None]
            x, y = counted * vectors[:, 0], counted * vectors[:, 1]
            covariance += _event_sums(event, np.sum([x * x, x * y, y * y], axis=1), len(events))
            rows[name] = np.concatenate([p4, *vectors])
    stored = np.array([flat(events["met"][f"cov_{axes}"]) for axes in ("xx", "xy", "yy")])
    soft = np.array([[1.0], [0.0], [1.0]]) * detector.soft_variance(events)
    if (usable := (stored[0] > 0) & (stored[0] * stored[2] > stored[1] ** 2)).any():
        soft = np.where(usable, _positive_part(stored - covariance), soft)
    objects = np.concatenate([rows[name] for name in collections], axis=1)
    return np.ascontiguousarray(np.vstack([met, covariance + soft]).T), objects.T.copy()


def mark_leptonic(objects: Floats, is_lepton: Bools) -> None:
    """Make leptons massless and hadronic taus no lighter than a pion, for `Measured.is_lepton`."""
    p = P4(*objects[:, :4].T)
    objects[:, 3] = p.with_mass2(np.where(is_lepton, 0, np.maximum(p @ p, PION**2))).E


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


def _at_mode_mass(p4: Floats, measured: Floats, mode: Ints) -> Floats:
    """Hadronic taus (4, n) with a mass that their decay mode allows, where that is known.

    The measured mass stays if it is credible. A jet's is often not, and the mode's usual one then
    takes its place: that of the pion, the rho or the a1.
    """
    mass = kinematics.mass(P4(*measured))
    usual = np.select([mode == 0, mode == 1], [PION, _RHO], _A1)
    mass = np.where((mode > 0) & (mass > 2 * PION) & (mass < _HEAVIEST_HADRONS), mass, usual)
    return np.where(mode >= 0, P4(*p4).with_mass2(mass**2).parts, p4)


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
