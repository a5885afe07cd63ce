"""The decay record in the terms of a topology, to draw true distributions and judge solutions."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin._taus import LEPTONIC
from cascadespin.events import (
    COMPONENTS,
    TAU_COLUMNS,
    TAU_HADRONS,
    Bools,
    Floats,
    Ints,
    columns_of,
    flat,
    momenta,
    owners,
    ranges,
    tau_fields,
)
from cascadespin.kinematics import P4
from cascadespin.topology import Topology

__all__ = ["is_right", "match_truth", "why_unmatched"]

_IDS = {
    "leptons": (11, 13),
    "electrons": (11,),
    "muons": (13,),
    "taus": (15,),
    "tau_decays": (15,),
    "photons": (22,),
    "jets": (1, 2, 3, 4, 5, 21),
    "bjets": (5,),
}
_RADIATION = (21, 22)
_THREE_CHARGES = np.array([0, *(-1, 2) * 4, 0, 0, *(-3, 0) * 3, 0])  # by PDG id
_RADIUS = {"leptons": 0.1, "photons": 0.1, "taus": 0.4, "jets": 0.4}

# The cost of leaving out a daughter that is not radiation: above that of any real match.
_VETO = 1e3
# The share of its mother's energy below which a fermion can be half of a radiated pair.
_SOFT = 0.05
_MOST_UNLISTED = 3
_MOST_TRIES = 64
_FAR_OFF = 1 / 9  # the cost of a mass that is off by a factor of two
_MOST_GENERATIONS = 1000  # a broken record may hold a cycle


class _Record:
    """The decay records of all events, end to end."""

    def __init__(self, events: ak.Array, topology: Topology | None = None) -> None:
        stored = "truth" in events.fields
        counts = flat(ak.num(events["truth"])) if stored else np.zeros(len(events), np.int64)
        self.columns = columns_of(events["truth"]) if stored else {}
        *p4, pdg_id, mother = (
            self.columns.get(k, np.zeros(0)) for k in (*COMPONENTS, "pdg_id", "mother")
        )
        self.p4, pdg_id, mother = P4(*p4), pdg_id.astype(np.int64), mother.astype(np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.event = owners(counts)
        linked = (mother >= 0) & (mother < counts[self.event])
        self.mother = np.where(linked, mother + self.offsets[self.event], -1)
        self.pdg_id, self.kind = pdg_id, np.abs(pdg_id)
        self.charge = np.where(np.isin(self.kind, (11, 13, 15)), -np.sign(pdg_id), 0)
        # What is seen of a hadronic decay is a tau to the detector.
        hadrons = (self.kind == TAU_HADRONS) & linked & (self.kind[self.mother] == 15)
        self.kind[hadrons], self.charge[hadrons] = 15, np.sign(pdg_id[hadrons])
        if topology and topology.tau_decays:
            self._join_leptonic_decays()

    def _join_leptonic_decays(self) -> None:
        """Make each tau's lepton stand as its hadrons would, and its two neutrinos as one row."""
        of_tau = (self.mother >= 0) & (np.abs(self.pdg_id[self.mother]) == 15)
        leptons = np.flatnonzero(of_tau & np.isin(self.kind, (11, 13)))
        own, spare = (np.flatnonzero(of_tau & np.isin(self.kind, k)) for k in (16, (12, 14)))
        p4 = np.array(self.p4.parts)
        for part in p4:
            part[own] += np.bincount(self.mother[spare], part[spare], len(part))[self.mother[own]]
        self.p4, self.kind[leptons], self.mother[spare] = P4(*p4), 15, -1
        values = (LEPTONIC, *p4[:, leptons])
        for (name, unknown), value in zip(TAU_COLUMNS.items(), values, strict=True):
            self.columns[name] = np.array(self.columns.get(name, np.full(len(of_tau), unknown)))
            self.columns[name][leptons] = value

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
            cost[:] = _mass_cost(mass, topology, name)
            # A resonance may be off by a factor of two before it is taken for another one.
            cost[~(escapes if name in topology.invisible else cost < _FAR_OFF)] = np.inf
        return costs

    def sum_cost(self, rows: Ints, topology: Topology, name: str) -> Floats:
        """How badly each sum of `rows`, shape (sums, daughters), fits an unlisted particle.

        They must have one mother. Of two sums with like masses, the better is one that has no
        lepton number and at most one unit of charge.
        """
        mass = kinematics.mass(P4(*(part[rows].sum(axis=1) for part in self.p4)))
        cost = np.zeros(len(rows)) + _mass_cost(mass, topology, name)
        fits = (cost < _FAR_OFF) & (self.mother[rows] == self.mother[rows[:, :1]]).all(axis=1)
        code, sign = np.abs(self.pdg_id[rows]), np.sign(self.pdg_id[rows])
        odd = np.abs((sign * _THREE_CHARGES[code.clip(0, 17)]).sum(axis=1)) > 3
        for lepton in (11, 13, 15):
            odd |= (sign * np.isin(code, (lepton, lepton + 1))).sum(axis=1) != 0
        return np.where(fits, cost + _FAR_OFF * (odd & (code <= 16).all(axis=1)), np.inf)

    def may_skip_a_step(self, topology: Topology) -> Bools:
        """Whether each event has a decay to three or more, or more roots than the tree."""
        size, is_root = len(self.offsets) - 1, self.mother < 0
        counted = (self.waste() > 0.1 * _SOFT) & ~is_root & (self.kind[self.mother] != 15)
        many = self.event[np.bincount(self.mother[counted], minlength=len(is_root)) > 2]
        roots = np.bincount(self.event[is_root], minlength=size)
        return np.asarray((np.bincount(many, minlength=size) > 0) | (roots > len(topology.roots)))

    def waste(self) -> Floats:
        """The cost of leaving a row out of its mother's decay. The softest radiation goes first."""
        share = np.nan_to_num(np.clip(self.p4.E / self.p4.E[self.mother], 0, 1))
        radiated = np.isin(self.kind, _RADIATION) | (self.p4.E == 0)
        # A photon or gluon that splits leaves a soft fermion beside its antiparticle.
        soft = np.flatnonzero((share < _SOFT) & np.isin(self.kind, (1, 2, 3, 4, 5, 11, 13)))
        family = 64 * self.mother[soft]
        radiated[soft] |= np.isin(family + self.pdg_id[soft], family - self.pdg_id[soft])
        return np.where(radiated, 0.1 * share, _VETO)

    def descends(self, rows: Ints, others: Ints) -> Bools:
        """Whether each of `rows` is the same as its entry of `others`, or descends from it."""
        found, left = rows == others, np.arange(len(rows))
        for _ in range(_MOST_GENERATIONS):
            rows = self.mother[rows]
            rows, left = rows[rows >= 0], left[rows >= 0]
            if not len(left):
                break
            found[left] |= rows == others[left]
        return np.asarray(found)


