"""Events from objects that the user has assigned already, as ``{"lepton": ..., "b": ...}``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.errors import InputError, suggest
from cascadespin.events import (
    COLLECTIONS,
    COMPONENTS,
    LABELS,
    Collection,
    columns_of,
    momenta,
    owners,
    tau_fields,
)
from cascadespin.io import as_events
from cascadespin.topology import SOURCES, Topology, Visible

_BESIDE = ("met", "weight", "entry", "level")
# A lepton of no stated flavour gets the resolution of an electron.
_FLAVOURS = {"leptons": 11, "electrons": 11, "muons": 13, "taus": 15}


def is_by_role(given: Any, topology: Topology) -> bool:
    """Whether `given` is a mapping by the tree's visible particles, and not by kinds of object."""
    if not isinstance(given, Mapping):
        return False
    named = [name for name in topology.visible if name in given]
    # A particle may be called "jets", but then it is not a list of them.
    return any(name not in SOURCES or getattr(given[name], "ndim", 2) == 1 for name in named)


def events_by_role(given: Mapping[str, Any], topology: Topology) -> ak.Array:
    """Events in our layout whose objects have a ``role``: their place in ``topology.visible``."""
    known = [*topology.visible, *_BESIDE]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"The tree has no visible {unknown[0]!r}. {suggest(unknown[0], known)}")
    if topology.tau_decays:
        raise InputError("A tree with tau_decays takes lists. Give 'leptons', 'taus' and 'met'.")
    beside = {name: given[name] for name in _BESIDE if name in given}
    parts: dict[str, list[ak.Array]] = {}
    for role, (name, visible) in enumerate(topology.visible.items()):
        if given.get(name) is None:
            raise InputError(f"No objects are given for {name!r}. Give every visible particle's.")
        objects = ak.Array(given[name])
        if objects.ndim != 1:
            raise InputError(
                f"{name!r} is a list of objects in each event. Give one or None, as ak.firsts "
                f"does, or give the lists by kind, as {visible.collection!r}, to try every choice."
            )
        if visible.collection == "taus" and not {"charge", "Charge", "pdg_id", "pdgId"} & {
            *objects.fields
        }:
            objects = ak.with_field(objects, visible.charge or 0, "charge")
        kind, labels = _kind(objects, visible)
        events = as_events({kind: objects[:, None], **beside})
        found = events[SOURCES[kind]]
        for label, value in (labels | {"role": role}).items():
            found = ak.with_field(found, value, label)
        parts.setdefault(visible.collection, []).append(found)
    if len(lengths := {len(part) for each in parts.values() for part in each}) > 1:
        raise InputError(f"The arrays have lengths {sorted(lengths)}. Give one entry an event.")
    for name in COLLECTIONS:
        objects = _joined(parts[name]) if name in parts else ak.to_packed(events[name][:, :0])
        events = ak.with_field(events, objects, name)
    return events


def _kind(objects: ak.Array, visible: Visible) -> tuple[str, dict[str, int]]:
    """The kind of object to read them as, and the labels to give them afterwards.

    With its role known, a lepton needs neither a flavour nor a charge.
    """
    fields = {name.lower() for name in objects.fields}
    if visible.collection not in {"leptons", "taus"} or fields & {"pdg_id", "pdgid"}:
        return visible.collection, {}
    labels = {"collection": Collection[visible.source.upper()].value}
    if "charge" not in fields:
        return "photons", labels | {
            "charge": visible.charge or 0,
            "flavour": _FLAVOURS[visible.source],
        }
    unknown = visible.source == "leptons" and "flavour" not in fields
    return "electrons" if unknown else visible.source, labels


def _joined(parts: list[ak.Array]) -> ak.Array:
    """One collection in falling pT. Each object's ``position`` in what was given is 0."""
    event = np.concatenate([owners(ak.num(part)) for part in parts])
    each = [columns_of(part) for part in parts]
    columns = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    order = np.lexsort((-np.hypot(columns["px"], columns["py"]), event))
    labels = {name: columns[name][order] for name in (*LABELS, "role")}
    labels |= tau_fields(columns, order) if "decay_mode" in columns else {}
    p4 = (columns[name][order] for name in COMPONENTS)
    objects = momenta(*p4, **labels, position=np.zeros(len(event), np.int32))
    return ak.unflatten(objects, np.bincount(event, minlength=len(parts[0])))
