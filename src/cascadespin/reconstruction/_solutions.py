"""Solutions as flat arrays: ranking them, and giving them to the user as awkward records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.combinatorics import Assigner
from cascadespin.events import (
    COMPONENTS,
    Bools,
    Floats,
    Ints,
    momenta,
    moved_with,
    stacked,
    tau_fields,
)
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._kernels import Real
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
        filled = [part for part in parts if len(part.row)]
        if len(filled) < 2:  # which spares a large copy
            return (filled or parts)[0]
        return cls(*(np.hstack([getattr(p, f.name).T for p in parts]).T for f in fields(cls)))

    def __getitem__(self, which: Ints) -> Solutions:
        # Kernels write, and awkward reads, one component of all solutions after another.
        final = np.empty((self.final.shape[1], len(which)))
        for column, chosen in zip(self.final.T, final, strict=True):
            column.take(which, out=chosen, mode="clip")  # which skips a copy
        return Solutions(self.row[which], self.posterior[which], self.chi2[which], final.T)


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


def least_within(groups: Ints, key: Floats) -> Ints:
    """Where `key` is least in each run of sorted `groups`."""
    return order_within(groups, key)[firsts(groups)]


def shares(weight: Floats, event: Ints) -> Floats:
    """Weights that sum to 1 in each event."""
    return weight / np.bincount(event, weight)[event]


def final_momenta(topology: Topology, numbers: Sequence[Real]) -> dict[str, P4]:
    """Every particle's momentum, from the columns of `Solutions.final`. A parent is a sum."""
    names = [*topology.invisible, *topology.visible]
    p4 = {name: P4(*numbers[4 * i : 4 * i + 4]) for i, name in enumerate(names)}
    for name in reversed(topology.particles):
        if name in topology.daughters:
            p4[name] = total(p4[daughter] for daughter in topology.daughters[name])
    return p4


def particle_records(solutions: Solutions, tables: Tables, assigner: Assigner) -> Any:
    """A layout with a Momentum4D for every particle. Visible ones say which object they are."""
    topology, chosen = assigner.topology, tables.chosen[:, solutions.row]
    p4 = final_momenta(topology, list(np.ascontiguousarray(solutions.final.T)))
    columns = {name: dict(zip(COMPONENTS, p4[name], strict=True)) for name in topology.particles}
    for name, objects in zip(topology.visible, chosen, strict=True):
        columns[name] |= {label: assigner.labels[label][objects] for label in ("charge", "index")}
        if topology.visible[name].collection == "taus":
            columns[name] |= _decay(assigner.taus, objects - assigner.first_tau, p4[name])
    return record({name: record(parts, "Momentum4D") for name, parts in columns.items()})


def _decay(taus: Mapping[str, Any], rows: Ints, drawn: P4) -> dict[str, Any]:
    """The decay mode of some measured taus, and their charged part at the momenta `drawn`."""
    fields = tau_fields(taus, rows)
    charged = stacked(fields["charged"])
    if not np.isnan(charged[3]).all():
        measured = np.array([taus[name][rows] for name in COMPONENTS])
        charged = moved_with(charged, measured, np.array(drawn.parts))
    return fields | {"charged": momenta(*charged).layout}


def record(columns: Mapping[str, Any], name: str | None = None) -> Any:
    """The layout of records of flat arrays or layouts. ``ak.zip`` takes far longer to make it."""
    contents = [
        ak.contents.NumpyArray(column) if isinstance(column, np.ndarray) else column
        for column in columns.values()
    ]
    parameters = {"__record__": name} if name else None
    return ak.contents.RecordArray(contents, list(columns), parameters=parameters)


def by_event(layout: Any, event: Ints, size: int) -> Any:
    """A layout of lists, one for each of `size` events, given the sorted `event` of each entry."""
    offsets = np.append(0, np.cumsum(np.bincount(event, minlength=size)))
    return ak.contents.ListOffsetArray(ak.index.Index64(offsets), layout)
