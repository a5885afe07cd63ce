"""What a mass fit is given: the entries to fit, and a bounded sample of weighted events."""

from __future__ import annotations

import math
from collections.abc import Iterable

import awkward as ak
import numpy as np

from cascadespin._random import direction_keys
from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.errors import CascadeSpinError, ConfigError, suggest
from cascadespin.events import COLLECTIONS, flat
from cascadespin.inference._mass_fit.likelihood import Candidates
from cascadespin.inference._sums.effective import effective_events
from cascadespin.reconstruction._inputs.measured import broken
from cascadespin.reconstruction._options import Options
from cascadespin.topology import Topology

MAX_EVENTS = 2000
MIN_EVENTS = 30

_MAX_ASSIGNMENTS = 50_000  # of all events together


def free_entries(topology: Topology, fixed: Iterable[str]) -> list[str]:
    """The mass entries to fit; refuses a tree whose events cannot tell them."""
    topology.require_constrained()
    if topology.total_momentum is not None:
        raise ConfigError(
            "masses can be fitted only at a hadron collider, since the fit's model of the "
            "production assumes one. Remove topology.total_momentum, and set missing_pt = true."
        )
    count = topology.count
    if count.degrees_of_freedom < 1:
        raise ConfigError(
            f"masses can be fitted only in an over-constrained topology, and this one has "
            f"{count.unknowns} unknowns and {count.constraints} constraints, so that an event is "
            "solved by a whole range of masses. Add a decay step, or missing_pt if it holds."
        )
    if unknown := [name for name in topology.invisible if not topology.mass(name)]:
        raise ConfigError(f"{unknown[0]!r} has no mass to start from. Add it to [masses].")
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    if unknown := [name for name in fixed if name not in topology.masses]:
        raise ConfigError(
            f"no mass entry {unknown[0]!r} to hold fixed. {suggest(unknown[0], topology.masses)}"
        )
    free = [
        name
        for name, mass in topology.masses.items()
        if mass.value and name not in fixed and topology.visible.keys().isdisjoint(mass.particles)
    ]
    if not free:
        raise ConfigError("every mass is held fixed, so there is nothing to fit. Free one.")
    return free


def pick_events(
    events: ak.Array,
    topology: Topology,
    detector: Detector,
    options: Options,
    most: int | None = None,
    seed: int = 0,
) -> ak.Array:
    """The events with a weight and an assignment; or `most` of them, whatever their order."""
    events = events[[*COLLECTIONS, "met", "weight", "entry", "level"]]
    assigner = Assigner(events, topology, detector, options.limits)
    with np.errstate(all="ignore"):
        good = ~broken(events, topology, assigner.collections) & (flat(events["weight"]) != 0)
        rows = np.flatnonzero(good & (assigner.bound() > 0))
        if most is not None:
            rows = rows[np.argsort(direction_keys(events, seed)[rows], kind="stable")]
    kept, room = [rows[:0]], math.inf if most is None else _MAX_ASSIGNMENTS
    for batch in np.array_split(rows, assigner.bound()[rows].sum() // 400_000 + 1):
        event = assigner.assign(np.sort(batch), options.max_assignments)[0]
        counts = np.bincount(event, minlength=len(events))[batch]
        kept.append(batch[(counts > 0) & (np.cumsum(counts) <= room)])
        room -= counts.sum()
        if room <= 0 or sum(map(len, kept)) >= (most or math.inf):
            break
    return ak.to_packed(events[np.concatenate(kept)[:most]])


def normalise_weights(data: Candidates) -> None:
    """Scale the weights so that they sum to the effective number of events."""
    weights = data.weights / abs(data.weights).max(initial=1e-300)
    effective = effective_events(weights)
    if effective < MIN_EVENTS:
        worth = f", which their weights make worth {effective:.0f}" if (weights != 1).any() else ""
        raise CascadeSpinError(
            f"The mass fit needs {MIN_EVENTS} accepted events, and has {len(weights)}{worth}. "
            "Give more events, or loosen the cuts."
        )
    data.weights = weights * effective / weights.sum()
