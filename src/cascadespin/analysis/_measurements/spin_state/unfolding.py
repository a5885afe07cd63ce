"""The normalised distributions of some observables, corrected to all events before cuts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import awkward as ak
import hist
import numpy as np
import pydantic

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.spin_density import Correction
from cascadespin.analysis._measurements.base.findings import (
    Finding,
    Headline,
    Listing,
    Picture,
    level_of,
)
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events import prediction
from cascadespin.analysis._measurements.spin_state import correcting
from cascadespin.analysis._measurements.spin_state.figures import Impacts, Matrix, Spectrum
from cascadespin.errors import ConfigError, InputError, suggest
from cascadespin.events import Floats, Ints, flat, owners
from cascadespin.inference import Distribution, Measurement
from cascadespin.inference._checks import Check, valid
from cascadespin.inference._sums.budget import STATISTICAL, Budget
from cascadespin.inference._sums.gram import Entries, Gram
from cascadespin.inference._unfolding import MAX_BINS, Unfolded, Unfolder, bin_moments
from cascadespin.kinematics import legendre


class UnfoldingTable(Correction):
    """The ``[unfolding]`` table: the `observables` to unfold, and the sample that corrects them."""

    key: ClassVar[str] = "unfolding"

    observables: tuple[str, ...] = pydantic.Field(min_length=1)
    simulation: str


TABLE = UnfoldingTable
SUMS = (Gram,)
_TITLE = "Unfolded distributions"
_NOTE = (
    "Each value is a bin's share of all events before any cut. The response of {} is inverted "
    "without regularisation, so neighbouring bins are anticorrelated: use their covariance. "
    "Stability is the share of a true bin's selected events that stay in it, and purity the share "
    "of a reconstructed bin that comes from it. A prediction has only its statistical error."
)
# With fewer effective events for each bin, the errors are far from Gaussian.
_FEWEST_EVENTS = 10


def check(config: Config) -> None:
    """Refuse an observable that the tree lacks, or that has too many bins or too few."""
    for name in table.observables if (table := config.table(UnfoldingTable)) else ():
        if name not in config.catalogue:
            hint = suggest(name, config.catalogue)
            raise ConfigError(f"unfolding.observables: there is no observable {name!r}. {hint}")
        if not 2 <= (bins := config.catalogue[name].axis.size) <= MAX_BINS:
            raise ConfigError(
                f"unfolding.observables: {name!r} has {bins} bins. Give it 2 to {MAX_BINS}."
            )


def simulations(config: Config) -> list[str]:
    """The sample that corrects the others."""
    return [table.simulation] if (table := config.table(UnfoldingTable)) else []


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The sums of each observable's bins, if the config has an ``[unfolding]`` table."""
    config = batch.config
    if (table := config.table(UnfoldingTable)) is None:
        return {}
    weightings, factors = correcting.weightings(batch, table)
    errors = [] if batch.varied else batch.exact
    event = batch.rows[owners(flat(ak.num(batch.solutions)))]
    shares = flat(batch.solutions["weight"]) * factors[event]
    true_values = batch.true_values or {key: x[:0] for key, x in batch.values.items()}
    true_event = owners(flat(ak.num(next(iter(true_values.values())))))
    seen = _entries(config, table, batch.values, event, true=False)
    true = _entries(config, table, true_values, true_event, true=True)
    tallies = {key: Tally() for key in weightings}
    for name in table.observables:
        for key, gram in Gram.fill_many(
            seen[name], shares, true[name], 1, weightings, errors
        ).items():
            tallies[key].sums[f"unfolding/{name}"] = gram
    return tallies


def _entries(
    config: Config,
    table: UnfoldingTable,
    values: Mapping[str, ak.Array],
    event: Ints,
    *,
    true: bool,
) -> dict[str, Entries]:
    def labellings(name: str) -> Floats:
        return np.array([flat(values[column]) for column in config.catalogue[name].columns])

    # The decay angles set the energies of the visible particles, and so the acceptance.
    kinds = {name: observable.kind for name, observable in config.catalogue.items()}
    angles = [p for n in kinds if kinds[n] == "helicity" for p in legendre(labellings(n), 2)[1:]]
    along = [labellings(name) for name in kinds if kinds[name] == "spin"][:6]
    angles += [a * b for a, b in zip(along[:3], along[3:], strict=False) if a.shape == b.shape]
    angles += [labellings(name) for name in kinds if kinds[name] == "opening"]
    means = [np.nan_to_num(angle).mean(axis=0) for angle in angles]
    return {
        name: Entries(
            bin_moments(labellings(name), config.catalogue[name].axis.edges, means, true=true),
            event,
            np.zeros_like(event),
        )
        for name in table.observables
    }


