"""Sums of several samples with their systematic variations: backgrounds, and the prediction."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Generic, TypeVar

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Filled, Run
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.events import Floats
from cascadespin.inference._sums.budget import shift

#: What adds: a `Distribution`, `Moments`, `SpinSums` or an array.
Sums = TypeVar("Sums", bound=Any)


@dataclass(frozen=True)
class Varied(Generic[Sums]):
    """Nominal sums, and by name and then ``"up"`` or ``"down"`` those under each variation."""

    nominal: Sums
    variations: Mapping[str, Mapping[str, Sums]] = field(default_factory=dict)

    @classmethod
    def of(cls, run: Filled, sample: str, get: Callable[[Tally], Sums]) -> Varied[Sums]:
        """One part of a sample's tally."""
        return Varied(run.tallies[sample], run.tallies[sample].sides).map(get)

    def map(self, function: Callable[[Sums], Any]) -> Varied[Any]:
        """The function applied to the nominal sums and to every variation."""
        return self.combined(self, lambda sums, _: function(sums))

    def combined(self, other: Varied[Any], function: Callable[[Sums, Any], Any]) -> Varied[Any]:
        """A function of both. Variations of one name go together; one that is absent is nominal."""
        variations: dict[str, dict[str, Any]] = {}
        for name in {**self.variations, **other.variations}:
            mine, theirs = self.variations.get(name, {}), other.variations.get(name, {})
            variations[name] = {
                side: function(mine.get(side, self.nominal), theirs.get(side, other.nominal))
                for side in {**mine, **theirs}
            }
        return Varied(function(self.nominal, other.nominal), variations)

    def __add__(self, other: Varied[Sums]) -> Varied[Sums]:
        return self.combined(other, operator.add)

    def scaled(self, factor: float) -> Varied[Sums]:
        """With every weight multiplied by an exact factor."""
        return self.map(lambda sums: sums.scaled(factor))

    def shifts(self, result: Callable[[Sums], Any]) -> dict[str, Floats]:
        """How far one standard deviation of each variation moves a result of the sums."""
        found = self.map(result)
        return {name: shift(found.nominal, **sides) for name, sides in found.variations.items()}


def yield_of(tally: Tally) -> float:
    """The summed weights of the events with a solution."""
    return tally.counts["sum_of_weights_solved"]


def groups(config: Config, samples: Iterable[str]) -> dict[str, list[str]]:
    """These samples by their group. One without a group stands under its own name."""
    found: dict[str, list[str]] = {}
    for name in samples:
        found.setdefault(config.samples[name].group or name, []).append(name)
    return found


def summed(run: Filled, samples: Iterable[str], get: Callable[[Tally], Sums]) -> Varied[Sums]:
    """The sum of one part of the tallies of one or more samples."""
    return reduce(operator.add, (Varied.of(run, name, get) for name in samples))


def background(run: Run, data: str, get: Callable[[Tally], Sums]) -> Varied[Sums] | None:
    """The background in a data sample. None if there is none, or if it leaves no signal.

    A sample of ``[spin_test.backgrounds]`` is scaled to its fraction of the data. Any other with
    the role ``background`` counts with its normalised weights.
    """
    config = run.config
    if not 0 < background_share(run, data) < 1:
        return None
    parts = []
    for name, factor in _factors(run, data).items():
        part = Varied.of(run, name, get)
        if (given := config.spin_test.backgrounds.get(name)) is None:
            parts.append(part.scaled(factor))
            continue
        # The fraction is given, so the other variations change only the shape.
        scales = Varied.of(run, name, yield_of).map(lambda total: 1 / (total or 1))
        part = part.combined(scales, lambda sums, scale: sums.scaled(scale))
        part = part.scaled(factor / scales.nominal)
        rate = {f"{name} fraction": {"up": part.nominal.scaled(1 + given.error)}}
        parts.append(Varied(part.nominal, {**part.variations, **(rate if given.error else {})}))
    return reduce(operator.add, parts)


def background_share(run: Run, data: str) -> float:
    """The predicted background over the yield of a data sample; 0 if that has none."""
    total = yield_of(run.tallies[data])
    parts = (factor * yield_of(run.tallies[name]) for name, factor in _factors(run, data).items())
    return sum(parts) / total if total > 0 else 0.0


def less_background(run: Run, sample: str, get: Callable[[Tally], Sums]) -> Varied[Sums]:
    """A sample less its background, if it has one."""
    whole, rest = Varied.of(run, sample, get), background(run, sample, get)
    return whole if rest is None else whole + rest.scaled(-1)


def _factors(run: Run, data: str) -> dict[str, float]:
    """By background sample, the factor that scales it to one data sample."""
    config, own = run.config, yield_of(run.tallies[data])
    fractions = config.spin_test.backgrounds
    if config.samples[data].role != "data" or data in fractions or own <= 0:
        return {}
    # Data samples of one group are parts of one data set, and share its background.
    parts = groups(config, config.named("data"))[config.samples[data].group or data]
    share = own / sum(max(yield_of(run.tallies[part]), 0) for part in parts)
    factors = {name: share for name in config.named("background") if name not in fractions}
    for name, given in fractions.items():
        if (simulated := yield_of(run.tallies[name])) > 0:
            factors[name] = given.fraction * own / simulated
    return factors
