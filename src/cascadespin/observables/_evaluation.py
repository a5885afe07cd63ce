"""Observables, and their evaluation with every sum and boost done once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import awkward as ak
import hist
import numpy as np

from cascadespin import kinematics
from cascadespin.detector import Detector
from cascadespin.events import COMPONENTS, Floats, Ints, flat, owners
from cascadespin.kinematics import P4
from cascadespin.observables._terms import Seen, System, Term

# An object further than this from a particle is not that particle.
MATCH_RADIUS = 0.4


@dataclass(frozen=True)
class Observable:
    """A quantity to histogram, made by `catalogue` and computed by `evaluate`.

    Attributes
    ----------
    name, kind : str
        The histogram's name, and the kind of its `ObservableSpec`.
    label, unit : str
        For the axis. `label` is matplotlib text, in which particle names are already escaped.
    bins, range
        The regular binning.
    terms
        One recipe for each labelling of identical particles that gives another value.
    is_angle : bool
        Whether it depends on directions alone, as a cosine does, and not on the energy scale.
    """

    name: str
    kind: str
    label: str
    unit: str
    bins: int
    range: tuple[float, float]
    terms: tuple[Term, ...]
    is_angle: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """Its keys in the result of `evaluate`: the name, or NAME_1, NAME_2... for several."""
        if len(self.terms) == 1:
            return (self.name,)
        return tuple(f"{self.name}_{number + 1}" for number in range(len(self.terms)))

    @property
    def axis(self) -> hist.axis.Regular:
        """The axis of its histogram."""
        label = f"{self.label} [{self.unit}]" if self.unit else self.label
        return hist.axis.Regular(self.bins, *self.range, name=self.name, label=label)

    def entries(
        self, values: Mapping[str, ak.Array], weights: ak.Array
    ) -> tuple[ak.Array, ak.Array]:
        """The values and weights to fill, which do not depend on how like particles are labelled.

        Parameters
        ----------
        values : mapping of jagged arrays, shape (events, solutions)
            The result of `evaluate`.
        weights : jagged array, shape (events, solutions)

        Returns
        -------
        values, weights : jagged arrays, shape (events, solutions x columns)
            A solution's weight is shared equally among its columns.
        """
        columns = self.columns
        if len(columns) == 1:
            return values[self.name], weights
        counts = ak.num(weights) * len(columns)
        stacked = np.stack([flat(values[column]) for column in columns], axis=1).ravel()
        shared = np.repeat(flat(weights) / len(columns), len(columns))
        return ak.unflatten(stacked, counts), ak.unflatten(shared, counts)


class _Objects(NamedTuple):
    """Every pair of a solution and an object of its event, as flat arrays."""

    p4: P4
    solution: Ints
    solutions: int


def hardest_other(objects: _Objects, *assigned: P4) -> Floats:
    """The highest pT among the objects left once each assigned particle has taken its nearest.

    Going by direction, not by index, serves the decay record as well as a solution.
    """
    pt = kinematics.pt(objects.p4)
    for particle in assigned:
        distance = kinematics.delta_r(objects.p4, P4(*(c[objects.solution] for c in particle)))
        distance[np.isnan(pt)] = np.inf
        nearest = np.full(objects.solutions, MATCH_RADIUS)
        np.fmin.at(nearest, objects.solution, distance)
        pt[distance == nearest[objects.solution]] = np.nan
    hardest = np.full(objects.solutions, np.nan)
    np.fmax.at(hardest, objects.solution, pt)
    return hardest


class _Momenta:
    """Flat momenta of the solutions, with the sums and boosts made so far."""

    def __init__(self, p4: ak.Array, events: ak.Array | None, detector: Detector | None) -> None:
        self.counts = np.asarray(ak.num(p4)) if p4.ndim > 1 else None
        self.p4 = p4 if self.counts is None else ak.flatten(p4)
        self.events = events
        self.detector = detector
        self.known: dict[Seen, P4] = {}

    def __getitem__(self, seen: Seen) -> P4:
        if seen not in self.known:
            self.known[seen] = self._compute(*seen)
        return self.known[seen]

    def _compute(self, system: System, frames: tuple[System, ...]) -> P4:
        if frames:
            before = frames[:-1]
            return kinematics.boost(self[Seen(system, before)], self[Seen(frames[-1], before)])
        if len(system) > 1:
            return kinematics.total(self[Seen((name,))] for name in system)
        particle = self.p4[system[0]]
        return P4(*(np.asarray(particle[c], dtype=np.float64) for c in COMPONENTS))

    @cached_property
    def event_of_solution(self) -> Ints:
        return np.arange(len(self.p4)) if self.counts is None else owners(self.counts)

    def objects(self, collection: str) -> _Objects:
        if self.events is None:
            raise TypeError(f"The pT of unassigned {collection} needs the events: pass events=.")
        objects = self.events[collection]
        if self.detector is not None:
            objects = objects[self.detector.accepts(self.events, collection)]
        sizes = np.asarray(ak.num(objects))
        each = sizes[self.event_of_solution]
        shift = (np.cumsum(sizes) - sizes)[self.event_of_solution] - (np.cumsum(each) - each)
        solution = owners(each)
        rows = np.arange(len(solution)) + shift[solution]
        return _Objects(P4(*(flat(objects[c])[rows] for c in COMPONENTS)), solution, len(each))

    def value(self, term: Term) -> Floats:
        objects = [self.objects(term.collection)] if term.collection else []
        values: Floats = term.function(*objects, *(self[seen] for seen in term.arguments))
        if term.charged is None:
            return values
        charge = np.sign(np.asarray(self.p4[term.charged]["charge"]))
        if term.charge:
            return np.where(charge == term.charge, values, np.nan)
        return np.where(charge != 0, charge * values, np.nan)


@np.errstate(all="ignore")
def evaluate(
    observables: Mapping[str, Observable],
    p4: ak.Array,
    events: ak.Array | None = None,
    *,
    detector: Detector | None = None,
) -> dict[str, ak.Array]:
    """Compute many observables at once.

    Parameters
    ----------
    observables : mapping
        The result of `catalogue`, or a part of it.
    p4 : ak.Array, shape (events,) or (events, solutions)
        Records with a Momentum4D for each particle: ``reconstruct(...).solutions.p4``, or the
        result of `match_truth`.
    events : ak.Array, shape (events,), optional
        Needed only for the pT of an unassigned object.
    detector : Detector, optional
        If given, only objects in its acceptance count as unassigned.

    Returns
    -------
    dict
        A float64 array in the shape of `p4` for each of the observables' `columns`. It is NaN
        where an entry does not belong, such as ``cos_helicity_plus`` for a negative lepton.

    Examples
    --------
    >>> from cascadespin import Config
    >>> from cascadespin.events import momenta
    >>> from cascadespin.observables import catalogue
    >>> pt_w = catalogue(Config.load("single-w").topology)["pt_W"]
    >>> p4 = ak.zip({"W": momenta([30.0], [40.0], [0.0], [95.0])}, depth_limit=1)
    >>> evaluate({"pt_W": pt_w}, p4)["pt_W"].tolist()
    [50.0]
    """
    momenta = _Momenta(p4, events, detector)
    values = {
        column: ak.from_numpy(momenta.value(term))
        for observable in observables.values()
        for column, term in zip(observable.columns, observable.terms, strict=True)
    }
    if momenta.counts is None:
        return values
    offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(momenta.counts)]))
    return {
        column: ak.Array(ak.contents.ListOffsetArray(offsets, value.layout))
        for column, value in values.items()
    }
