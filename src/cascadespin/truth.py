"""The decay record in the terms of a topology, to draw true distributions and judge solutions."""

from __future__ import annotations

from collections.abc import Sequence

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin._jit import jit
from cascadespin.events import COMPONENTS, Bools, Floats, Ints, flat, momenta, owners
from cascadespin.kinematics import P4
from cascadespin.topology import Topology

__all__ = ["is_right", "match_truth"]

_IDS = {
    "leptons": (11, 13),
    "electrons": (11,),
    "muons": (13,),
    "taus": (15,),
    "photons": (22,),
    "jets": (1, 2, 3, 4, 5, 21),
    "bjets": (5,),
}
_RADIATION = (21, 22)
_RADIUS = {"leptons": 0.1, "photons": 0.1, "taus": 0.4, "jets": 0.4}

# The cost of leaving out a daughter that is not radiation: above that of any real match.
_VETO = 1e3


class _Record:
    """The decay records of all events, end to end."""

    def __init__(self, events: ak.Array) -> None:
        stored = "truth" in events.fields
        counts = flat(ak.num(events["truth"])) if stored else np.zeros(len(events), np.int64)

        def column(name: str) -> Floats:
            return flat(events["truth"][name]) if stored else np.zeros(0)

        self.offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.p4 = P4(*map(column, COMPONENTS))
        pdg_id, mother = column("pdg_id").astype(np.int64), column("mother").astype(np.int64)
        self.kind = np.abs(pdg_id)
        self.charge = np.where(np.isin(self.kind, (11, 13, 15)), -np.sign(pdg_id), 0)
        event = owners(counts)
        linked = (mother >= 0) & (mother < counts[event])
        self.mother = np.where(linked, mother + self.offsets[event], -1)

    def escapes(self) -> Bools:
        """Whether neither a row nor any of its descendants would show in a detector."""
        shows = np.isin(self.kind, np.concatenate(list(_IDS.values())))
        rows = np.flatnonzero(shows)
        while len(rows):
            rows = self.mother[rows]
            rows = rows[(rows >= 0) & ~shows[rows]]
            shows[rows] = True
        return ~shows

    def costs(self, topology: Topology, names: Sequence[str]) -> Floats:
        """How badly each row fits each particle by itself, shape (particles, rows)."""
        mass, escapes = kinematics.mass(self.p4), self.escapes()
        costs = np.zeros((len(names), len(mass)))
        for cost, name in zip(costs, names, strict=True):
            if visible := topology.visible.get(name):
                fits = np.isin(self.kind, _IDS[visible.source])
                cost[~(fits & (self.charge == visible.charge) if visible.charge else fits)] = np.inf
                continue
            if entry := topology.mass(name):
                cost[:] = ((mass - entry.value) / (mass + entry.value + 1)) ** 2
            # A resonance may be off by a factor of two before it is taken for another one.
            cost[~(escapes if name in topology.invisible else cost < 1 / 9)] = np.inf
        return costs

    def waste(self) -> Floats:
        """The cost of leaving a row out of its mother's decay. The softest radiation goes first."""
        share = np.nan_to_num(np.clip(self.p4.E / self.p4.E[self.mother], 0, 1))
        return np.where(np.isin(self.kind, _RADIATION), 0.1 * share, _VETO)


@jit
def _nested(mother: Ints, a: int, b: int) -> bool:
    """Whether two rows are the same, or one descends from the other."""
    for low, high in ((a, b), (b, a)):
        row = low
        for _ in range(1000):  # a broken record may hold a cycle
            if row == high:
                return True
            if row < 0:
                break
            row = mother[row]
    return False


@jit
def _cheapest(
    costs: Floats, particles: Ints, rows: Ints, saved: Floats, mother: Ints, chosen: Ints
) -> float:
    """The least sum of costs[particle, row] - saved[row], each particle on a row of its own.

    The rows of that choice are left in `chosen`.
    """
    size = len(particles)
    best, depth = np.inf, 0
    tried = np.full(size, -1)
    while depth >= 0:
        tried[depth] += 1
        if tried[depth] == len(rows):
            tried[depth] = -1
            depth -= 1
            continue
        free = costs[particles[depth], rows[tried[depth]]] < np.inf
        for before in range(depth):
            free = free and not _nested(mother, rows[tried[before]], rows[tried[depth]])
        if free and depth < size - 1:
            depth += 1
        elif free:
            total = 0.0
            for i in range(size):
                total += costs[particles[i], rows[tried[i]]] - saved[rows[tried[i]]]
            if total < best:
                best = total
                for i in range(size):
                    chosen[particles[i]] = rows[tried[i]]
    return best


@jit
def _match(
    costs: Floats, tree: Ints, bounds: Ints, offsets: Ints, mother: Ints, waste: Floats,
    by_mother: Ints, first: Ints,
) -> Ints:  # fmt: skip
    """The row of each particle, shape (events, particles); -1 in an event that does not match.

    Particles come parents first. The daughters of particle p are tree[bounds[p]:bounds[p + 1]],
    followed by the roots; those of row r are by_mother[first[r]:first[r + 1]]. From the last
    decay up, cost(p, r) grows by the least cost of p's daughters on r's, and the waste of the rest.
    """
    size = len(costs)
    matched = np.full((len(offsets) - 1, size), -1)
    scratch = np.empty(size, np.int64)
    for p in range(size - 1, -1, -1):
        daughters = tree[bounds[p] : bounds[p + 1]]
        for r in range(len(mother) if len(daughters) else 0):
            if costs[p, r] < np.inf:
                rows = by_mother[first[r] : first[r + 1]]
                below = _cheapest(costs, daughters, rows, waste, mother, scratch)
                for row in rows:
                    below += waste[row]
                costs[p, r] = costs[p, r] + below if below < _VETO / 2 else np.inf
    nothing = np.zeros(len(mother))
    for event in range(len(matched)):
        rows = np.arange(offsets[event], offsets[event + 1])
        found = matched[event]
        if _cheapest(costs, tree[bounds[size] :], rows, nothing, mother, found) < np.inf:
            for p in range(size):
                if bounds[p] < bounds[p + 1]:
                    rows = by_mother[first[found[p]] : first[found[p] + 1]]
                    _cheapest(costs, tree[bounds[p] : bounds[p + 1]], rows, waste, mother, found)
    return matched


