"""One mean and one spread an event for each observable, from all of its weighted draws."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping

import awkward as ak
import numpy as np
from vector.backends.awkward import behavior

from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.events import Floats, Ints, flat
from cascadespin.observables import Observable, evaluate
from cascadespin.observables._evaluation import Momenta
from cascadespin.observables._terms import Term
from cascadespin.reconstruction._inputs.measured import Tables, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._kernels.blocks import passes
from cascadespin.reconstruction._kernels.compiler import SPAN, Kernel, compile_kernel
from cascadespin.reconstruction._shares import PriorShares
from cascadespin.reconstruction._solutions import (
    Solutions,
    by_event,
    final_momenta,
    firsts,
    particle_records,
)
from cascadespin.topology import Topology

#: The prefixes of an observable's fields. Only an under-constrained tree has the last.
MOMENTS = ("mean", "std", "prior_share")

_ROUNDING = 1e-14  # a variance below this share of the squared mean is none


class Moments:
    """The sums of w, w x and w x^2 in each event, over the draws where x is not NaN.

    There are far more draws than solutions, so the observables are compiled into a kernel. NumPy
    evaluates those that cannot be, and once for each assignment those that need the event. For an
    under-constrained tree there are also the sums of w x z, for the shifts z of `PriorShares`.
    """

    def __init__(
        self,
        observables: Mapping[str, Observable],
        events: ak.Array,
        assigner: Assigner,
        detector: Detector,
    ) -> None:
        self.events, self.assigner, self.detector = events, assigner, detector
        self.columns = [column for o in observables.values() for column in o.columns]
        self.owners = [o for o in observables.values() for _ in o.columns]
        topology = assigner.topology
        is_free = observables and topology.count.missing
        self.shares = PriorShares(topology, len(events)) if is_free else None
        shifts = self.shares.size if self.shares else 0
        self.sums = np.zeros((len(self.columns), 3 + shifts, len(events)))
        self.by_assignment = {
            name: o for name, o in observables.items() if any(t.needs_event for t in o.terms)
        }
        rest = {n: o for n, o in observables.items() if n not in self.by_assignment}
        self.evaluated = {name: o for name, o in rest.items() if o.terms[0].parts}
        self.compiled = {name: o for name, o in rest.items() if name not in self.evaluated}
        terms = tuple(term for o in self.compiled.values() for term in o.terms)
        self.charged = tuple(dict.fromkeys(term.charged for term in terms if term.charged))
        self.waiting: list[tuple[Solutions, Floats]] = []
        self.kernel: Kernel | None = None
        try:
            if terms:
                self.kernel = compile_kernel(_weighted, topology, terms, self.charged, shifts)
        except (TypeError, AttributeError):  # more than ufuncs on the momenta
            self.evaluated = rest

    def add(self, tables: Tables, draws: Solutions) -> None:
        """Add draws, in order of their events, with their posteriors as weights."""
        if not len(draws.row):
            return
        shifts = self.shares.add(tables, draws) if self.shares else np.zeros((0, len(draws.row)))
        if self.kernel:
            self._add_compiled(self.kernel, tables, draws, shifts)
        if self.evaluated:
            self._add_evaluated(self.evaluated, tables, draws, shifts)
        if self.by_assignment:
            some = np.full(len(tables.event), -1)
            some[draws.row] = np.arange(len(draws.row))
            rows = np.flatnonzero(some >= 0)
            sums = np.array([np.bincount(draws.row, draws.posterior * z) for z in (1, *shifts)])
            one_each = dataclasses.replace(draws[some[rows]], posterior=sums[0, rows])
            self.waiting.append((one_each, sums[1:, rows] / sums[0, rows]))

    def finish(self, tables: Tables) -> None:
        """End a batch. Each call of `evaluate` has a large fixed cost, so its draws share one."""
        if self.waiting:
            draws, shifts = zip(*self.waiting, strict=True)
            joined = Solutions.joined(draws)
            self._add_evaluated(self.by_assignment, tables, joined, np.hstack(shifts))
            self.waiting.clear()

    def fields(self) -> dict[str, Floats]:
        """``mean_``, ``std_`` and any ``prior_share_`` of each column, or NaN without a draw."""
        with np.errstate(all="ignore"):
            mean, square = (self.sums[:, power] / self.sums[:, 0] for power in (1, 2))
            variance = square - mean**2
            spread = np.where(variance < _ROUNDING * square, 0.0, np.sqrt(variance))
            found = [mean, spread]
            if self.shares:
                products = self.sums[:, 3:] / self.sums[:, :1]
                found.append(self.shares.of(mean, spread, products))
            for i, observable in enumerate(self.owners):
                mean[i], spread[i] = observable.calibrated(mean[i], spread[i])
        return {
            f"{prefix}_{column}": values[i]
            for i, column in enumerate(self.columns)
            for prefix, values in zip(MOMENTS, found, strict=False)
        }

    def _add_compiled(
        self, kernel: Kernel, tables: Tables, draws: Solutions, shifts: Floats
    ) -> None:
        final, event = draws.final.T, tables.event[draws.row]
        objects = [tables.chosen[self.assigner.names.index(name)] for name in self.charged]

        def fill(inputs: Floats, part: slice) -> None:
            inputs[0], inputs[1 : 1 + len(final)] = draws.posterior[part], final[:, part]
            inputs[len(inputs) - len(shifts) :] = shifts[:, part]
            for charge, chosen in zip(inputs[1 + len(final) :], objects, strict=False):
                charge[:] = self.assigner.charge[chosen[draws.row[part]]]

        first = firsts(event)
        sums = np.zeros((first.sum(), kernel.outputs))
        place = np.cumsum(first) - 1
        # A sum is cut only at places counted from its own start, so that no chunk size rounds it.
        first = (np.arange(len(event)) - np.flatnonzero(first)[place]) % SPAN == 0
        for part, outputs in passes(kernel, np.zeros(0), len(event), fill, np.flatnonzero(first)):
            starts, low = np.flatnonzero(first[part]), place[part.start]
            found = np.add.reduceat(outputs[:, : part.stop - part.start], starts, axis=1)
            sums[low : low + len(starts)] += found.T
        self._store(self.compiled, event[firsts(event)], sums.T)

    def _add_evaluated(
        self,
        observables: Mapping[str, Observable],
        tables: Tables,
        draws: Solutions,
        shifts: Iterable[Floats],
    ) -> None:
        event = tables.event[draws.row]
        layout = by_event(particle_records(draws, tables, self.assigner), event, len(self.events))
        p4 = ak.Array(layout, behavior=behavior)
        values = evaluate(observables, p4, self.events, detector=self.detector)
        terms = [
            term for x in values.values() for term in _powers(draws.posterior, flat(x), shifts)
        ]
        starts = np.flatnonzero(firsts(event))
        self._store(observables, event[starts], np.add.reduceat(terms, starts, axis=1))

    def _store(self, observables: Mapping[str, Observable], event: Ints, sums: Floats) -> None:
        rows = [self.columns.index(column) for o in observables.values() for column in o.columns]
        places = np.ix_(np.array(rows), np.arange(self.sums.shape[1]), event)
        self.sums[places] = sums.reshape(len(rows), -1, len(event))


def _powers(weight: Real, x: Real, shifts: Iterable[Real]) -> list[Real]:
    undefined = np.isnan(x)
    first = np.where(undefined, 0.0, weight * x)
    second = np.where(undefined, 0.0, first * x)
    return [np.where(undefined, 0.0, weight), first, second, *(first * z for z in shifts)]


def _weighted(
    take: Take, topology: Topology, terms: tuple[Term, ...], charged: tuple[str, ...], shifts: int
) -> list[Real]:
    (weight,) = take(1)
    p4 = final_momenta(topology, take(4 * (len(topology.invisible) + len(topology.visible))))
    momenta = Momenta(p4.__getitem__, dict(zip(charged, take(len(charged)), strict=True)).get)
    shifted = take(shifts)
    return [value for term in terms for value in _powers(weight, momenta.value(term), shifted)]
