"""Whether a solution has assigned the objects rightly."""

from __future__ import annotations

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.events import (
    COMPONENTS,
    Bools,
    Ints,
    flat,
    owners,
)
from cascadespin.kinematics import P4
from cascadespin.topology import Topology

_RADIUS = {"leptons": 0.1, "photons": 0.1, "taus": 0.4, "jets": 0.4}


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
