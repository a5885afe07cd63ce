"""The event weights of a chunk: nominal and varied."""

from __future__ import annotations

import functools

import awkward as ak
import numpy as np

from cascadespin._expressions import Expression
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.protocol import Weighting
from cascadespin.errors import InputError
from cascadespin.events import Bools, Floats, flat

_parsed = functools.lru_cache(maxsize=1024)(Expression)


def nominal_weights(config: Config, sample: str, events: ak.Array) -> Floats:
    """The weight of each event before normalisation, shape (events,)."""
    return _weights(config, sample, events, config.weight_expressions(sample).get(""))


def varied_weights(
    config: Config, sample: str, events: ak.Array, good: Bools
) -> dict[Weighting, Floats]:
    """The nominal weights and those of each variation, with 0 where an event is not `good`."""
    weightings = {}
    for key, text in ({"": None} | config.weight_expressions(sample)).items():
        weights = np.where(good, _weights(config, sample, events, text), 0)
        if len(bad := np.flatnonzero(~np.isfinite(weights))):
            raise InputError(
                f"The sample {sample!r}: the weight of the variation {key}, {text!r}, is "
                f"{weights[bad[0]]} in entry {events['entry'][bad[0]]}. Check the branches that "
                "it uses, or guard it with where(condition, a, b)."
            )
        weightings[Weighting(sample, key)] = weights
    return weightings


def _weights(config: Config, sample: str, events: ak.Array, text: str | None) -> Floats:
    weights: Floats = flat(events["weight"])
    if len(events):
        extra = events["extra"] if "extra" in events.fields else None
        origin = f"The sample {sample!r}"
        if text:
            weights = _parsed(text).evaluate(extra, len(events), origin)
        if factor := config.sample(sample).weight:
            weights = weights * _parsed(factor).evaluate(extra, len(events), origin)
    return np.where(flat(events["entry"]) < 0, 0.0, weights)  # masked by the user
