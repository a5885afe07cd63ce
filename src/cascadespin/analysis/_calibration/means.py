"""The calibration of an observable's event mean against simulation."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.processor import Processor
from cascadespin.errors import InputError
from cascadespin.events import Floats, flat
from cascadespin.inference._sums.effective import effective_events
from cascadespin.observables import evaluate
from cascadespin.truth import match_truth

_LEAST_EVENTS = 100  # in a group, which puts its median within about 2%
_GROUP_WIDTH = 1.25  # the least ratio of a group's highest true value to its lowest


def calibrate_mean(
    events: ak.Array,
    config: Config | str | os.PathLike[str] | Mapping[str, Any],
    observable: str = "pair_mass",
) -> list[tuple[float, float]]:
    """What an observable's mean in an event stands for, to correct the bias that a prior gives it.

    This is numerical inversion, as for a jet's energy scale (Cukierman and Nachman,
    arXiv:1609.05195). Events are grouped by their true value, and each group gives its median
    mean beside its median true value. So the result does not depend on the simulation's spectrum.

    Parameters
    ----------
    events : ak.Array
        Simulation with its decay record, as from ``read(path, truth=True)``. It should span the
        values that the data may have, and be other events than those that you measure on.
    config : Config, or what `Config.load` takes
    observable : str
        One that is positive, such as a mass.

    Returns
    -------
    list of (mean, true value)
        For the key ``calibration`` of that observable in ``[observables]``.
    """
    config = Config.load(config)
    (name,) = config.observables_called([observable])
    if "truth" not in events.fields:
        raise InputError("The calibration needs the decay record. Read the events with truth=True.")
    if config.catalogue[name].calibration:
        config = config.updated({f"observables.{name}.calibration": None})
    wanted, processor = config.catalogue[name], Processor(config)
    solved = processor.solve(events, means=[name])
    chosen = processor.measure(events).events[solved.selected.rows]
    matched = match_truth(chosen, config.topology)
    values, has_match = evaluate({name: wanted}, matched, chosen), flat(ak.num(matched)) > 0

    # Identical particles may be labelled otherwise in the record, so the columns are averaged.
    mean = np.mean([solved.means[f"mean_{c}"][has_match] for c in wanted.columns], axis=0)
    true = np.mean([flat(values[c][has_match][:, 0]) for c in wanted.columns], axis=0)
    if (true < 0).any():
        raise InputError(f"{name} can be negative. Calibrate a mass or a momentum.")
    usable = np.flatnonzero((mean > 0) & (true > 0))
    usable = usable[np.argsort(true[usable])]
    weights = flat(chosen["weight"])[has_match][usable]
    if points := _points(mean[usable], true[usable], weights):
        return points
    raise InputError(
        f"The calibration needs {_LEAST_EVENTS} solved events whose record matches the tree, and "
        f"has {effective_events(weights) if len(weights) else 0:.0f}. Give more events."
    )


def _points(mean: Floats, true: Floats, weights: Floats) -> list[tuple[float, float]]:
    """The medians of consecutive groups of events, which are sorted by their `true` value."""
    points: list[tuple[float, float]] = []
    first = 0
    while first < len(true):
        end = int(np.searchsorted(true, _GROUP_WIDTH * true[first]))
        while end < len(true) and effective_events(weights[first:end]) < _LEAST_EVENTS:
            end += 1 + (end - first) // 10
        group, first = slice(first, end), end
        if effective_events(weights[group]) >= _LEAST_EVENTS:
            share = _median(mean[group] / true[group], weights[group])
            middle = _median(true[group], weights[group])
            if not points or share * middle > points[-1][0]:
                points.append((share * middle, middle))
    return points


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    return float(values[order[np.argmax(np.cumsum(weights[order]) >= weights.sum() / 2)]])
