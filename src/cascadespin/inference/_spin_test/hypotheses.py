"""The samples of a spin test: templates, backgrounds and systematic variations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from cascadespin.errors import InputError, suggest
from cascadespin.inference._sums.event_sample import EventSample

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

    Examples
    --------
    >>> top = EventSample.fill({"cos": [-0.5, 0.1, 0.7]})
    >>> backgrounds = {"top": Background(top, fraction=0.3, error=0.2)}
    """

    sample: EventSample
    fraction: float
    error: float = 0.0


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
    """

    nominal: Mapping[str, T]
    varied: Mapping[tuple[str, str, int], T]
    backgrounds: Mapping[str, Background]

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

    def map(self, convert: Callable[[T], U]) -> Expectation[U]:
        """The same samples in another form."""
        return Expectation(
            {name: convert(sample) for name, sample in self.nominal.items()},
            {key: convert(sample) for key, sample in self.varied.items()},
            self.backgrounds,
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
    return Expectation(nominal, varied, backgrounds)
