"""The measurement of couplings: what it needs, when it holds, and what it concludes."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.checks import sample_checks
from cascadespin.analysis._measurements.base.findings import Finding, Headline, level_of
from cascadespin.analysis._measurements.base.protocol import Run
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.couplings import sums
from cascadespin.analysis._measurements.couplings.report import Fitted
from cascadespin.analysis._measurements.couplings.table import CouplingsTable
from cascadespin.analysis._measurements.events.prediction import Varied, background, yield_of
from cascadespin.errors import ConfigError
from cascadespin.inference._checks import Check, valid
from cascadespin.inference._couplings.fit import CouplingFit
from cascadespin.inference._couplings.prediction import NodeSums, Prediction
from cascadespin.inference._couplings.workspace import workspace
from cascadespin.inference._sums.moments import signal_means

TABLE = CouplingsTable
SUMS = (NodeSums,)
fill = sums.fill

_TITLE = "Couplings"
_GENERATED = "simulation for couplings"
_EXPECTED = "expected"
#: With fewer effective events, the means of the observables are not Gaussian enough.
_LEAST_DATA, _LEAST_SIMULATION = 50, 200
#: With a background, the covariance of the means comes from the data's own scatter.
_LEAST_WITH_BACKGROUND = 300
_LEAST_MATCHED, _LARGEST_MISS, _LEAST_FIT = 0.5, 0.03, 1e-3
#: Noise feigns sensitivity, and at this share it makes an error 15% too small.
_LARGEST_NOISE = 0.25


def check(config: Config) -> None:
    """Refuse an unknown hypothesis or coupling."""
    if table := config.table(CouplingsTable):
        try:
            table.grid(config.hypothesis(table.hypothesis))
        except ConfigError as error:
            raise ConfigError(f"[couplings]: {error}") from error


def simulations(config: Config) -> list[str]:
    """The sample that is reweighted."""
    table = config.table(CouplingsTable)
    return [table.simulation] if table and table.simulation else []


def prepare(config: Config) -> dict[str, Any]:
    """Refuse a simulation that cannot serve. Without one, use an isotropic sample of the run."""
    table = config.table(CouplingsTable)
    if table and not table.simulation:
        if not config.samples:
            return _with_generated(config, table)
        for name in config.named("phase_space"):
            sample = config.samples[name]
            is_own = sample.generated and table.hypothesis in {sample.process, sample.hypothesis}
            if is_own and not sample.settings and sample.events >= table.simulation_events:
                return {"couplings.simulation": name}
    if table and table.simulation:
        sums.check_simulation(config, table.simulation)
    return {}


def further_samples(run: Run) -> dict[str, Any]:
    """A simulation with isotropic decays, if none is given. Its weights have no heavy tails."""
    table = run.config.table(CouplingsTable)
    if table is None or table.simulation:
        return {}
    data = [run.tallies[name] for name in run.config.named("data")]
    if data and all(tally.levels.keys() == {"parton"} and not tally.smeared for tally in data):
        return _with_generated(run.config, table, smear=False)
    return _with_generated(run.config, table)


def _with_generated(config: Config, table: CouplingsTable, **keys: Any) -> dict[str, Any]:
    entry = {"hypothesis": table.hypothesis, "role": "phase_space", "cross_section": 1, **keys}
    samples = config.to_dict().get("samples", {})
    return {
        "samples": samples | {_GENERATED: entry | {"events": table.simulation_events}},
        "couplings.simulation": _GENERATED,
    }


def conclude(run: Run) -> Finding:
    """The couplings of each data sample; without data, their expected errors."""
    config = run.config
    if (table := config.table(CouplingsTable)) is None:
        return Finding(_TITLE)
    simulation, grid = str(table.simulation), table.grid(config.hypothesis(table.hypothesis))
    varied = Varied.of(run, simulation, lambda tally: tally.sums[sums.KEY])
    prediction = Prediction(grid, varied.nominal, varied.variations)
    names = [
        n for n in config.named("data") if n not in {simulation, *config.spin_test.backgrounds}
    ]

    results, headlines = [], []
    measured: list[str | None] = [*names] or [None]
    for name in measured:
        checks = sample_checks(run, name, [simulation])
        checks += _of_simulation(prediction, simulation, run.tallies[simulation])
        fit = _fit(run, name, table, prediction, checks)
        level = level_of(config, name or simulation, run.tallies[name or simulation])
        subject = f"measurement of the couplings{f' in {name}' if name else ''}"
        headline = Headline("", level, rank=10 if name else 25, checks=checks, subject=subject)
        if fit:
            found = Fitted(name or _EXPECTED, config.labels.get(name or ""), fit, valid(checks))
            headline = headline._replace(text=found.sentence(), figure=found.figure)
            results.append(found)
        headlines.append(headline)

    summary: dict[str, Any] = {"couplings": {"hypothesis": table.hypothesis}}
    if names:
        summary["samples"] = {found.name: {"couplings": found.entries} for found in results}
    elif results:
        summary["couplings"][_EXPECTED] = results[0].entries
    note = (
        f"The means of optimal observables are fitted with the hypothesis {table.hypothesis}, to "
        f"which the sample '{simulation}' is reweighted. The rate is not used. The intervals allow "
        "for every source of error, and for the other measured couplings."
    )
    return Finding(
        _TITLE,
        summary=summary,
        notes=[note],
        tables=[listing for found in results for listing in found.tables()],
        pictures=[picture for found in results for picture in found.pictures()],
        files=lambda: {
            f"histfactory/{found.name}/couplings.json": json.dumps(workspace(found.fit))
            for found in results
            if found.is_valid
        },
        headline=headlines[0],
        more_headlines=headlines[1:],
    )


def _fit(
    run: Run, name: str | None, table: CouplingsTable, prediction: Prediction, checks: list[Check]
) -> CouplingFit | None:
    """The fit of one data sample or of the expectation, if it can be made. It adds to `checks`."""
    if not valid(check for check in checks if check.name not in {"levels", "detector range"}):
        return None
    if name is None:
        signal = sum(yield_of(run.tallies[each]) for each in run.config.named("signal"))
        is_normalised = run.config.weights.luminosity and signal > 0
        events = table.expected_events or (signal if is_normalised else 1000)
        return CouplingFit.expected(prediction, events)

    data = run.tallies[name].moments[sums.KEY]
    rest = background(run, name, lambda tally: tally.moments[sums.KEY])
    events = np.nan_to_num(data.effective_events(data.names[0]))
    least = _LEAST_WITH_BACKGROUND if rest else _LEAST_DATA
    text = f"The sample '{name}' has {events:.0f} effective events with a solution."
    checks.append(_check("events", events >= least, text, f"A fit needs {least}."))
    if events < least:
        return None
    means = signal_means(data, rest.nominal if rest else None, data.names)
    if rest:
        moved = rest.map(lambda each: signal_means(data, each, data.names).values - means.values)
        means = replace(means, changes=moved.variations)
    fit = CouplingFit.of(prediction, means, events)
    checks += _of_fit(fit)
    return fit


def _of_simulation(prediction: Prediction, name: str, tally: Tally) -> Iterator[Check]:
    events = prediction.effective_events(prediction.grid.start)
    yield _size("simulation", events, f"The sample '{name}'")
    if events < _LEAST_SIMULATION:
        return
    matched = tally.counts[sums.MATCHED] / yield_of(tally)
    text = f"{matched:.0%} of the solved events of '{name}' have the tree in their decay record."
    yield _check("decay record", matched >= _LEAST_MATCHED, text, "Give a simulation of this tree.")
    miss = tally.counts[sums.MISS] / tally.counts[sums.PROBE]
    text = f"Between the values at which they are computed, the weights are off by {miss:.1%}."
    yield _check("interpolation", miss < _LARGEST_MISS, text, "Narrow couplings.ranges.")
    spreads = prediction.grid.named(prediction.spreads())
    blind = [coupling for coupling, spread in spreads.items() if not spread]
    text = f"Nothing that is seen depends on {', '.join(blind)}. Remove it from couplings.measure."
    yield Check("sensitivity", not blind, text if blind else "Each coupling changes what is seen.")
    if not blind:
        share, weakest = max(zip(prediction.noise_shares(), spreads, strict=True))
        text = f"The simulation's own noise is {share:.0%} of the effect that {weakest} has on it."
        remedy = "These events show it too faintly, or the simulation is too small."
        yield _check("simulation's noise", share < _LARGEST_NOISE, text, remedy)


def _of_fit(fit: CouplingFit) -> Iterator[Check]:
    events = fit.prediction.effective_events(fit.best)
    yield _size("weights", events, "At the best fit, the reweighted simulation")
    text = f"The best couplings fit the data with the p-value {fit.goodness_of_fit:.2g}."
    remedy = "Check the spins, the masses, the detector and the backgrounds."
    yield _check("goodness of fit", not fit.goodness_of_fit < _LEAST_FIT, text, remedy)
    for axis, value in zip(fit.prediction.grid.axes, fit.best, strict=True):
        if axis.ends == "open" and not axis.low < value < axis.high:
            text = f"The best {axis.name} is {value:g}, at the end of the range that is scanned."
            yield _check("range", False, text, "Widen couplings.ranges, or check the hypothesis.")


def _size(name: str, events: float, subject: str) -> Check:
    text = f"{subject} has {events:.0f} effective events with a solution."
    remedy = f"It needs {_LEAST_SIMULATION}. Simulate more, with isotropic decays if you can."
    return _check(name, events >= _LEAST_SIMULATION, text, remedy)


def _check(name: str, passed: bool, text: str, remedy: str) -> Check:
    return Check(name, bool(passed), text if passed else f"{text} {remedy}")
