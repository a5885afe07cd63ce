"""The yields of a run: each sample's, its variations', and the data against the prediction."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, level_of
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally, Weighted
from cascadespin.analysis._measurements.events import prediction
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.events import flat
from cascadespin.inference import Measurement
from cascadespin.inference._sums.budget import STATISTICAL

#: No real variation changes a sample's sum of weights by this factor.
_FAR = 3
#: The two points at which events are counted, with their keys in the summary.
_STEPS = {"selected": "selected_yield", "solved": "yield"}


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The summed weights and squared weights of the selected and the solved events."""
    rows = {"selected": batch.rows, "solved": batch.rows[flat(ak.num(batch.solutions)) > 0]}
    tallies = {weighting: Tally() for weighting in batch.weightings}
    for step, among in rows.items():
        sums = batch.weights_of(among).sums(np.ones((len(among), 1)), None)
        for weighting, (total, squares) in sums.items():
            counts = tallies[weighting].counts
            counts[f"sum_of_weights_{step}"] = Weighted(total.item())
            counts[f"sum_of_squares_{step}"] = Weighted(squares.item(), power=2)
    return tallies


def conclude(run: Run) -> Finding:
    """Every yield with its errors. Where samples add up to a prediction, a table compares them."""
    config = run.config
    summary: dict[str, Any] = {"samples": {name: _entry(run, [name]) for name in run.tallies}}
    caveats = list(_odd_variations(run))
    warnings = [*caveats, *_warnings(run)]
    if not config.predicted:
        varied = {name: entry for name, entry in summary["samples"].items() if entry["variations"]}
        tables = [_breakdown(varied)] if varied else []
        return Finding("Yields", summary, warnings=warnings, caveats=caveats, tables=tables)

    stacked, data = (prediction.groups(config, x) for x in (config.predicted, config.named("data")))
    parts = {name: _entry(run, members) for name, members in stacked.items()}
    total = _entry(run, config.predicted)
    observed = {name: _entry(run, members) for name, members in data.items()}
    summary |= {"groups": parts | observed, "prediction": total}

    def labelled(entries: dict[str, Any]) -> list[tuple[str, Any]]:
        return [(config.labels[name], entry) for name, entry in entries.items()]

    predicted = [*labelled(parts), ("Prediction", total)]
    rows = [
        [label, *(entry[key] for key in _STEPS.values()), _systematic(entry)]
        for label, entry in predicted
    ]
    rows += [
        [label, *(_count(e[key]) for key in _STEPS.values()), ""] for label, e in labelled(observed)
    ]
    first = next(iter(data.values()), config.predicted)[0]
    level = level_of(config, first, run.tallies[first])
    header = ["", "Selected", "With a solution", "Its systematic error"]
    tables = [Listing(f"Yields with statistical errors, at {level}", header, rows, main=True)]
    if total["variations"]:
        tables.append(_breakdown(dict(predicted)))

    expected = Measurement(total["yield"].value, total["yield_errors"]["total"])
    what = "prediction" if config.named("signal") else "predicted background"
    text = f"The {what} is {expected} events with a solution."
    if observed:
        seen = _count(next(iter(observed.values()))["yield"])
        text = f"The data have {seen} events with a solution, and the {what} is {expected}."
    headline = Headline(text, level, warnings=warnings, rank=40)
    return Finding(
        "Yields", summary, warnings=warnings, caveats=caveats, tables=tables, headline=headline
    )


def _yield(step: str, tally: Tally) -> Any:
    """The sum of weights and of their squares, as an array so that samples add."""
    return np.array([tally.counts[f"sum_of_{what}_{step}"] for what in ("weights", "squares")])


def _entry(run: Run, samples: list[str]) -> dict[str, Any]:
    """The yields of the sum of some samples, under every variation, and their errors by source."""
    found: dict[str, Varied[Measurement]] = {
        key: prediction.summed(run, samples, partial(_yield, step)).map(
            lambda sums: Measurement(float(sums[0]), math.sqrt(sums[1]))
        )
        for step, key in _STEPS.items()
    }
    solved = found["yield"]
    errors = {STATISTICAL: solved.nominal.error}
    errors |= {name: abs(float(x)) for name, x in solved.shifts(lambda m: m.value).items()}
    return {
        **{key: varied.nominal for key, varied in found.items()},
        "yield_errors": errors | {"total": math.hypot(*errors.values())},
        "variations": {
            name: {side: {"yield": measurement} for side, measurement in sides.items()}
            for name, sides in solved.variations.items()
        },
    }


def _count(found: Measurement) -> str:
    """Unweighted data as a plain number, and weighted data with its error."""
    is_count = math.isclose(found.value, found.error**2)
    return f"{found.value:,.0f}" if is_count else str(found)


def _systematic(entry: dict[str, Any]) -> str:
    errors = [entry["yield_errors"][name] for name in entry["variations"]]
    return f"{math.hypot(*errors):.3g}" if errors else ""


def _breakdown(entries: dict[str, Any]) -> Listing:
    columns = [entry["yield_errors"] for entry in entries.values()]
    sources = sorted(dict.fromkeys(k for column in columns for k in column), key="total".__eq__)
    rows = [
        [k, *(f"{column[k]:.3g}" if k in column else "" for column in columns)] for k in sources
    ]
    return Listing("Errors of the yields with a solution, by source", ["", *entries], rows)


def _odd_variations(run: Run) -> Iterator[str]:
    """The variations that change no sample, and those that are far from their nominal weights."""
    used = {key.rpartition("/")[0] for tally in run.tallies.values() for key in tally.variations}
    for name in (name for name in run.config.variations if name not in used):
        yield (
            f"The variation {name} changes no sample, so it adds no error. Collision data gets no "
            "variation, generated events have no branches, and files are not generated again."
        )
    for name, tally in run.tallies.items():
        nominal = tally.counts["sum_of_weights"]
        ratios = {
            key: side.counts["sum_of_weights"] / nominal
            for key, side in (tally.variations.items() if nominal else ())
            if not getattr(run.config.variations.get(key.rpartition("/")[0]), "rate", None)
        }
        for key in [key for key, ratio in ratios.items() if not 1 / _FAR < ratio < _FAR][:1]:
            yield (
                f"{name}: the weights of the variation {key} sum to {ratios[key]:,.6g} times the "
                "nominal ones, so its errors cannot be trusted. Each side replaces the whole "
                "nominal weight: write it as the nominal weight times a ratio."
            )


def _warnings(run: Run) -> Iterator[str]:
    config = run.config
    for name, tally in run.tallies.items():
        total = prediction.yield_of(tally)
        # A negative scale is meant: it takes simulation out of a control region.
        if tally.statuses.get("OK") and total <= 0 and config.samples[name].scale > 0:
            yield (
                f"{name}: the weights of its {tally.statuses['OK']} events with a solution sum to "
                f"{total:g}, so it has no shape, mean or spin. Give more events if many weights "
                "are negative, or check the weight that is read (input.weight, weights.nominal)."
            )
    for name in config.named("data"):
        if (share := prediction.background_share(run, name)) >= 1:
            yield (
                f"{name}: the backgrounds come to {share:.3g} times its yield, so they are not "
                "subtracted. Normalise them by cross_section and weights.luminosity, or by scale."
            )
