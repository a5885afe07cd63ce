"""Observables, and their evaluation with every sum and boost done once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import awkward as ak
import hist
import numpy as np
from numpy.typing import NDArray

from cascadespin import kinematics
from cascadespin._taus import LEPTONIC
from cascadespin.detector import Detector
from cascadespin.events import COMPONENTS, Floats, Ints, flat, owners, ranges, stacked
from cascadespin.kinematics import P4
from cascadespin.observables._terms import Objects, Seen, System, Term
from cascadespin.observables._views import View, charged_part

_BLOCK = 8192  # solutions at a time, so that the intermediate arrays stay in the processor's cache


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
        The number of bins, and the ends of the axis.
    terms
        One recipe for each labelling of identical particles that gives another value.
    is_angle : bool
        Whether it depends on directions alone, as a cosine does, and not on the energy scale.
    edges : tuple of float, optional
        Those of the bins, if they are not regular.
    calibration : tuple of pairs, optional
        Means of an event, and the true values that they stand for.
    labellings : tuple of int
        For each of the tree's symmetries, which of the `terms` it gives.
    """

    name: str
    kind: str
    label: str
    unit: str
    bins: int
    range: tuple[float, float]
    terms: tuple[Term, ...]
    is_angle: bool = False
    edges: tuple[float, ...] | None = None
    calibration: tuple[tuple[float, float], ...] | None = None
    labellings: tuple[int, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """Its keys in the result of `evaluate`: the name, or NAME_1, NAME_2... for several."""
        if len(self.terms) == 1:
            return (self.name,)
        return tuple(f"{self.name}_{number + 1}" for number in range(len(self.terms)))

    @property
    def axis(self) -> hist.axis.Regular | hist.axis.Variable:
        """The axis of its histogram."""
        label = f"{self.label} [{self.unit}]" if self.unit else self.label
        if self.edges:
            return hist.axis.Variable(self.edges, name=self.name, label=label)
        return hist.axis.Regular(self.bins, *self.range, name=self.name, label=label)

    def calibrated(self, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
        """Events' means and spreads, times the true value over the mean of the `calibration`.

        That ratio is a power of the mean between two points, and constant beyond the last ones.
        """
        if not self.calibration:
            return means, spreads
        seen, true = np.log(self.calibration).T

        def corrected(x: Floats) -> Floats:
            return np.asarray(x * np.exp(np.interp(np.log(x.clip(1e-300)), seen, true - seen)))

        return corrected(means), (corrected(means + spreads) - corrected(means - spreads)) / 2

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


class Momenta:
    """The values of terms, with every sum and boost made once.

    Only ufuncs are applied to what `particle` and `charge` return for a name, so these may be
    arrays or the values inside a compiled kernel.
    """

    def __init__(self, particle: Callable[[str], P4], charge: Callable[[str], Any]) -> None:
        self._particle, self._charge = particle, charge
        self._known: dict[Seen, P4] = {}
        self._boosts: dict[Seen, Callable[[P4], P4]] = {}

    def __getitem__(self, seen: Seen) -> P4:
        if seen not in self._known:
            self._known[seen] = self._compute(*seen)
        return self._known[seen]

    def _compute(self, system: System, frames: tuple[System, ...]) -> P4:
        if frames:
            frame = Seen(frames[-1], frames[:-1])
            if frame not in self._boosts:
                self._boosts[frame] = kinematics.boost_into(self[frame])
            return self._boosts[frame](self[Seen(system, frame.frames)])
        if len(system) > 1:
            return kinematics.total(self[Seen((name,))] for name in system)
        return self._particle(system[0])

    def value(self, term: Term, *objects: Objects) -> Any:
        """The term's number for each solution."""
        values = term.function(*objects, *(self[seen] for seen in term.arguments), *term.settings)
        if term.charged is None:
            return values
        charge = self._charge(term.charged)
        if term.charge:
            return np.where(charge * term.charge > 0, values, np.nan)
        return np.where(abs(charge) > 0, np.sign(charge) * values, np.nan)


class _Columns:
    """The fields of the solutions as flat arrays, each read once."""

    def __init__(self, p4: ak.Array, events: ak.Array | None, detector: Detector | None) -> None:
        self.counts = np.asarray(ak.num(p4)) if p4.ndim > 1 else None
        self.records = (p4 if self.counts is None else ak.flatten(p4)).layout
        self.events, self.detector = events, detector
        self.column = functools.cache(self._column)

    def _column(self, name: str, field: str) -> NDArray[Any]:
        # Going through the layout spares making an ak.Array for each of some fifty columns.
        return np.asarray(self.records[name][field].to_backend_array(allow_missing=False))

    def particle(self, name: str, rows: slice | Ints) -> P4:
        return P4(*(self.column(name, c)[rows].astype(np.float64, copy=False) for c in COMPONENTS))

    def momenta(self, rows: slice | Ints) -> Momenta:
        return Momenta(
            lambda name: self.particle(name, rows), lambda name: self.column(name, "charge")[rows]
        )

    def of(self, terms: Sequence[Term]) -> dict[Term, Floats]:
        """The values of any terms, shape (solutions,)."""
        plain = list(dict.fromkeys(leaf for term in terms for leaf in term.leaves))
        values = {term: self.of_others(term) for term in plain if term.collection}
        for view in {term.view for term in plain}:
            alike = [term for term in plain if term.view == view and not term.collection]
            found = self.in_view(view, alike) if view and alike else self.of_solutions(alike)
            values |= zip(alike, found, strict=True)

        def value(term: Term) -> Floats:
            if term not in values:
                values[term] = term.function(*term.settings, *map(value, term.parts))
            return values[term]

        return {term: value(term) for term in terms}

    def of_solutions(self, terms: Sequence[Term]) -> Floats:
        """The values (terms, solutions) of terms that need only the solutions' momenta."""
        values = np.empty((len(terms), len(self.records)))
        for start in range(0, len(self.records), _BLOCK):
            block = slice(start, start + _BLOCK)
            momenta = self.momenta(block)
            for row, term in zip(values, terms, strict=True):
                row[block] = momenta.value(term)
        return values

    @cached_property
    def event(self) -> Ints:
        """The event of each solution."""
        return np.arange(len(self.records)) if self.counts is None else owners(self.counts)

    def _distinct(self, names: Iterable[str]) -> tuple[Ints, Ints] | None:
        """A solution for each choice of objects for `names`, and each solution's place among them.

        None if the solutions do not say which objects they took, as the truth does not.
        """
        key = self.event
        for name in names:
            if self.events is None or "index" not in self.records[name].fields:
                return None
            index = 2 * self.column(name, "index") + self._is_leptonic(name)
            key = key * (int(index.max(initial=0)) + 1) + index
        _, rows, places = np.unique(key, return_index=True, return_inverse=True)
        return rows, places

    def _is_leptonic(self, name: str) -> Any:
        """Whether each solution took a lepton for a tau's decay."""
        is_tau = "decay_mode" in self.records[name].fields
        return (
            self.column(name, "decay_mode") == LEPTONIC
            if is_tau
            else np.zeros(len(self.records), bool)
        )

    def _assigned(self, name: str, collection: str, rows: Ints, *, charged: bool = False) -> P4:
        """The objects that some solutions took for a visible particle, as they were measured.

        With `charged`, it is the charged part of hadronic taus, and NaN for leptons.
        """
        momenta, is_leptonic = np.full((4, len(rows)), np.nan), self._is_leptonic(name)[rows]
        for source, own in ((collection, ~is_leptonic), ("leptons", is_leptonic)):
            if own.any() and (source == "taus" or not charged):
                objects = cast("ak.Array", self.events)[source]
                objects = objects["charged"] if charged else objects
                sizes = np.asarray(ak.num(objects))
                first = (np.cumsum(sizes) - sizes)[self.event[rows[own]]]
                momenta[:, own] = stacked(objects)[:, first + self.column(name, "index")[rows[own]]]
        return P4(*momenta)

    def in_view(self, view: View, terms: Sequence[Term]) -> Floats:
        """The values (terms, solutions) of terms that take their momenta from `view`."""
        topology, everyone = view.topology, np.arange(len(self.records))
        distinct = self._distinct(topology.visible)
        rows, places = distinct or (everyone, everyone)
        taken = {name for term in terms for seen in term.arguments for name in seen.system}
        taus = [name for name in topology.visible if charged_part(name) in taken]
        if distinct and (events := self.events) is not None:
            visible = {
                n: self._assigned(n, v.collection, rows) for n, v in topology.visible.items()
            }
            parts = [self._assigned(name, "taus", rows, charged=True) for name in taus]
            missing = P4(*(flat(events["met"][c])[self.event[rows]] for c in ("px", "py")))
        else:
            visible = {name: self.particle(name, rows) for name in topology.visible}
            parts = [P4(*stacked(ak.Array(self.records[n]["charged"]))[:, rows]) for n in taus]
            missing = kinematics.total(self.particle(name, rows) for name in topology.invisible)
        visible |= zip(map(charged_part, taus), parts, strict=True)
        seen = view.momenta(visible, missing)
        momenta = Momenta(seen.__getitem__, lambda name: self.column(name, "charge")[rows])
        return np.array([momenta.value(term) for term in terms])[:, places]

    def of_others(self, term: Term) -> Floats:
        """The values of a term that takes the event's objects of a collection."""
        collection, everyone = str(term.collection), np.arange(len(self.records))
        if self.events is None:
            raise TypeError(f"The pT of unassigned {collection} needs the events: pass events=.")
        names = [name for seen in term.arguments for name in seen.system]
        rows, places = self._distinct(names) or (everyone, everyone)
        objects = self.events[collection]
        p4, owner = stacked(objects), owners(ak.num(objects))
        if self.detector is not None:
            accepted = flat(self.detector.accepts(self.events, collection))
            p4, owner = p4[:, accepted], owner[accepted]
        first, end = (np.searchsorted(owner, self.event[rows] + step) for step in (0, 1))
        solution, chosen = ranges(first, end - first)
        pairs = Objects(P4(*p4[:, chosen]), solution, len(rows))
        return np.asarray(self.momenta(rows).value(term, pairs)[places])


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
        Needed for the pT of an unassigned object. The transverse mass, MT2 and the like take the
        measured objects and missing pT from here. Without it, and for the truth, they take the
        momenta of `p4`.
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
    columns = _Columns(p4, events, detector)
    terms = {c: t for o in observables.values() for c, t in zip(o.columns, o.terms, strict=True)}
    values = columns.of(list(terms.values()))
    layouts = {column: ak.contents.NumpyArray(values[term]) for column, term in terms.items()}
    if columns.counts is not None:
        offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(columns.counts)]))
        layouts = {c: ak.contents.ListOffsetArray(offsets, v) for c, v in layouts.items()}
    return {column: ak.Array(layout) for column, layout in layouts.items()}
