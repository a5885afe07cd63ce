"""The ``[selection]`` table, and the events that pass each of its lines."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import awkward as ak
import numpy as np
import pydantic

from cascadespin._expressions import Expression, ExpressionText
from cascadespin._tables import Table
from cascadespin.combinatorics import belongs, label
from cascadespin.detector import Detector
from cascadespin.errors import suggest
from cascadespin.events import COLLECTIONS, Bools, Floats, Ints, flat, owners, stacked
from cascadespin.reconstruction import Status
from cascadespin.topology import SOURCES, Topology
from cascadespin.topology._entries import TAU_DECAYS, parts_of

ALL = "all events"
VALID = "valid momenta"
ASSIGNED = "with an assignment"
_ACCEPTED = "{} accepted: {} or more"
_OUR_STEPS = "|".join(
    (
        ALL,
        VALID,
        ASSIGNED,
        "fit converged",
        "with a solution",
        "chi2 < .*",
        _ACCEPTED.format(".*", ".*"),
    )
)


def _known(name: Any, known: Any) -> str:
    if (lower := str(name).strip().lower()) not in known:
        raise ValueError(f"{name!r} is not known here. {suggest(lower, known)}")
    return lower


def check_cut_names(names: Iterable[str]) -> None:
    """Raise a `ValueError` for a name that the cut flow already has."""
    if taken := [name for name in names if re.fullmatch(_OUR_STEPS, name)]:
        raise ValueError(f"every cut flow has a line {taken[0]!r}. Rename that cut")


class ObjectCuts(Table):
    """The acceptance for one collection. A cut that is left out stays the detector's."""

    pt_min: float | None = pydantic.Field(default=None, ge=0)
    eta_max: float | None = pydantic.Field(default=None, gt=0)


