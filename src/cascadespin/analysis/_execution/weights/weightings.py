"""The event weights of a chunk: nominal, varied, and reweighted to other hypotheses."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin._expressions import Expression
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import InputError
from cascadespin.events import Bools, Floats, flat
from cascadespin.model import WeightSums, reweight

#: The spin test takes up to fourth powers of weights, which must fit into a float.
_LARGEST = 1e60


def check_size(size: float, subject: str) -> None:
    """Refuse weights whose powers would overflow or vanish."""
    if size and not 1 / _LARGEST < size < _LARGEST:
        raise InputError(
            f"{subject} is {size:.3g}, outside the limits of {1 / _LARGEST:g} to {_LARGEST:g}. "
            "Check the weight that is read and the sample's scale, or give it a `weight` that "
            "brings it into range."
        )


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
        check_size(abs(weights).max(initial=0), f"The largest weight of the sample {sample!r}")
        weightings[Weighting(sample, key)] = weights
    return weightings


def reweighted(
    config: Config, sample: str, events: ak.Array, own: Mapping[Weighting, Floats]
) -> tuple[dict[Weighting, Floats], dict[str, Tally]]:
    """The weightings of the samples reweighted from this one, and the sums on how well that went.

    Each weighting of the sample's `own` is multiplied by the ratio of the two hypotheses' densities
    at the true momenta of `events`.
    """
    names = [name for name, entry in config.samples.items() if entry.reweight == sample]
    if not names:
        return {}, {}
    source, *targets = map(config.simulated_as, (sample, *names))
    found = reweight(events, source, targets)
    weightings: dict[Weighting, Floats] = {}
    sums = {}
    for name, factors in zip(names, found.factors, strict=True):
        weightings |= {Weighting(name, key.variation): w * factors for key, w in own.items()}
        quality = WeightSums.of(own[Weighting(sample)], factors, found.matched)
        sums[name] = Tally(weight_sums={"reweighting": quality})
    return weightings, sums


def _weights(config: Config, sample: str, events: ak.Array, text: str | None) -> Floats:
    weights: Floats = flat(events["weight"])
    is_named = config.input.weight or (config.input.branches and config.input.branches.weight)
    if config.sample(sample).collision_data and not is_named:  # pseudo-data has a generator's
        weights = np.ones(len(events))
    if len(events):
        extra = events["extra"] if "extra" in events.fields else None
        origin = f"The sample {sample!r}"
        if text:
            weights = Expression(text).evaluate(extra, len(events), origin)
        if factor := config.sample(sample).weight:
            weights = weights * Expression(factor).evaluate(extra, len(events), origin)
    return np.where(flat(events["entry"]) < 0, 0.0, weights)  # masked by the user
