"""The samples of a spin test: templates, backgrounds and systematic variations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from cascadespin.errors import InputError, suggest
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.event_sample import EventSample

#: The fewest effective events in the template of a hypothesis, and of a background.
MIN_TEMPLATE_EVENTS, MIN_BACKGROUND_EVENTS = 50, 10

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Background:
    """Events that are in the data whichever hypothesis is true.

    Attributes
    ----------
    sample : EventSample
        Its template.
    fraction : float
        Its expected share of the accepted events.
    error : float
        The relative error of its normalisation, a log-normal constraint.
    absolute : bool
        Whether the sample's weights add up to its predicted number of events. A `Variation` then
        changes that number as well as the shape. `Background.predicted` sets it.

    Examples
    --------
    >>> top = EventSample.fill({"cos": [-0.5, 0.1, 0.7]})
    >>> backgrounds = {"top": Background(top, fraction=0.3, error=0.2)}
    """

    sample: EventSample
    fraction: float
    error: float = 0.0
    absolute: bool = False

    @classmethod
    def predicted(cls, sample: EventSample, observed: float, error: float = 0.0) -> Background:
        """A background whose weights are its prediction, among `observed` accepted events.

        Examples
        --------
        >>> top = EventSample.fill({"cos": [-0.5, 0.1, 0.7]}, event_weights=[20, 15, -5])
        >>> Background.predicted(top, observed=200).fraction
        0.15
        """
        return cls(sample, sample.sum_of_weights / observed, error, absolute=True)


@dataclass(frozen=True)
class Variation:
    """One nuisance parameter that changes shapes, such as a mass or the jet energy scale.

    Attributes
    ----------
    up, down : mapping of EventSample
        The templates at plus and minus one standard deviation, by the name of the hypothesis or
        background. One that is left out of both does not change, and a missing side mirrors
        the other.

    Examples
    --------
    >>> heavier, lighter = (EventSample.fill({"mass": [m, 2 * m]}) for m in (510.0, 490.0))
    >>> variations = {"jet_scale": Variation(up={"susy": heavier}, down={"susy": lighter})}
    """

    up: Mapping[str, EventSample]
    down: Mapping[str, EventSample] | None = None


@dataclass(frozen=True)
class Expectation(Generic[T]):
    """Every simulated sample of a test, in one form: events, sums of features or histograms.

    ``varied[variation, name, side]`` is the sample `name` with a variation at ``side = +1 or -1``.
    `rates` has the same keys, and holds its sum of weights over the nominal one.
    """

    nominal: Mapping[str, T]
    varied: Mapping[tuple[str, str, int], T]
    backgrounds: Mapping[str, Background]
    rates: Mapping[tuple[str, str, int], float]

    @property
    def hypotheses(self) -> list[str]:
        """The nominal samples that are no background."""
        return [name for name in self.nominal if name not in self.backgrounds]

    @property
    def variations(self) -> list[str]:
        """The names of the shape variations."""
        return list(dict.fromkeys(variation for variation, _, _ in self.varied))

    def mixture(self, hypothesis: str) -> dict[str, float]:
        """The share of each nominal sample in the data, if `hypothesis` is true."""
        shares = {name: background.fraction for name, background in self.backgrounds.items()}
        return {hypothesis: 1 - sum(shares.values()), **shares}

    def sides(self, variation: str, name: str) -> dict[int, T]:
        """The varied forms of one sample, by side; none if the variation leaves it alone."""
        keys = [(variation, name, side) for side in (1, -1)]
        return {key[2]: self.varied[key] for key in keys if key in self.varied}

    def is_absolute(self, name: str) -> bool:
        """Whether a sample is a background whose number of events is predicted."""
        return name in self.backgrounds and self.backgrounds[name].absolute

    def map(self, convert: Callable[[T], U]) -> Expectation[U]:
        """The same samples in another form."""
        return Expectation(
            {name: convert(sample) for name, sample in self.nominal.items()},
            {key: convert(sample) for key, sample in self.varied.items()},
            self.backgrounds,
            self.rates,
        )


def expectation(
    templates: Mapping[str, EventSample],
    backgrounds: Mapping[str, Background],
    variations: Mapping[str, Variation],
) -> Expectation[EventSample]:
    """Check and gather the samples of a test."""
    if len(templates) < 2:
        raise InputError("A spin test needs the templates of two or more hypotheses.")
    if both := set(templates) & set(backgrounds):
        raise InputError(f"{min(both)!r} names both a hypothesis and a background. Rename one.")
    fractions = [background.fraction for background in backgrounds.values()]
    errors = [background.error for background in backgrounds.values()]
    if not (all(f > 0 for f in fractions) and sum(fractions) < 1 and all(e >= 0 for e in errors)):
        raise InputError(
            "Background fractions must be positive and sum to less than 1, and their errors "
            f"must not be negative. They are {fractions} and {errors}."
        )
    nominal = {**templates, **{name: b.sample for name, b in backgrounds.items()}}
    varied = {
        (variation, name, side): sample
        for variation, given in variations.items()
        for side, samples in ((1, given.up), (-1, given.down or {}))
        for name, sample in samples.items()
    }
    for variation, name, _ in varied:
        if name not in nominal:
            raise InputError(
                f"The variation {variation!r} changes {name!r}, which is neither a hypothesis "
                f"nor a background. {suggest(name, nominal)}"
            )
    sizes = [(name, name, sample, 1.0) for name, sample in nominal.items()]
    # A variation may cost some events, and should not lose a test that is just possible.
    sizes += [(f"{name} ({key})", name, sample, 0.5) for (key, name, _), sample in varied.items()]
    for title, name, sample, slack in sizes:
        fewest = slack * (MIN_BACKGROUND_EVENTS if name in backgrounds else MIN_TEMPLATE_EVENTS)
        if (events := effective_events(sample.weights)) < fewest:
            raise InputError(
                f"The template {title} has {events:.0f} effective events with a solution, and a "
                f"spin test needs {fewest:g}. Simulate more, or loosen the selection."
            )
    rates = {key: s.sum_of_weights / nominal[key[1]].sum_of_weights for key, s in varied.items()}
    return Expectation(nominal, varied, backgrounds, rates)