class Cut(Table):
    """An expression over an event's branches, or a window on a quantity of its accepted objects.

    Both ends of a window belong to it. An expression without a window passes where it is true.
    """

    expression: ExpressionText | None = None
    count: str | None = None
    charge: str | None = None
    pt: str | None = None
    mass: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)
    min: float = -math.inf
    max: float = math.inf
    equals: int | None = None
    veto: bool = False

    @pydantic.field_validator("count", "charge", "pt", "mass")
    @classmethod
    def _known_sources(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        charged = [source for source, kind in SOURCES.items() if kind in {"leptons", "taus"}]
        wider = {
            "pt": [*SOURCES, "met"],
            "charge": [*charged, TAU_DECAYS],
            "count": [*SOURCES, TAU_DECAYS],
        }
        known = wider.get(str(info.field_name), SOURCES)
        if isinstance(value, tuple):
            return tuple(_known(source, known) for source in value)
        return None if value is None else _known(value, known)

    @pydantic.model_validator(mode="after")
    def _one_window(self) -> Cut:
        if sum(map(bool, (self.expression, self.count, self.charge, self.pt, self.mass))) != 1:
            raise ValueError("give exactly one of count, charge, pt, mass and expression")
        windows = (self.equals is not None) + (self.min != -math.inf or self.max != math.inf)
        if windows > 1 or not (windows or self.expression):
            raise ValueError("give either equals, or min and/or max")
        if self.min > self.max:
            raise ValueError("min is above max. For the outside of a window, set veto = true")
        return self

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources of objects that it looks at."""
        return self.mass or tuple(filter(None, (self.count, self.charge, self.pt)))

    def passes(self, objects: _Accepted, origin: str) -> Bools:
        """Whether each event passes. One that lacks the objects is outside the window."""
        value: Any
        if self.expression:
            events = objects.events
            extra = events["extra"] if "extra" in events.fields else None
            return self.accepts(extra, len(events), origin) if len(events) else np.zeros(0, bool)
        if self.count:
            value = sum(map(objects.count, parts_of(self.count)))
        elif self.charge:
            value = sum(map(objects.charge, parts_of(self.charge)))
        elif self.pt == "met":
            value = np.hypot(*(flat(objects.events["met"][axis]) for axis in ("px", "py")))
        else:
            px, py, pz, energy = objects.leading(self.sources)
            mass2 = energy**2 - px**2 - py**2 - pz**2
            value = np.hypot(px, py) if self.pt else np.sqrt(mass2.clip(0))
        return self._inside(value)

    def accepts(self, branches: Any, size: int, origin: str = "The events") -> Bools:
        """Whether each of `size` events with these branches passes its expression."""
        value = Expression(str(self.expression)).evaluate(branches, size, origin)
        if self.equals is None and (self.min, self.max) == (-math.inf, math.inf):
            return np.asarray((abs(value) > 0) != self.veto)
        return self._inside(value)

    def _inside(self, value: Any) -> Bools:
        low, high = (self.min, self.max) if self.equals is None else (self.equals, self.equals)
        return np.asarray(((low <= value) & (value <= high)) != self.veto)


class Selection(Table):
    """The ``[selection]`` table: object cuts, then named cuts in the order written."""

    objects: dict[str, ObjectCuts] = pydantic.Field(default_factory=dict)
    cuts: dict[str, Cut] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("objects")
    @classmethod
    def _known_collections(cls, objects: dict[str, ObjectCuts]) -> dict[str, ObjectCuts]:
        return {_known(name, COLLECTIONS): cuts for name, cuts in objects.items()}

    @pydantic.field_validator("cuts")
    @classmethod
    def _own_names(cls, cuts: dict[str, Cut]) -> dict[str, Cut]:
        check_cut_names(cuts)
        return cuts

    @property
    def expressions(self) -> dict[str, str]:
        """The expressions among the cuts, by the name of their cut."""
        return {name: cut.expression for name, cut in self.cuts.items() if cut.expression}

    def steps(
        self, events: ak.Array, topology: Topology, detector: Detector, origin: str = "The events"
    ) -> Iterator[tuple[str, Bools, Status]]:
        """Each line of the cut flow, the events that pass it, and the status of the others."""
        objects = _Accepted(events, detector)
        needed = Counter(
            TAU_DECAYS if name in topology.tau_decays else visible.collection
            for name, visible in topology.visible.items()
        )
        for name in (*COLLECTIONS, TAU_DECAYS):
            if needed[name]:
                enough = np.sum([*map(objects.count, parts_of(name))], axis=0) >= needed[name]
                yield _ACCEPTED.format(name, needed[name]), enough, Status.NO_ASSIGNMENT
        for name, cut in self.cuts.items():
            with np.errstate(all="ignore"):
                passed = cut.passes(objects, origin)
            yield name, passed, Status.NOT_SELECTED


class _Accepted:
    """The objects of some events that are within a detector's acceptance."""

    def __init__(self, events: ak.Array, detector: Detector) -> None:
        self.events = events
        self._detector = detector
        self._known: dict[str, tuple[Bools, Ints]] = {}

    def _of(self, source: str) -> tuple[Bools, Ints]:
        """Which flattened objects of its collection a source offers, and the event of each."""
        if source not in self._known:
            objects = self.events[SOURCES[source]]
            accepted = flat(self._detector.accepts(self.events, SOURCES[source]))
            self._known[source] = accepted & belongs(objects, source), owners(ak.num(objects))
        return self._known[source]

    def count(self, source: str) -> Ints:
        offered, event = self._of(source)
        return np.bincount(event[offered], minlength=len(self.events))

    def charge(self, source: str) -> Any:
        offered, event = self._of(source)
        charges = label(self.events[SOURCES[source]], "charge")
        return np.bincount(event[offered], charges[offered], len(self.events))

    def leading(self, sources: tuple[str, ...]) -> Floats:
        """The sum (4, events) of each source's hardest object not yet taken; NaN if none is."""
        total = np.zeros((4, len(self.events)))
        taken: dict[str, list[int] | Ints] = {}
        for source in sources:
            collection = SOURCES[source]
            offered, event = self._of(source)
            rows = np.setdiff1d(np.flatnonzero(offered), taken.get(collection, []))
            found, first = np.unique(event[rows], return_index=True)
            taken[collection] = np.append(taken.get(collection, []), rows[first])
            momentum = np.full_like(total, np.nan)
            momentum[:, found] = stacked(self.events[collection])[:, rows[first]]
            total += momentum
        return total
