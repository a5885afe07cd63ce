"""From events to solutions: assign, then solve, fit or sample."""

from __future__ import annotations

import awkward as ak
import numpy as np

from cascadespin._random import content_keys
from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.events import Ints, flat
from cascadespin.reconstruction._measured import Tables, broken, constants, tabulate
from cascadespin.reconstruction._methods.base import Batch, Method
from cascadespin.reconstruction._prior import object_odds
from cascadespin.reconstruction._settings import Status
from cascadespin.reconstruction._solutions import Solutions, particle_records, ranked

_BATCH = 80_000  # assignments in memory at once


def reconstruct_events(
    events: ak.Array, method: Method, detector: Detector, *, seed: int = 0, hesse: bool = False
) -> ak.Array:
    """What `cascadespin.reconstruct` returns, for events in our layout."""
    topology, options = method.topology, method.options
    assigner = Assigner(events, topology, detector, options.limits)
    with np.errstate(all="ignore"):  # broken events get a status of their own
        bad = broken(events, topology, assigner.collections)
        odds = np.concatenate(
            [object_odds(events, name, options.tag_odds) for name in assigner.collections]
        )
        measurements = tabulate(
            events,
            assigner.collections,
            detector,
            errors=method.calibrated or topology.count.visible_constraints > 0,
            calibrated=method.calibrated,
            massless=method.may_drop_masses and detector.massless_fit,
        )
        keys = content_keys(events, seed, assigner.collections)
    numbers = constants(topology, options.epsilon, options.sqrt_s)
    status = np.where(bad, Status.BAD_MOMENTA, Status.NO_ASSIGNMENT).astype(np.int8)
    failed_fits = np.zeros(len(events), np.int32)
    parts = []
    for chosen in _batches(np.flatnonzero(~bad), assigner.bound(), options.max_assignments):
        event, objects, too_many = assigner.assign(chosen, options.max_assignments)
        tables = Tables(numbers, *measurements, event, objects)
        solutions, failed = method.solutions(Batch(tables, odds[objects].prod(axis=0), keys, seed))
        np.add.at(failed_fits, event[failed], 1)
        status[too_many] = Status.TOO_MANY_ASSIGNMENTS
        status[event] = method.unsolved
        status[event[failed]] = Status.FIT_FAILED
        status[event[solutions.row]] = Status.OK
        order, weight = ranked(solutions, method.badness(solutions), event[solutions.row], options)
        solutions = solutions[order]
        parts.append((solutions, weight, tables.select(solutions.row)))

    batches, weights, used = zip(*parts, strict=True)
    solutions = Solutions.joined(batches)
    tables = tables._replace(
        event=np.concatenate([rows.event for rows in used]),
        chosen=np.concatenate([rows.chosen for rows in used], axis=1),
    )
    charges = dict(zip(assigner.names, assigner.charge[tables.chosen], strict=True))
    records = {
        "chi2": solutions.chi2,
        "weight": np.concatenate(weights),
        "index": ak.zip(assigner.local_indices(tables.event, tables.chosen)),
        "p4": particle_records(topology, solutions.final, charges),
    }
    if hesse:
        invisible = solutions.final[:, : 4 * len(topology.invisible)]
        records["covariance"] = method.covariance(tables, invisible)
    counts = np.bincount(tables.event, minlength=len(events))
    result = {
        "weight": flat(events["weight"]),
        "status": status,
        "failed_fits": failed_fits,
        "solutions": ak.unflatten(ak.zip(records, depth_limit=1), counts),
    }
    return ak.zip(result, depth_limit=1)


def _batches(chosen: Ints, bound: Ints, most: int) -> list[Ints]:
    """`chosen` events in at least one group, whose assignments fit in memory."""
    load = np.cumsum(bound[chosen].clip(0, 4 * most)) // _BATCH
    return np.split(chosen, np.flatnonzero(np.diff(load)) + 1)
