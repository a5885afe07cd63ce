"""Solutions as flat arrays: ranking them, and giving them to the user as awkward records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import COMPONENTS, Bools, Floats, Ints, momenta
from cascadespin.kinematics import P4
from cascadespin.reconstruction._kernels.lanes import Real
from cascadespin.reconstruction._settings import Settings
from cascadespin.topology import Topology


@dataclass(frozen=True)
class Solutions:
    """Solutions in order of their events.

    Attributes
    ----------
    row : shape (solutions,)
        The assignment of each.
    posterior, chi2 : shape (solutions,)
        The former is not normalised.
    final : shape (solutions, 4 * final particles)
        The momenta of the invisible particles, then those of the visible ones.
    """

    row: Ints
    posterior: Floats
    chi2: Floats
    final: Floats

    @classmethod
    def from_kernel(cls, row: Ints, values: Floats) -> Solutions:
        """From kernel outputs laid out by `outputs`."""
        return cls(row, values[:, 0], values[:, 1], values[:, 2:])

    @classmethod
    def joined(cls, parts: Sequence[Solutions]) -> Solutions:
        """One list from several."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, which: Ints | Bools) -> Solutions:
        return Solutions(*(getattr(self, field.name)[which] for field in fields(self)))


def outputs(topology: Topology, posterior: Real, chi2: Real, final: Mapping[str, P4]) -> list[Real]:
    """A kernel's outputs for one solution."""
    names = [*topology.invisible, *topology.visible]
    return [posterior, chi2, *(part for name in names for part in final[name].parts)]


def firsts(groups: Ints) -> Bools:
    """Where each run of equal values begins."""
    return np.asarray(np.diff(groups, prepend=-1) != 0)


def order_within(groups: Ints, key: Floats) -> Ints:
    """The stable permutation that sorts by `key` within each run of sorted `groups`."""
    starts = np.flatnonzero(firsts(groups))
    if len(starts) == len(groups):
        return starts
    counts = np.diff(starts, append=len(groups))
    local = ak.argsort(ak.unflatten(np.ascontiguousarray(key), counts), stable=True)
    return np.asarray(np.repeat(starts, counts) + ak.to_numpy(ak.flatten(local)))


def ranked(
    solutions: Solutions, badness: Floats, event: Ints, options: Settings
) -> tuple[Ints, Floats]:
    """The solutions to keep, each event's best first, and their weights."""
    order = order_within(event, badness)
    if options.keep == "best":
        order = order[firsts(event)]
    if options.weights == "equal":
        return order, np.ones(len(order))
    posterior, event = solutions.posterior[order], event[order]
    return order, posterior / np.bincount(event, posterior)[event]


def particle_records(
    topology: Topology, final: Floats, charges: Mapping[str, NDArray[np.int8]]
) -> ak.Array:
    """A Momentum4D for every particle, from `Solutions.final`. A parent is its daughters' sum."""
    columns = np.ascontiguousarray(final.T).reshape(final.shape[1] // len(COMPONENTS), 4, -1)
    p4 = dict(zip([*topology.invisible, *topology.visible], columns, strict=True))
    for name in reversed(topology.particles):
        if name in topology.daughters:
            first, *others = (p4[daughter] for daughter in topology.daughters[name])
            p4[name] = sum(others, first)
    records = {
        name: momenta(*p4[name], **({"charge": charges[name]} if name in charges else {}))
        for name in topology.particles
    }
    return ak.zip(records, depth_limit=1)