def _rows(record: _Record, topology: Topology, roots: Sequence[str]) -> dict[str, Ints]:
    """Each event's row for every particle below these roots, or -1."""
    names = [name for root in roots for name in topology.descendants(root)]
    groups = [*(topology.daughters.get(name, ()) for name in names), roots]
    tree = np.array([names.index(name) for group in groups for name in group], np.int64)
    bounds = np.cumsum([0, *map(len, groups)])
    by_mother = np.argsort(record.mother, kind="stable")
    first = np.searchsorted(record.mother[by_mother], np.arange(len(by_mother) + 1))
    costs, waste = record.costs(topology, names), record.waste()
    rows = _match(costs, tree, bounds, record.offsets, record.mother, waste, by_mother, first)
    return dict(zip(names, rows.T, strict=True))


@np.errstate(all="ignore")
def match_truth(events: ak.Array, topology: Topology) -> ak.Array:
    """Find the topology in each event's decay record.

    The match goes by the shape of the tree, the kinds and charges of the visible particles, and
    then the nearest masses, so the config needs no PDG ids. Radiated photons and gluons are passed
    over, and a resonance above both chains that the record does not list is their sum.

    Parameters
    ----------
    events : ak.Array
        Read with ``truth=True``. Without a decay record, nothing matches.
    topology : Topology

    Returns
    -------
    ak.Array, shape (events, 0 or 1)
        Records with a Momentum4D for each particle, like ``solutions.p4`` of `reconstruct`.
    """
    record = _Record(events)
    rows = _rows(record, topology, topology.roots)
    top = topology.roots[0]
    below = topology.daughters[top]
    if len(topology.roots) == 1 and all(name in topology.daughters for name in below):
        for name, unlisted in _rows(record, topology, below).items():
            rows[name] = np.where(rows[top] < 0, unlisted, rows[name])
    found = rows[below[0]] >= 0
    for a, b in topology.opposite_sign + topology.opposite_sign_same_flavour:
        found[found] = record.charge[rows[a][found]] == -record.charge[rows[b][found]]
    for a, b in topology.opposite_sign_same_flavour:
        found[found] = record.kind[rows[a][found]] == record.kind[rows[b][found]]

    p4 = {name: np.array([c[row[found]] for c in record.p4]) for name, row in rows.items()}
    p4[top] = np.where(rows[top][found] < 0, sum(p4[name] for name in below), p4[top])
    charges = {
        n: {"charge": record.charge[rows[n][found]].astype(np.int8)} for n in topology.visible
    }
    particles = {name: momenta(*p4[name], **charges.get(name, {})) for name in topology.particles}
    matched = ak.zip(particles, depth_limit=1, behavior=particles[top].behavior)
    return ak.unflatten(matched, found.astype(np.int64))


@np.errstate(all="ignore")
def is_right(solutions: ak.Array, matched: ak.Array, topology: Topology) -> ak.Array:
    """Whether each solution has the right assignment of objects, up to the tree's symmetries.

    An object stands for the nearest true particle of its kind and charge, within a distance in
    pseudorapidity and azimuth of 0.1 for leptons and photons, and 0.4 for jets and taus. All
    roots of the right assignment count as right.

    Parameters
    ----------
    solutions : ak.Array, shape (events, solutions)
        ``reconstruct(...).solutions``.
    matched : ak.Array, shape (events, 0 or 1)
        The result of `match_truth` for the same events.
    topology : Topology

    Returns
    -------
    ak.Array of bool, shape (events, solutions)
        False throughout an event that has no match.
    """
    counts, known = flat(ak.num(solutions)), flat(ak.num(matched)) > 0
    event = owners(counts)
    judged = known[event]
    rows = (np.cumsum(known) - 1)[event[judged]]

    def visible(p4: ak.Array, chosen: Ints | Bools) -> dict[str, tuple[P4, Ints]]:
        fields = (*COMPONENTS, "charge")
        columns = {n: [flat(p4[n][field])[chosen] for field in fields] for n in topology.visible}
        return {name: (P4(*values[:4]), values[4]) for name, values in columns.items()}

    seen, true = visible(solutions["p4"], judged), visible(matched, rows)
    names = list(topology.visible)
    nearest = np.full((len(names), len(rows)), -1)
    for taken, name in zip(nearest, names, strict=True):
        collection = topology.visible[name].collection
        least = np.full(len(rows), _RADIUS[collection])
        for number, other in enumerate(names):
            if topology.visible[other].collection == collection:
                distance = kinematics.delta_r(seen[name][0], true[other][0])
                closer = (distance < least) & (seen[name][1] * true[other][1] >= 0)
                taken[closer], least[closer] = number, distance[closer]
    right = np.zeros(len(event), bool)
    for renaming in topology.symmetries:
        wanted = np.array([names.index(renaming[name]) for name in names])
        right[judged] |= (wanted == nearest.T).all(axis=1)
    return ak.unflatten(right, counts)
