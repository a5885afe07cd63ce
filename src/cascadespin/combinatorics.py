"""Assignments of an event's objects to the visible particles of a topology."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin._taus import LEPTONIC
from cascadespin.detector import Detector
from cascadespin.errors import CascadeSpinError, ConfigError, InputError, suggest
from cascadespin.events import (
    CHARGED,
    COMPONENTS,
    LABELS,
    Bools,
    Ints,
    columns_of,
    flat,
    owners,
    positions,
    ranges,
    stacked,
)
from cascadespin.topology import SOURCES, Topology

MAX_ASSIGNMENTS = 20_000

# Rules prune partial assignments as they grow, so those may outnumber the complete ones.
_PARTIAL_ALLOWANCE = 4
_FLAVOURS = {"electrons": 11, "muons": 13}


def assignments(
    events: ak.Array,
    topology: Topology,
    *,
    detector: Detector | None = None,
    limits: Mapping[str, int] | None = None,
) -> ak.Array:
    """Every way to assign an event's objects to the visible particles.

    No object is used twice, the rules on charge and flavour hold, and assignments related by a
    symmetry of the tree count once.

    Parameters
    ----------
    events : ak.Array
        As from `read`.
    topology : Topology
        The decay tree.
    detector : Detector, optional
        If given, only objects in its acceptance are used.
    limits : mapping, optional
        The most candidates to take from a source, tagged first and then by pT: ``{"jets": 2}``.

    Returns
    -------
    ak.Array, shape (events, var)
        Records with a field for each visible particle: its index in ``events.leptons``,
        ``taus``, ``photons`` or ``jets``.
    """
    finder = Assigner(events, topology, detector, limits or {})
    event, objects, too_many = finder.assign(np.arange(len(events)), MAX_ASSIGNMENTS)
    if len(too_many):
        raise CascadeSpinError(
            f"event {too_many[0]} has more than the limit of {MAX_ASSIGNMENTS} assignments. "
            "Limit the candidates, as in limits={'jets': 6}."
        )
    indices = ak.zip(dict(zip(finder.names, finder.labels["position"][objects], strict=True)))
    return ak.unflatten(indices, np.bincount(event, minlength=len(events)))


class Assigner:
    """The candidates for each visible particle, and their combinations.

    Objects are numbered through the flattened collections that the topology uses, in the order of
    `collections`. Objects with a ``role``, the number of a visible particle, are assigned already.
    """

    def __init__(
        self,
        events: ak.Array,
        topology: Topology,
        detector: Detector | None,
        limits: Mapping[str, int],
    ) -> None:
        if unknown := sorted(limits.keys() - SOURCES):
            raise ConfigError(f"no source {unknown[0]!r} to limit. {suggest(unknown[0], SOURCES)}")
        self.topology = topology
        self.names = list(topology.visible)
        self.collections = tuple(
            sorted({c for v in topology.visible.values() for c in v.collections})
        )
        labels = [_labels(events[name]) for name in self.collections]
        #: For each object its `LABELS`, its ``index`` in its event, and its ``position`` as given.
        self.labels = {key: np.concatenate([part[key] for part in labels]) for key in labels[0]}
        #: The taus' flat columns, and the number of the first among all objects.
        self.taus = columns_of(events["taus"]) if "taus" in self.collections else {}
        if topology.tau_decays:
            parts = [*(_as_leptonic(events[name]) for name in self.collections[:-1]), self.taus]
            self.taus = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        self.first_tau = len(self.labels["charge"]) - len(self.taus.get("px", ()))
        self.charge, self.flavour = self.labels["charge"], self.labels["flavour"]
        self._by_role = "role" in events[self.collections[0]].fields
        if "leptons" in self.collections and not self._by_role:
            self._require_labels(events["leptons"])
        offers: dict[str, list[Ints]] = {name: [] for name in self.names}
        start = 0
        for collection in self.collections:
            objects = events[collection]
            counts = ak.to_numpy(ak.num(objects))
            usable = np.ones(counts.sum(), bool)
            if detector is not None:
                usable = flat(detector.accepts(events, collection))
            # The narrow sources come first, so that a wide one is filled from what they leave.
            for source in sorted(limits, key=lambda source: source == SOURCES[source]):
                if SOURCES[source] == collection:
                    usable = _limited(objects, usable, source, limits[source])
            for name, visible in topology.visible.items():
                if collection in visible.collections:
                    fits = usable & belongs(objects, visible.source)
                    if visible.charge:
                        fits &= flat(objects["charge"]) == visible.charge
                    if self._by_role:  # the user's choice stands
                        fits = flat(objects["role"]) == self.names.index(name)
                    found = [owners(counts)[fits], start + np.flatnonzero(fits)]
                    offers[name].append(np.array(found))
            start += counts.sum()
        self._candidates: dict[str, tuple[Ints, Ints]] = {}
        for name, found in offers.items():
            event, numbers = np.hstack(found)
            in_order = numbers[np.argsort(event, kind="stable")]
            self._candidates[name] = np.bincount(event, minlength=len(events)), in_order

    def _require_labels(self, leptons: ak.Array) -> None:
        topology = self.topology
        own = {name for name, each in topology.visible.items() if "leptons" in each.collections}
        alike = {name for pair in topology.opposite_sign_same_flavour for name in pair}
        signed = alike | {name for pair in topology.opposite_sign for name in pair}
        if own & signed or any(topology.visible[name].charge for name in own):
            label(leptons, "charge")
        if own & alike:
            label(leptons, "flavour")

    def bound(self) -> Ints:
        """An upper bound on each event's assignments: their number before pair rules."""
        sizes, kinds = [], list(self.topology.visible.values())
        for position, name in enumerate(self.names):
            taken = 0 if self._by_role else kinds[:position].count(kinds[position])
            sizes.append((self._candidates[name][0] - taken).clip(0))
        return np.asarray(np.prod(sizes, axis=0, dtype=float).clip(0, 1e15), dtype=np.int64)

    def assign(self, chosen: Ints, most: int) -> tuple[Ints, Ints, Ints]:
        """The assignments of the `chosen` events, built up one visible particle at a time.

        Returns
        -------
        event : shape (assignments,)
        objects : shape (visible particles, assignments)
        too_many : the events left out for having more than `most` assignments
        """
        event = chosen[np.all([number[chosen] for number, _ in self._candidates.values()], axis=0)]
        columns: dict[str, Ints] = {}
        too_many, visible = [], self.topology.visible
        for name in self.names:
            number, candidates = self._candidates[name]
            crowded = np.bincount(event, minlength=len(number)) * number > _PARTIAL_ALLOWANCE * most
            too_many.append(np.flatnonzero(crowded))
            first = np.cumsum(number) - number
            row, place = ranges(first[event], np.where(crowded, 0, number)[event])
            new = candidates[place]
            allowed = np.ones(len(row), bool)
            for other, old in columns.items():
                alike = {*visible[name].collections} & {*visible[other].collections}
                if (alike or self._has_rule(name, other)) and not self._by_role:
                    allowed &= self._may_pair(name, new, other, old[row])
            row = row[allowed]
            event = event[row]
            columns = {other: old[row] for other, old in columns.items()} | {name: new[allowed]}
        crowded = np.bincount(event) > most
        kept = ~crowded[event]
        objects = np.array([column[kept] for column in columns.values()])
        return event[kept], objects, np.concatenate([*too_many, np.flatnonzero(crowded)])

    def _has_rule(self, a: str, b: str, *, flavour: bool = False) -> bool:
        pairs = self.topology.opposite_sign_same_flavour
        if not flavour:
            pairs += self.topology.opposite_sign
        return (a, b) in pairs or (b, a) in pairs

    def _may_pair(self, name: str, new: Ints, other: str, old: Ints) -> Bools:
        """Whether `name` may take the objects `new` where the earlier `other` has `old`."""
        # Of the assignments that a symmetry relates, the lexicographically first is kept. No
        # object repeats, so the first particle that the symmetry moves settles the order.
        ordered = any(
            next(((n, image[n]) for n in self.names if image[n] != n), None) == (other, name)
            for image in self.topology.symmetries
        )
        allowed: Bools = new > old if ordered else new != old
        if self._has_rule(name, other):
            allowed &= self.charge[new] * self.charge[old] < 0
        if self._has_rule(name, other, flavour=True):
            allowed &= self.flavour[new] == self.flavour[old]
        return allowed