class _Found(NamedTuple):
    """One unfolded distribution, with the sample's own truth and that of the others."""

    unfolded: Unfolded
    truth: Budget | None
    predictions: dict[str, Budget]

    @property
    def tests(self) -> dict[str, dict[str, float]]:
        return {name: self.unfolded.test(shares) for name, shares in self.predictions.items()}


def conclude(run: Run) -> Finding:
    """The unfolded distributions of the data, or without data of the other samples."""
    config = run.config
    if (table := config.table(UnfoldingTable)) is None:
        return Finding(_TITLE)
    samples = [name for name in correcting.measured_samples(run) if name != table.simulation]
    samples = [name for name in samples if name in config.named("data")] or samples
    warnings = list(correcting.unknown_variations(run, table))
    if not samples:
        warnings.append(f"Nothing was unfolded: no sample but {table.simulation} has a solution.")
    found: dict[tuple[str, str], _Found] = {}
    headlines = []
    for sample, name in itertools.product(samples, dict.fromkeys(table.observables)):
        checks = correcting.simulation_checks(run, sample, table)
        if valid(checks) and (result := _unfolded(run, table, sample, name, checks)):
            found[sample, name] = result
        headlines.append(_headline(run, sample, name, found.get((sample, name)), checks))
    summary: dict[str, Any] = {sample: {"unfolded": {}} for sample in samples}
    for (sample, name), result in found.items():
        summary[sample]["unfolded"][name] = _entry(result) | {"simulation": table.simulation}
    return Finding(
        _TITLE,
        summary={"samples": summary},
        notes=[_NOTE.format(table.simulation)],
        warnings=warnings,
        tables=[t for key, result in found.items() for t in _tables(*key, result)],
        pictures=[p for key, result in found.items() for p in _pictures(config, *key, result)],
        histograms={
            f"{sample}/{name}_unfolded": _distribution(config, name, result).hist
            for (sample, name), result in found.items()
        },
        headline=headlines[0] if headlines else None,
        more_headlines=headlines[1:],
        hepdata=lambda: _hepdata(config, found),
    )


def _unfolded(
    run: Run, table: UnfoldingTable, sample: str, name: str, checks: list[Check]
) -> _Found | None:
    """One distribution, unless it fails one of the checks that are added to `checks`."""

    def sums(tally: Tally) -> Gram:
        gram: Gram = tally.sums[f"unfolding/{name}"]
        return gram

    simulation, data = correcting.response(run, table, sums), sums(run.tallies[sample])
    spec = run.config.observables.get(name)
    is_chosen = spec is not None and bool(spec.model_fields_set & {"bins", "edges"})
    edges = np.asarray(run.config.catalogue[name].axis.edges)
    try:
        unfolder = Unfolder.best(simulation.nominal, edges, may_merge=not is_chosen)
    except InputError as error:
        checks.append(Check("response", False, str(error)))
        return None
    checks.append(Check("response", True, "The simulation fills and resolves every bin."))
    rest = prediction.background(run, sample, sums)
    given = (rest.nominal, rest.variations) if rest else ()
    unfolded = unfolder.unfolded(data, simulation.variations, *given)
    needed = _FEWEST_EVENTS * len(unfolded.purity)
    events = data.seen.events(np.eye(data.width)[:1])[0]
    text = f"{sample} has {events:.0f} effective events, and its bins need {needed}."
    is_enough = bool(events >= needed and np.isfinite(unfolded.budget.errors).all())
    checks.append(
        Check(
            "events", is_enough, text if is_enough else f"{text} Give more events, or fewer bins."
        )
    )
    others = correcting.predicting_samples(run, sample, table)
    predictions = {other: unfolder.truth(sums(run.tallies[other])) for other in others}
    truth = unfolder.truth(data) if data.true.values.any() else None
    return _Found(unfolded, truth, predictions) if is_enough else None


def _entry(found: _Found) -> dict[str, Any]:
    unfolded, budget = found.unfolded, found.unfolded.budget
    entry = {key: value for key, value in vars(unfolded).items() if key != "budget"}
    entry |= {"values": budget.values, "covariance": budget.covariance}
    entry["errors"] = budget.breakdown | {"total": budget.errors}
    entry["predictions"] = {
        name: {"values": found.predictions[name].values} | test
        for name, test in found.tests.items()
    }
    return entry | ({"truth": found.truth.values} if found.truth else {})


