"""From events to solutions: assign the objects, apply a method, and rank what it finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import numpy as np
from vector.backends.awkward import behavior

from cascadespin._taus import LEPTONIC
from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.errors import ConfigError
from cascadespin.events import Floats, Ints, flat
from cascadespin.observables import Observable, evaluate
from cascadespin.reconstruction._fitting.fitted import PULLS
from cascadespin.reconstruction._inputs.measured import (
    Tables,
    broken,
    constants,
    mark_leptonic,
    tabulate,
)
from cascadespin.reconstruction._inputs.transfer import tails_table, transfers_of
from cascadespin.reconstruction._methods.base import Batch, Method
from cascadespin.reconstruction._moments import Moments
from cascadespin.reconstruction._settings import Status
from cascadespin.reconstruction._solutions import (
    Solutions,
    by_event,
    least_within,
    order_within,
    particle_records,
    record,
    shares,
)
from cascadespin.reconstruction._weights.odds import object_odds

_BATCH = 80_000  # assignments in memory at once
_LEAST_SHARE = 0.05  # of the weight of an event's best candidate, for another to be kept

# A solution's records of its visible particles, and the label of the objects that each holds.
_POINTERS = {"index": "position", "source": "source", "collection": "collection"}


def reconstruct_events(
    events: ak.Array,
    method: Method,
    detector: Detector,
    *,
    seed: int = 0,
    hesse: bool = False,
    observables: Mapping[str, Observable] | None = None,
    candidates: bool = False,
    fitted: bool = False,
) -> ak.Array:
    """What `reconstruct` returns, for events in our layout. It issues no warning.

    With `candidates`, a method that weighs its solutions but keeps only the likeliest adds a field
    of that name, which holds the others too, with their posterior weights. With `fitted`, the
    solutions of a fit get the fields ``fitted`` and ``pulls``.
    """
    topology, options = method.topology, method.options
    is_equal = options.weights == "equal"
    assigner = Assigner(events, topology, detector, options.limits_for(detector))
    with np.errstate(all="ignore"):  # broken events get a status of their own
        bad = broken(events, topology, assigner.collections)
        odds = object_odds(events, assigner, detector, options)
        transfers = transfers_of(events, detector, assigner.collections * method.calibrated)
        tails = tails_table(transfers) if transfers else None
        measurements = tabulate(
            events,
            assigner.collections,
            detector,
            errors=method.calibrated or topology.count.visible_constraints > 0,
            calibrated=method.calibrated,
            massless=method.may_drop_masses and detector.massless_fit,
            transfers=transfers,
        )
        if topology.tau_decays:
            mark_leptonic(measurements[1], assigner.taus["decay_mode"] == LEPTONIC)
    numbers = constants(topology, options.epsilon, options.sqrt_s, log_normal=bool(transfers))
    moments = Moments(observables or {}, events, assigner, detector)
    status = np.where(bad, Status.BAD_MOMENTA, Status.NO_ASSIGNMENT).astype(np.int8)
    status[flat(events["entry"]) < 0] = Status.NOT_SELECTED  # masked by the user
    failed_fits = np.zeros(len(events), np.int32)
    usable, kept, likely = np.flatnonzero(status == Status.NO_ASSIGNMENT), [], []
    for chosen in _batches(usable, assigner.bound(), options.max_assignments):
        event, objects, too_many = assigner.assign(chosen, options.max_assignments)
        tables = Tables(numbers, *measurements, event, objects)
        prior = np.take_along_axis(odds, objects, axis=1).prod(axis=0)
        batch = Batch(tables, prior, seed, tails, partial(moments.add, tables))
        solutions, failed, by_chi2, weighted = method.solutions(batch)
        if not method.resamples:
            equal = replace(solutions, posterior=np.ones(len(solutions.row)))
            batch.observe(equal if is_equal else solutions)
        moments.finish(tables)
        np.add.at(failed_fits, event[failed], 1)
        status[too_many] = Status.TOO_MANY_ASSIGNMENTS
        status[event] = method.unsolved
        status[event[failed]] = Status.FIT_FAILED
        status[event[solutions.row]] = Status.OK
        if not method.resamples:
            badness = solutions.chi2 if by_chi2 else -solutions.posterior
            rank = least_within if options.keep == "best" else order_within
            solutions = solutions[rank(event[solutions.row], badness)]
        weight = shares(solutions.posterior, event[solutions.row])
        kept.append(_part(solutions, np.ones_like(weight) if is_equal else weight, tables))
        if candidates and weighted:
            owner, best = event[weighted.row], np.zeros(len(events))
            np.maximum.at(best, owner, weighted.posterior)
            weighted = weighted[np.flatnonzero(weighted.posterior >= _LEAST_SHARE * best[owner])]
            likely.append(_part(weighted, shares(weighted.posterior, event[weighted.row]), tables))

    def records(parts: list[tuple[Solutions, Tables]], *, hesse: bool = False) -> Any:
        solutions = Solutions.joined([each for each, _ in parts])
        solutions = replace(solutions, row=np.arange(len(solutions.row)))
        used = tables._replace(
            event=np.concatenate([part.event for _, part in parts]),
            chosen=np.concatenate([part.chosen for _, part in parts], axis=1),
        )
        fields = {"chi2": np.ascontiguousarray(solutions.chi2), "weight": solutions.posterior}
        for name, label in _POINTERS.items():
            values = assigner.labels[label][used.chosen]
            fields[name] = record(dict(zip(assigner.names, values, strict=True)))
        fields["p4"] = particle_records(solutions, used, assigner)
        invisible = solutions.final[:, : 4 * len(topology.invisible)]
        if fitted and (found := method.fitted(used, invisible)):
            fields["fitted"] = particle_records(replace(solutions, final=found[0]), used, assigner)
            pulls = [
                record(dict(zip(PULLS, z, strict=True))) for z in found[1].transpose(1, 2, 0).copy()
            ]
            fields["pulls"] = record(dict(zip(assigner.names, pulls, strict=True)))
        if hesse:
            fields["covariance"] = ak.to_layout(method.covariance(used, invisible))
        return by_event(record(fields), used.event, len(events))

    result = {
        "weight": flat(events["weight"]),
        "status": status,
        "failed_fits": failed_fits,
        "solutions": records(kept, hesse=hesse),
        **({"candidates": records(likely)} if likely else {}),
    }
    return ak.Array(record(result | moments.fields()), behavior=behavior)


def with_observables(
    result: ak.Array, observables: Mapping[str, Observable], events: ak.Array, detector: Detector
) -> ak.Array:
    """The `result` of `reconstruct_events`, with each observable as a field of the solutions."""
    fields = {name: result.layout[name] for name in result.fields}
    lists = fields["solutions"]
    inner = {name: lists.content[name] for name in lists.fields}
    found = evaluate(observables, result["solutions", "p4"], events, detector=detector)
    for name, values in found.items():
        if name in inner:
            raise ConfigError(
                f"observables.{name}: a solution has a field of that name. Rename it."
            )
        inner[name] = flat(values)
    fields["solutions"] = lists.copy(content=record(inner))
    return ak.Array(record(fields), behavior=behavior)


def _part(solutions: Solutions, weight: Floats, tables: Tables) -> tuple[Solutions, Tables]:
    """Solutions with their final weights, and the assignment of each: all that stays in memory."""
    return replace(solutions, posterior=weight), tables.select(solutions.row)


def _batches(chosen: Ints, bound: Ints, most: int) -> list[Ints]:
    """`chosen` events in at least one group, whose assignments fit in memory."""
    load = np.cumsum(bound[chosen].clip(0, 4 * most)) // _BATCH
    return np.split(chosen, np.flatnonzero(np.diff(load)) + 1)
