"""Finding the particles of a process in decay records, and its density at their momenta."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.errors import ConfigError
from cascadespin.events import Floats, Ints, beams_of, flat, owners, stacked
from cascadespin.kinematics import P4
from cascadespin.model._density.angles import Angles, TauParts
from cascadespin.model._density.cross_section import production_of
from cascadespin.model._density.decays import Densities
from cascadespin.model._density.record import check_masses
from cascadespin.model._particles import HADRONS
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import Node, topology_of, walk
from cascadespin.topology import Topology
from cascadespin.truth import match_truth

_BLOCK = 2048  # events whose matrices stay in the processor's cache


@dataclass(frozen=True)
class Found:
    """The momenta and ids of the particles below `roots`, in the `events` that have them."""

    roots: Sequence[Node]
    events: Ints
    p4: Mapping[str, P4]
    pdg_id: Mapping[str, Ints]
    taus: Mapping[str, TauParts]

    def moved(self, change: Callable[[P4], P4]) -> Found:
        """The same after a `change` of every momentum."""
        taus = {name: TauParts(mode, change(part)) for name, (mode, part) in self.taus.items()}
        return replace(self, p4={name: change(p) for name, p in self.p4.items()}, taus=taus)

    def __getitem__(self, rows: slice) -> Found:
        p4 = {name: _rows(p, rows) for name, p in self.p4.items()}
        pdg_id = {name: ids[rows] for name, ids in self.pdg_id.items()}
        taus = {n: TauParts(mode[rows], _rows(part, rows)) for n, (mode, part) in self.taus.items()}
        return Found(self.roots, self.events[rows], p4, pdg_id, taus)


def _rows(p: P4, rows: slice) -> P4:
    return P4(*(part[rows] for part in p))


def _flat(vector: Any) -> P4:
    return P4(*map(_column, kinematics.components(vector)))


def _column(values: Any) -> Any:
    return flat(values) if isinstance(values, ak.Array) else np.ravel(values)


def _tau_parts(vector: Any, size: int) -> TauParts:
    """Those that a vector has as its fields. The others are unknown."""
    mode, charged = getattr(vector, "decay_mode", None), getattr(vector, "charged", None)
    return TauParts(
        np.full(size, -1) if mode is None else _column(mode),
        P4(*np.full((4, size), np.nan)) if charged is None else _flat(charged),
    )


def _seen_of_taus(roots: Sequence[Node]) -> list[str]:
    return [node.name for node in walk(roots) if node.kind.pdg_id == HADRONS]


def _shape(roots: Sequence[Node]) -> set[tuple[str, str | None]]:
    return {(node.name, node.kind.source and "seen") for node in walk(roots)}


def at(truth: ak.Array | Mapping[str, Any], tree: Topology, models: Sequence[Dynamics]) -> Floats:
    """The densities of production and of decays: shape (2, models, events), NaN if not found.

    `truth` is events with a decay record, or momenta by the names of `tree`.
    """
    if isinstance(truth, Mapping):
        found = _given(truth, models[0])
        return _densities([found], models, len(found.events))
    parts, beams = [*_find(truth, tree, models)], beams_of(truth)
    if beams and beams.ids[0] == -11:  # the amplitudes have the electron along +z
        parts = [each.moved(lambda p: P4(p.px, -p.py, -p.pz, p.E)) for each in parts]
    return _densities(parts, models, len(truth))


def _find(events: ak.Array, tree: Topology, models: Sequence[Dynamics]) -> Iterator[Found]:
    """The whole event where the record has it, and else the tree with the momentum of its partner.

    A partner whose decay is left out has its spin summed over, and its decay stays as simulated.
    """
    first = models[0]
    own = set(tree.particles)
    short = [
        root if own & {node.name for node in root.walk()} else replace(root, daughters=())
        for root in first.roots
    ]
    for model in models[1:]:
        if {root.name for root in model.roots} != {root.name for root in first.roots}:
            raise ConfigError(
                f"{first.process.name} and {model.process.name} produce different numbers of "
                "particles, so neither can be reweighted to the other. Generate each."
            )
    is_alike = all(_shape(model.roots) == _shape(first.roots) for model in models)
    waiting = np.arange(len(events))
    for roots in dict.fromkeys([first.roots, tuple(short)] if is_alike else [tuple(short)]):
        if len(waiting):
            left = events if len(waiting) == len(events) else events[waiting]
            found = _matched(left, tree, roots, first)
            yield replace(found, events=waiting[found.events])
            waiting = np.delete(waiting, found.events)


def _matched(events: ak.Array, tree: Topology, roots: Sequence[Node], model: Dynamics) -> Found:
    masses = model.settings["masses"]
    sources = {name: visible.source for name, visible in tree.visible.items()}
    matched = match_truth(events, topology_of(roots, masses, sources))
    rows = np.flatnonzero(flat(ak.num(matched)))
    p4 = {name: P4(*stacked(matched[name])) for name in matched.fields}
    pdg_id = {name: flat(matched[name]["pdg_id"]) for name in matched.fields}
    for partner in (root for root in roots if not root.daughters and len(rows)):
        other = next(p4[root.name] for root in roots if root.daughters)
        p4[partner.name] = _partner(events["truth"][rows], other, model.mass(partner.kind))
        pdg_id[partner.name] = np.zeros(len(rows), np.int64)
    check_masses(model, p4)
    taus = {name: _tau_parts(matched[name], len(rows)) for name in _seen_of_taus(roots)}
    return Found(roots, rows, p4, pdg_id, taus)


def _partner(record: ak.Array, other: P4, mass: float) -> P4:
    """In each event, the motherless particle beside `other` that is nearest to `mass`, or NaN."""
    counts = flat(ak.num(record))
    event, momenta = owners(counts), stacked(record)
    p4 = P4(*momenta)
    own = kinematics.mass(p4)
    # Of several light partons, the hardest is the recoil.
    cost = np.abs(own - mass) / (own + mass + 20) - 1e-5 * kinematics.pt(p4)
    cost[(flat(record["mother"]) >= 0) | (other.E[event] == p4.E)] = np.inf
    best = np.lexsort((cost, event))[np.cumsum(counts) - counts]
    return P4(*np.where(cost[best] < 1 / 3, momenta[:, best], np.nan))


def _given(momenta: Mapping[str, Any], model: Dynamics) -> Found:
    """The same from vectors by name. A particle that is left out is the sum of its daughters."""
    p4: dict[str, P4] = {}
    pdg_id: dict[str, Ints] = {}

    def add(node: Node) -> Node:
        if node.name not in momenta and not node.daughters:
            raise ConfigError(f"the momentum of {node.name} is missing. Add it under that name.")
        is_undecayed = node.name.startswith("partner") and f"{node.name}.0" not in momenta
        daughters = () if is_undecayed and node.name in momenta else tuple(map(add, node.daughters))
        vector = momenta.get(node.name)
        if vector is None:
            p4[node.name] = kinematics.total(p4[each.name] for each in daughters)
        else:
            p4[node.name] = _flat(vector)
        ids = getattr(vector, "pdg_id", None)
        if ids is None:
            ids = -11 * np.asarray(getattr(vector, "charge", 0))
        pdg_id[node.name] = np.broadcast_to(np.ravel(np.asarray(ids)), p4[node.name].E.shape)
        return replace(node, daughters=daughters)

    roots = tuple(map(add, model.roots))
    size = len(p4[roots[0].name].E)
    taus = {name: _tau_parts(momenta[name], size) for name in _seen_of_taus(roots)}
    return Found(roots, np.arange(size), p4, pdg_id, taus)


@np.errstate(all="ignore")
def _densities(parts: Sequence[Found], models: Sequence[Dynamics], size: int) -> Floats:
    productions = [production_of(model, models[0].kept) for model in models]
    values = np.full((2, len(models), size), np.nan)
    for found in parts:
        for start in range(0, len(found.events), _BLOCK):
            block, masses = found[start : start + _BLOCK], models[0].settings["masses"]
            shared = Densities(Angles(block.roots, masses, block.p4, block.pdg_id, block.taus))
            for index, pair in enumerate(zip(models, productions, strict=True)):
                values[:, index, block.events] = shared.of(*pair)
    return values