def _bins(unfolded: Unfolded) -> list[str]:
    return [f"{low:g} to {high:g}" for low, high in itertools.pairwise(unfolded.edges.round(9))]


def _tables(sample: str, name: str, found: _Found) -> Iterator[Listing]:
    unfolded, budget = found.unfolded, found.unfolded.budget
    numbers = {
        **{other: shares.values for other, shares in found.predictions.items()},
        "Stability": unfolded.stability,
        "Purity": unfolded.purity,
    }
    rows = [
        [
            words,
            Measurement(budget.values[k], budget.errors[k]),
            *(f"{x[k]:.3f}" for x in numbers.values()),
        ]
        for k, words in enumerate(_bins(unfolded))
    ]
    caption = f"Shares of {name} before cuts"
    yield Listing(caption, ["Bin", f"{sample}, unfolded", *numbers], rows, main=True)
    rows = [
        [other, f"{test['chi2']:.1f}", test["degrees_of_freedom"], f"{test['p_value']:.2g}"]
        for other, test in found.tests.items()
    ]
    header = ["Prediction", "chi2", "Degrees of freedom", "p-value"]
    yield Listing(f"{name} of {sample} against each prediction", header, rows)


def _headline(
    run: Run, sample: str, name: str, found: _Found | None, checks: list[Check]
) -> Headline:
    labels, text, figure = run.config.labels, "", None
    if found:
        tests = (f"p = {x['p_value']:.2g} for {labels[other]}" for other, x in found.tests.items())
        text = (
            f"The distribution of {name} in {labels[sample]} is unfolded in "
            f"{len(found.unfolded.purity)} bins. The chi2 against each prediction gives "
            f"{', '.join(tests)}."
        )
        figure = f"{name}_unfolded_{sample}"
    level = level_of(run.config, sample, run.tallies[sample])
    level = f"corrected from {level} to all events before cuts"
    subject = f"unfolded {name} of {labels[sample]}"
    return Headline(text, level, figure, rank=35, checks=checks, subject=subject)


def _pictures(config: Config, sample: str, name: str, found: _Found) -> Iterator[Picture]:
    unfolded, budget, stem = found.unfolded, found.unfolded.budget, f"{name}_unfolded_{sample}"
    label, bins = config.catalogue[name].axis.label, _bins(unfolded)
    measured = np.array([budget.values, budget.breakdown[STATISTICAL], budget.errors])
    predictions = {k: np.array([x.values, x.errors]) for k, x in found.predictions.items()}
    caption = (
        f"{name} of {sample}, unfolded to all events before cuts, beside each simulated sample's "
        "true distribution. The inner bars and the dark band are the statistical errors."
    )
    chart = Spectrum(unfolded.edges, measured, predictions, sample, label)
    yield Picture(stem, caption, chart, main=True)
    numbers = [str(number + 1) for number in range(len(bins))]
    migration = (unfolded.response / unfolded.efficiency)[::-1]
    matrix = Matrix(migration, numbers[::-1], numbers, "True bin", "Reconstructed bin", label)
    caption = f"Where the selected events of each true bin of {name} are reconstructed."
    yield Picture(f"{stem}_response", caption, matrix)
    impacts = Impacts({words: budget.entry(k)["errors"] for k, words in enumerate(bins)}, label)
    yield Picture(f"{stem}_impacts", f"The error of each bin of {name}, by source.", impacts)


def _distribution(
    config: Config, name: str, found: _Found, shares: Budget | None = None
) -> Distribution:
    axis = hist.axis.Variable(
        found.unfolded.edges, name=name, label=config.catalogue[name].axis.label
    )
    shares = shares or found.unfolded.budget
    return Distribution(axis, np.pad(shares.values, 1), np.pad(shares.covariance, 1))


def _hepdata(config: Config, found: Mapping[tuple[str, str], _Found]) -> dict[str, Any]:
    offer: dict[str, Any] = {"tables": {}, "budgets": {}, "descriptions": {}}
    for (sample, name), result in found.items():
        title, columns = f"{name} of {sample}, unfolded", {sample: result.unfolded.budget}
        offer["budgets"][title] = columns
        offer["tables"][title] = {
            key: _distribution(config, name, result, shares)
            for key, shares in (columns | result.predictions).items()
        }
        offer["descriptions"][title] = "each bin's share of all events before any cut"
    return offer
