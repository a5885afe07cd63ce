"""The ``[spin_test]`` table of a config."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pydantic

from cascadespin._tables import Table
from cascadespin.analysis._config.samples import Sample
from cascadespin.errors import ConfigError, suggest
from cascadespin.topology import Mass


class BackgroundTable(Table):
    """A background's expected share of the accepted events, and the relative error of that."""

    fraction: float = pydantic.Field(gt=0, lt=1)
    error: float = pydantic.Field(default=0.0, ge=0, le=10)


class VariationTable(Table):
    """For each hypothesis or background that changes, the sample at one standard deviation."""

    up: dict[str, str] = pydantic.Field(min_length=1)
    down: dict[str, str] = pydantic.Field(default_factory=dict)


class Systematics(Table):
    """The nuisance parameters. There are none by default.

    Attributes
    ----------
    template_statistics : bool
        Implied by every other entry, and by a background.
    masses : bool or mapping
        True varies each mass within its error. For correlated errors, give each independent
        variation its shifts in GeV: ``{scale = {Z = 9, Y = 8, X = 8, N = 8}}``.
    jet_scale : float
        The relative error of the jet energy scale.
    scale_factor : float
        The factorisation and renormalisation scales are multiplied and divided by it.
    samples : mapping
        Variations that are given as samples of their own.
    """

    template_statistics: bool = False
    masses: bool | dict[str, dict[str, pydantic.FiniteFloat]] = False
    jet_scale: float = pydantic.Field(default=0.0, ge=0, lt=1)
    scale_factor: float = pydantic.Field(default=1.0, ge=1, le=100)
    samples: dict[str, VariationTable] = pydantic.Field(default_factory=dict)


class SpinTestTable(Table):
    """What is tested against what.

    Attributes
    ----------
    hypotheses, observables : tuples of str
        By default, the samples with the role ``hypothesis``, and every observable.
    luminosity : float
        In 1/fb, for which to quote the expected separation.
    """

    hypotheses: tuple[str, ...] | None = pydantic.Field(default=None, min_length=2)
    observables: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1, max_length=40)
    backgrounds: dict[str, BackgroundTable] = pydantic.Field(default_factory=dict)
    systematics: Systematics = Systematics()
    pseudo_experiments: int = pydantic.Field(default=10_000, ge=100, le=1_000_000)
    luminosity: float | None = pydantic.Field(default=None, gt=0, le=1e12)

    def check(
        self,
        hypotheses: list[str],
        samples: Mapping[str, Sample],
        observables: Iterable[str],
        masses: Mapping[str, Mass],
    ) -> None:
        """Refuse names that the rest of the config does not have, before any work is done."""
        systematics = self.systematics
        _known("hypotheses", self.hypotheses or (), samples)
        _known("observables", self.observables or (), observables)
        _known("backgrounds", self.backgrounds, [n for n in samples if n not in hypotheses])
        if sum(background.fraction for background in self.backgrounds.values()) >= 1:
            raise ConfigError("spin_test.backgrounds: the fractions leave no signal. Lower them.")
        for name, variation in systematics.samples.items():
            key = f"systematics.samples.{name}"
            _known(key, [*variation.up, *variation.down], [*hypotheses, *self.backgrounds])
            _known(key, [*variation.up.values(), *variation.down.values()], samples)
        if isinstance(systematics.masses, dict):
            for name, shifts in systematics.masses.items():
                _known(f"systematics.masses.{name}", shifts, masses)
        elif systematics.masses and not any(mass.error for mass in masses.values()):
            raise ConfigError("spin_test.systematics.masses: no mass has an error. Give them one.")
        from_files = [name for name in hypotheses if not samples[name].process]
        if from_files and (systematics.masses or systematics.scale_factor != 1):
            raise ConfigError(
                "spin_test.systematics: masses and scale_factor generate the templates again, but "
                f"{from_files[0]!r} is read from files. Give varied files as systematics.samples."
            )


def _known(key: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ConfigError(
                f"spin_test.{key}: {name!r} is not possible here. {suggest(name, known)}"
            )