def _mass_cost(mass: Floats, topology: Topology, name: str) -> Floats | float:
    entry = topology.mass(name)
    return ((mass - entry.value) / (mass + entry.value + 1)) ** 2 if entry else 0.0


def _cheapest(
    record: _Record,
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


def _rows(record: _Record, topology: Topology, unlisted: Sequence[str]) -> dict[str, Ints]:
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
        costs[name] += np.where(added < _VETO / 2, added, np.inf)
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
            is_odd = (left > _VETO / 2) | (shared.sum(axis=1) == own)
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


def _obeys_pair_rules(record: _Record, topology: Topology, rows: Mapping[str, Ints]) -> Bools:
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
    record = _Record(events, topology)
    rows = {name: np.full(len(events), -1) for name in topology.particles}
    found = np.zeros(len(events), np.bool_)
    part, among, is_whole = record, np.arange(len(events)), True
    for unlisted, is_usual in _may_be_unlisted(topology):
        if not found.all() and is_whole and not is_usual:  # the many other sets get few events
            among, is_whole = np.flatnonzero(~found & record.may_skip_a_step(topology)), False
            part = (
                _Record(ak.to_packed(events[["truth"]][among]), topology) if len(among) else record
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


def record_fault(events: ak.Array) -> str | None:
    """Why the events' decay record is of no use for any tree, with the remedy. None if it is."""
    if "truth" not in events.fields:
        return (
            "there is no decay record. Use simulated files that keep the generator's particles "
            "(Particle in Delphes, GenPart in NanoAOD), and read them with truth=True."
        )
    record = _Record(events)
    if len(events) and not len(record.mother):
        return (
            "the decay record holds no particle of the hard process. Write the file with the "
            "generator's intermediate particles, not only the stable ones."
        )
    if (
        len(events)
        and not (record.mother >= 0).any()
        and np.isin(record.kind, (6, 23, 24, 25)).any()
    ):
        return (
            "the decay record links no particle to a mother. Either the generator has left its "
            "resonances undecayed, or a filter has dropped their daughters. Write the whole record "
            "(in Delphes, the branch Delphes/allParticles)."
        )
    return None


def why_unmatched(events: ak.Array, topology: Topology) -> str:
    """The reason why `match_truth` finds few matches or none, with the remedy.

    Where the record itself is sound, it names the decays that are most common in it, so that they
    can be compared with the tree.
    """
    if fault := record_fault(events):
        return fault[0].upper() + fault[1:]
    record = _Record(events[:200])
    masses = kinematics.mass(record.p4)
    decays: dict[str, list[float]] = {}
    for row in np.unique(record.mother[record.mother >= 0]):
        daughters = sorted(np.abs(record.pdg_id[record.mother == row]), reverse=True)
        text = f"{abs(record.pdg_id[row])} -> {' '.join(map(str, daughters))}"
        decays.setdefault(text, []).append(masses[row])
    common = Counter({text: len(found) for text, found in decays.items()}).most_common(6)
    held = "; ".join(f"{text} (at {np.median(decays[text]):.3g} GeV)" for text, _ in common)
    tree = "; ".join(f"{name} -> {' '.join(below)}" for name, below in topology.daughters.items())
    return (
        f"The decay record does not fit the tree {tree}. By PDG id, its commonest decays are "
        f"{held or 'none'}. Check that these events are of this process, that each mass is right "
        "within a factor of two, and that the record has all the decay products."
    )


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
