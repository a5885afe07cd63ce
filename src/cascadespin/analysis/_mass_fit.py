"""The whole analysis at masses that are fitted to the data first."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._calibration.card import AROUND_THE_MASSES
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.processor import Processor
from cascadespin.analysis._execution.stream import Stream
from cascadespin.analysis._measurements.base.findings import level_of
from cascadespin.analysis._measurements.masses import conclude
from cascadespin.analysis._results.result import Result
from cascadespin.analysis._runner import Analysis, ConfigLike, Files, PathLike
from cascadespin.errors import CascadeSpinError, CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import Level, flat
from cascadespin.inference import MassFit, fit_masses
from cascadespin.inference._mass_fit.inputs import free_entries, pick_events
from cascadespin.reconstruction._fitting.likelihood import Integrator

_DATA = "data"


def run_mass_fit(
    config: ConfigLike,
    files: Files | Mapping[str, Files] | None = None,
    output: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Fit the masses to the sample ``data`` and `run` at them, like ``cascadespin fit-masses``.

    The arguments are those of `run`. Generated templates follow the fitted masses, whose errors
    are nuisance parameters of the spin test. The result's ``config`` has the fitted masses.
    """
    config = Config.load(config)
    try:
        free = free_entries(config.topology, config.mass_fit.fixed)
    except ConfigError as error:
        raise ConfigError(f"{config.origin}: {error}") from error
    stream = Stream(workers, scheduler, progress)
    start = Analysis.open(config, files, output, stream, AROUND_THE_MASSES)
    if _DATA not in start.inputs:
        raise ConfigError(f"{config.origin}: there is no sample 'data' to fit. Give a FILE.")
    fit, remarks = _fit(start, free)
    changes, caveats = _at_fitted_masses(start.config, fit)
    analysis = Analysis.open(start.config.updated(changes), None, None, stream)
    analysis.tallies = analysis.process()
    level = level_of(start.config, _DATA, analysis.tallies[_DATA])
    finding = conclude(start.config, fit, [*fit.warnings, *remarks, *caveats], level)
    return analysis.finish([finding, *analysis.conclusions()], output)


def _picked(config: Config, free: list[str], events: ak.Array, sample: str = "") -> ak.Array:
    """No more events than the fit takes. A chunk of a `sample` is selected first."""
    events = Processor(config).select(events, sample).events if sample else events
    topology = Integrator(config.topology, free).topology
    detector = config.detector_for(flat(events["level"]).max(initial=Level.PARTON))
    most, seed = config.mass_fit.max_events, config.run.seed
    return pick_events(events, topology, detector, config.options, most, seed)


def _fit(analysis: Analysis, free: list[str]) -> tuple[MassFit, list[str]]:
    """The fit of the data, and warnings about the input."""
    config, source = analysis.config, analysis.inputs[_DATA]
    pick, events = functools.partial(_picked, config, free), None
    for _, chunk in analysis.stream.map(pick, source):
        events = chunk if events is None else pick(ak.concatenate([events, chunk]))
    source.require_a_good_file()
    where = ", ".join(s.path for s in source.sources[:3]) + ", ..." * (len(source.sources) > 3)
    if events is None:
        raise InputError(f"{where}: there are no events to fit masses to. Give other files.")
    levels = set(flat(events["level"]))
    if len(levels) > 1:
        raise InputError(f"{where}: the files mix levels of simulation. Fit each level apart.")
    # The toys are smeared already, and have no jet scale to apply.
    cuts = Processor(config.without_branches())
    try:
        with warnings.catch_warnings(action="ignore", category=CascadeSpinWarning):
            fit = fit_masses(
                events,
                config.topology,
                detector=config.detector_for(max(levels, default=Level.PARTON)),
                fixed=config.mass_fit.fixed,
                limits=config.options.limits,
                selection=lambda toys: cuts.select(toys).events,
                max_events=config.mass_fit.max_events,
                seed=config.run.seed,
            )
    except CascadeSpinError as error:
        raise type(error)(f"{where}: {error}") from error
    exact = levels == {Level.PARTON} and not config.smears(_DATA) and bool(fit.warnings)
    return fit, ["The mass fit took parton-level events as measured. Add --smear."] * exact


def _at_fitted_masses(config: Config, fit: MassFit) -> tuple[dict[str, Any], list[str]]:
    """The config's overrides for the rest of the run, and what they cannot do."""
    masses = config.to_dict()["masses"]
    for name, mass in fit.masses.items():
        masses[name] |= {"value": mass.value, "error": mass.error}
    changes: dict[str, Any] = {"masses": masses}
    hypotheses = config.tested
    if len(hypotheses) < 2:
        return changes, []
    own = [
        name
        for name in hypotheses
        if not config.samples[name].generated
        or any(key.startswith("masses") for key in config.samples[name].settings)
    ]
    if own:
        caution = (
            f"The templates {', '.join(own)} keep their own masses, so the fitted ones are no "
            "nuisance parameters of the spin test. Give a variation with alternatives instead."
        )
        return changes, [caution]
    # They replace the variations of the masses that the fit started from.
    given = config.to_dict().get("weights", {}).get("variations", {})
    variations = {name: entry for name, entry in given.items() if not entry.get("masses")}
    scope = {"templates_only": True} | ({} if config.spin_test.scan else {"samples": hypotheses})
    variations |= {name: {"masses": shifts} | scope for name, shifts in _variations(fit).items()}
    return changes | {"weights.variations": variations}, []


def _variations(fit: MassFit) -> dict[str, dict[str, float]]:
    """Shifts in GeV along the principal axes that hold 99% of the masses' variance."""
    variances, axes = np.linalg.eigh(fit.covariance)
    kept = np.cumsum(variances) > 0.01 * variances.sum()
    shifts = (axes * np.sqrt(variances.clip(0))).T[kept][::-1]
    return {
        f"fitted_masses_{number}": dict(zip(fit.masses, shift.tolist(), strict=True))
        for number, shift in enumerate(shifts, start=1)
    }
