"""The ``[spin_test]`` table of a config."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import pydantic

from cascadespin._tables import Table
from cascadespin.analysis._config.samples import Sample
from cascadespin.errors import ConfigError, suggest
from cascadespin.model import Hypothesis, allowed_hypotheses
from cascadespin.topology import Topology


class BackgroundTable(Table):
    """A background's expected share of the accepted events, and the relative error of that."""

    fraction: float = pydantic.Field(gt=0, lt=1)
    error: float = pydantic.Field(default=0.0, ge=0, le=10)


class SpinTestTable(Table):
    """What is tested against what.

    Attributes
    ----------
    hypotheses, observables : tuples of str
        By default, the samples with the role ``hypothesis``, and every observable.
    template_statistics : bool
        Whether to profile the templates' errors. A variation or a background implies it.
    jet_calibration : float
        The relative error with which the data's jets are calibrated like a learnt detector's. A
        ``jet_scale`` variation takes its place.
    parton_errors : bool
        Whether generated templates at detector level allow for other parton densities and scales.
    projection : float
        In 1/fb, where the expected separation is wanted beyond ``weights.luminosity``.
    scan : bool
        Whether to test every allowed assignment of spins.
    scan_samples : tuple of str
        The samples that the scan reweights. By default they are the files that say which
        ``hypothesis`` they were simulated as. Without any, the scan generates `scan_events` events.
    scan_spins : mapping
        The spins that the scan holds fixed.
    scan_branching : float
        The branching fraction of the whole tree, for the luminosities that the scan quotes.
    scan_model : mapping
        Further keys of ``[hypotheses]`` that all of the scan's share, such as ``production``.
    """

    key: ClassVar[str] = "spin_test"

    hypotheses: tuple[str, ...] | None = pydantic.Field(default=None, min_length=2)
    observables: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1, max_length=40)
    backgrounds: dict[str, BackgroundTable] = pydantic.Field(default_factory=dict)
    template_statistics: bool = False
    jet_calibration: float = pydantic.Field(default=0.03, ge=0, lt=0.5)
    parton_errors: bool = True
    pseudo_experiments: int = pydantic.Field(default=10_000, ge=100, le=1_000_000)
    projection: float | None = pydantic.Field(default=None, gt=0, le=1e12)
    scan: bool = False
    scan_samples: tuple[str, ...] | None = None
    scan_events: int = pydantic.Field(default=90_000, ge=100, le=10**9)
    scan_spins: dict[str, pydantic.FiniteFloat] = pydantic.Field(default_factory=dict)
    scan_branching: float = pydantic.Field(default=1.0, gt=0, le=1)
    scan_model: dict[str, Any] = pydantic.Field(default_factory=dict)

    def allowed(self, topology: Topology) -> list[list[Hypothesis]]:
        """The hypotheses of the scan, by assignment of spins."""
        if stray := self.scan_model.keys() & {"spins", "chirality"}:
            raise ConfigError(f"spin_test.scan_model: the scan varies {min(stray)}. Drop that key.")
        try:
            groups = allowed_hypotheses(topology, self.scan_spins, self.scan_model)
        except ConfigError as error:
            raise ConfigError(f"spin_test.scan: {error}") from error
        if len(groups) < 2:
            raise ConfigError(
                f"spin_test.scan: the only spins allowed are {groups[0][0].name}, so there is "
                "nothing to compare. Fix fewer in scan_spins, or switch the scan off."
            )
        return groups

    def scanned(self, samples: Mapping[str, Sample]) -> list[str]:
        """The samples that the scan reweights."""
        if self.scan_samples is not None or not self.scan:
            return list(dict.fromkeys(self.scan_samples or ()))
        roles = {"hypothesis", "phase_space", "simulation", "signal"}
        known = {n: s for n, s in samples.items() if s.hypothesis not in {None, "phase_space"}}
        return [name for name, sample in known.items() if sample.files and sample.role in roles]

    def check(
        self, hypotheses: list[str], samples: Mapping[str, Sample], observables: Iterable[str]
    ) -> None:
        """Refuse names that the rest of the config does not have, before any work is done."""
        _known("hypotheses", self.hypotheses or (), samples)
        _known("observables", self.observables or (), observables)
        _known("backgrounds", self.backgrounds, [n for n in samples if n not in hypotheses])
        if not self.scan and (stray := {k for k in self.model_fields_set if "scan_" in k}):
            raise ConfigError(f"spin_test.{min(stray)} belongs to the scan. Set scan = true.")
        _known(
            "scan_samples", self.scanned(samples), [n for n in samples if not samples[n].reweight]
        )
        for name in self.scanned(samples):
            if not (
                samples[name].hypothesis
                or samples[name].process
                or samples[name].role == "phase_space"
            ):
                raise ConfigError(
                    f"spin_test.scan_samples: to reweight {name!r}, say what it was simulated as. "
                    f"Set samples.{name}.hypothesis."
                )
        if sum(background.fraction for background in self.backgrounds.values()) >= 1:
            raise ConfigError("spin_test.backgrounds: the fractions leave no signal. Lower them.")


def _known(key: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ConfigError(
                f"spin_test.{key}: {name!r} is not possible here. {suggest(name, known)}"
            )