def _as_leptonic(objects: ak.Array) -> dict[str, Any]:
    """The flat columns of taus that decayed to these leptons."""
    p4 = stacked(objects)
    columns = dict(zip((*COMPONENTS, *CHARGED), (*p4, *p4), strict=True))
    return columns | {"decay_mode": np.full(p4.shape[1], LEPTONIC)}


def _labels(objects: ak.Array) -> dict[str, Ints]:
    index = positions(ak.num(objects))
    given = flat(objects["position"]).astype(np.int64) if "position" in objects.fields else index
    return {key: flat(objects[key]) for key in LABELS} | {"index": index, "position": given}


def label(objects: ak.Array, name: str) -> Ints:
    """The flat ``charge`` or ``flavour`` of leptons or taus. Refuses leptons read without it."""
    values = flat(objects[name])
    if len(values) and not values.any() and "decay_mode" not in objects.fields:
        remedy = "charge or pdg_id" if name == "charge" else "pdg_id, or as electrons and muons"
        raise InputError(
            f"The leptons were read without their {name}, which this tree or its cuts need. "
            f"In the branch map or the arrays, give them with {remedy}."
        )
    return values


def belongs(objects: ak.Array, source: str) -> Bools:
    """Which of a collection's flattened objects a source offers."""
    if source in _FLAVOURS:
        return np.asarray(label(objects, "flavour") == _FLAVOURS[source])
    tagged = flat(objects["btag"])
    return tagged if source == "bjets" else np.ones_like(tagged)


def _limited(objects: ak.Array, usable: Bools, source: str, limit: int) -> Bools:
    """`usable`, less all but the first `limit` objects of a source: tagged first, then by pT."""
    contenders = np.flatnonzero(usable & belongs(objects, source))
    event = owners(ak.num(objects))[contenders]
    # Collections are in falling pT already, and the sort is stable.
    order = np.argsort(2 * event + ~flat(objects["btag"])[contenders], kind="stable")
    rank = np.arange(len(event)) - np.searchsorted(event, event)
    usable = usable.copy()
    usable[contenders[order[rank >= limit]]] = False
    return usable
