"""Finding a tree in the decay record, as the choice of rows that has the least cost."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import awkward as ak
import numpy as np

from cascadespin.events import (
    TAU_COLUMNS,
    Bools,
    Floats,
    Ints,
    momenta,
    ranges,
    tau_fields,
)
from cascadespin.topology import Topology
from cascadespin.truth._record import VETO, Record

_MOST_UNLISTED = 3
_MOST_TRIES = 64


def _cheapest(
    record: Record,
    costs: Floats,
    group: Ints,
    groups: Ints,
    joint: Callable[[Ints], Floats],
    *,
    siblings: bool,
) -> tuple[Ints, Floats, Ints]:
    """In each of `groups`, the rows for some particles that have the least sum of `costs`.

    `costs` has the shape (particles, rows), and `group` is the group of each row. No chosen row is
    another one or its descendant, which `siblings` cannot be. `joint` gives the further cost of
    each whole choice. Returns the groups that have such a choice, its cost, and its rows with the
    shape (groups, particles).
    """
    total, chosen = np.zeros(len(groups)), np.empty((len(groups), 0), np.int64)
    for cost in costs:
        # Extend each choice so far by every row of its group that can be this particle.
        rows = np.flatnonzero((cost < np.inf) & (group >= 0))
        rows = rows[np.argsort(group[rows], kind="stable")]
        sizes = np.bincount(group[rows], minlength=groups.max(initial=0) + 1)
        choice, places = ranges((np.cumsum(sizes) - sizes)[groups], sizes[groups])
        rows = rows[places]
        free = np.ones(len(rows), np.bool_)
        for taken in chosen[choice].T:
            free &= taken != rows
            if not siblings:
                free &= ~record.descends(taken, rows) & ~record.descends(rows, taken)
        choice, rows = choice[free], rows[free]
        groups, total = groups[choice], total[choice] + cost[rows]
        chosen = np.column_stack([chosen[choice], rows])
    total += joint(chosen)
    order = np.lexsort((total, groups))
    order = order[total[order] < np.inf]
    best = order[np.diff(groups[order], prepend=-1) > 0]
    return groups[best], total[best], chosen[best]


def _rows(record: Record, topology: Topology, unlisted: Sequence[str]) -> dict[str, Ints]:
    """Each event's row for every particle but the `unlisted` ones, or -1 if there is no match.

    From the last decay up, the cost of a particle on a row grows by the least cost of its daughters
    on that row's daughters, and by the waste of the rest. The cheapest roots then fix all below.
    """

    def listed(names: Sequence[str]) -> list[str]:
        """The particles, with the daughters of an unlisted one in its place."""
        groups = (listed(topology.daughters[n]) if n in unlisted else [n] for n in names)
        return [name for group in groups for name in group]

    def sums(names: Sequence[str], chosen: Ints) -> Floats:
        """The cost of the unlisted ones among `names`, with `chosen` rows for all `listed`."""
        cost, start = np.zeros(len(chosen)), 0
        for name in names:
            rows = chosen[:, start : (start := start + len(listed([name])))]
            if name in unlisted:
                cost += record.sum_cost(rows, topology, name) + sums(topology.daughters[name], rows)
        return cost

    names = [name for name in topology.particles if name not in unlisted]
    costs = dict(zip(names, record.costs(topology, names), strict=True))
    waste, size = record.waste(), len(record.mother)
    all_wasted = np.bincount(record.mother + 1, waste, size + 1)[1:]
    decays = {}
    for name in (name for name in reversed(names) if name in topology.daughters):
        daughters, possible = listed(topology.daughters[name]), np.flatnonzero(costs[name] < np.inf)
        saving = np.array([costs[daughter] - waste for daughter in daughters])
        joint = partial(sums, topology.daughters[name])
        mothers, below, chosen = _cheapest(
            record, saving, record.mother, possible, joint, siblings=True
        )
        added = np.full(size, np.inf)
        added[mothers] = below + all_wasted[mothers]
        costs[name] += np.where(added < VETO / 2, added, np.inf)
        decays[name] = daughters, mothers, chosen

    roots, every = listed(topology.roots), np.arange(len(record.offsets) - 1)
    root_costs = np.array([costs[name] for name in roots])
    if unlisted:  # a later step of a decay must not pass for its start, with that step left out
        own = record.costs(topology, roots)
        decaying = np.isin(roots, list(topology.daughters))[:, None]
        root_costs[decaying & (own[:, record.mother] < own) & (record.mother >= 0)] = np.inf

    def joint_of_roots(chosen: Ints) -> Floats:
        """An unlisted root may be one of all the daughters of a particle above the tree."""
        above, cost, start = record.mother[chosen], sums(topology.roots, chosen), 0
        for name in topology.roots:
            mother, own = above[:, start], len(listed([name]))
            start, shared = start + own, above == mother[:, None]
            left = all_wasted[mother] - (waste[chosen] * shared).sum(axis=1)
            is_odd = (left > VETO / 2) | (shared.sum(axis=1) == own)
            cost[(mother >= 0) & is_odd & (name in unlisted)] = np.inf
        return cost

    events, _, chosen = _cheapest(
        record, root_costs, record.event, every, joint_of_roots, siblings=False
    )
    found = dict(zip(roots, chosen.T, strict=True))
    for name, (daughters, mothers, chosen) in reversed(decays.items()):
        found.update(zip(daughters, chosen[np.searchsorted(mothers, found[name])].T, strict=True))
    rows = {name: np.full(len(every), -1) for name in names}
    for name in names:
        rows[name][events] = found[name]
    return rows


def _may_be_unlisted(topology: Topology) -> Iterator[tuple[tuple[str, ...], bool]]:
    """The sets of particles that a record may leave out, and whether that is usual.

    Generators do not list a particle that is far off its mass shell, nor always one above both
    chains. Some list only a few resonances, or none.
    """

    def sets(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
        for size in range(min(len(names), _MOST_UNLISTED) + 1):
            yield from itertools.combinations(names, size)

    top, decaying = topology.roots[0], topology.daughters
    names = [name for name in decaying if topology.mother(name) and not topology.mass(name)]
    if len(topology.roots) == 1 and all(name in decaying for name in decaying[top]):
        names.append(top)
    usual = [chosen for chosen in sets(names) if len(chosen) < len(decaying)]
    yield from ((chosen, True) for chosen in usual)
    # Without any decay that is listed or any mass, any particles of the right kinds would match.
    inner = tuple(name for name in decaying if topology.mother(name))
    others = [*itertools.islice(sets(list(decaying)), _MOST_TRIES), inner, tuple(decaying)]
    for chosen in dict.fromkeys(others):
        is_tested = len(chosen) < len(decaying) or any(map(topology.mass, chosen))
        if is_tested and {*chosen} not in map(set, usual):
            yield chosen, False


def _obeys_pair_rules(record: Record, topology: Topology, rows: Mapping[str, Ints]) -> Bools:
    found = rows[next(iter(topology.visible))] >= 0
    for a, b in topology.opposite_sign + topology.opposite_sign_same_flavour:
        found[found] = record.charge[rows[a][found]] == -record.charge[rows[b][found]]
    for a, b in topology.opposite_sign_same_flavour:
        found[found] = record.kind[rows[a][found]] == record.kind[rows[b][found]]
    return found


@np.errstate(all="ignore")
def match_truth(events: ak.Array, topology: Topology) -> ak.Array:
    """Find the topology in each event's decay record.

    The match goes by the shape of the tree, the kinds and charges of the visible particles, and
    then the nearest masses, so the config needs no PDG ids. Radiated photons, gluons and soft
    pairs are passed over. A resonance need not be listed: it is then the sum of its daughters,
    which must have one mother and about its mass. A particle ``from = "taus"`` is the visible part
    of a hadronic decay if the tree has the tau's decay, and otherwise the tau itself.

    Parameters
    ----------
    events : ak.Array
        Read with ``truth=True``. Without a decay record, nothing matches.
    topology : Topology

    Returns
    -------
    ak.Array, shape (events, 0 or 1)
        Records with a Momentum4D for each particle, like ``solutions.p4`` of `reconstruct`. Each
        also has its ``pdg_id``, which is 0 if it is not listed. One ``from = "taus"`` has its
        ``decay_mode`` and ``charged`` part.
    """
    record = Record(events, topology)
    rows = {name: np.full(len(events), -1) for name in topology.particles}
    found = np.zeros(len(events), np.bool_)
    part, among, is_whole = record, np.arange(len(events)), True
    for unlisted, is_usual in _may_be_unlisted(topology):
        if not found.all() and is_whole and not is_usual:  # the many other sets get few events
            among, is_whole = np.flatnonzero(~found & record.may_skip_a_step(topology)), False
            part = (
                Record(ak.to_packed(events[["truth"]][among]), topology) if len(among) else record
            )
        if found[among].all():
            break
        tried = _rows(part, topology, unlisted)
        new = _obeys_pair_rules(part, topology, tried) & ~found[among]
        found[among[new]] = True
        for name, row in tried.items():
            rows[name][among[new]] = (row - part.offsets[:-1] + record.offsets[among])[new]

    p4: dict[str, Floats] = {}
    particles = {}
    for name in reversed(topology.particles):
        row = rows[name][found]
        daughters = sum(p4[below] for below in topology.daughters.get(name, ()))
        p4[name] = np.where(row < 0, daughters, [c[row] for c in record.p4])
        labels = {"pdg_id": np.where(row < 0, 0, record.pdg_id[row]).astype(np.int32)}
        if name in topology.visible:
            labels["charge"] = record.charge[row].astype(np.int8)
            if topology.visible[name].collection == "taus":
                is_whole = np.abs(record.pdg_id) == 15  # its record says nothing of its decay
                known = {
                    k: np.where(is_whole, v, record.columns.get(k, v))
                    for k, v in TAU_COLUMNS.items()
                }
                labels |= tau_fields(known, row)
        particles[name] = momenta(*p4[name], **labels)
    particles, top = {name: particles[name] for name in topology.particles}, topology.roots[0]
    matched = ak.zip(particles, depth_limit=1, behavior=particles[top].behavior)
    return ak.unflatten(matched, found.astype(np.int64))
