"""What the measurements share that a simulation corrects to all events before cuts."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from cascadespin.analysis._config.spin_density import Correction
from cascadespin.analysis._measurements.base.checks import sample_checks
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.prediction import Sums, Varied
from cascadespin.errors import suggest
from cascadespin.events import Floats, flat
from cascadespin.inference._checks import Check
from cascadespin.inference._sums.weightings import Weightings


def weightings(batch: Batch, table: Correction) -> tuple[Weightings[Weighting], Floats]:
    """The weights of each event with its truth, and the factor that only its solutions get."""
    whole, ones = batch.weights_of(), np.ones(len(batch.events))
    if not table.scale_factors:
        return whole, ones
    generated = np.nan_to_num(flat(batch.source_events["weight"]), posinf=0, neginf=0)
    factors = np.divide(batch.event_weights, generated, ones, where=generated != 0)
    rest = {
        k: np.divide(w, factors, generated.copy(), where=factors != 0) for k, w in whole.items()
    }
    return Weightings(rest, len(factors), whole.groups), factors


def measured_samples(run: Run) -> list[str]:
    """The samples that have solutions, and are neither a background nor a variation."""
    return [
        name
        for name, tally in run.tallies.items()
        if tally.statuses["OK"] and run.config.samples[name].role not in {"background", "variation"}
    ]


def predicting_samples(run: Run, sample: str, table: Correction) -> list[str]:
    """The other samples whose decay records are predictions for this one."""
    config = run.config
    return [
        name
        for name, tally in run.tallies.items()
        if name != sample
        and tally.counts.get("truth_events")
        and (name == table.simulation or config.samples[name].role in {"hypothesis", "phase_space"})
    ]


def simulation_checks(run: Run, sample: str, table: Correction) -> list[Check]:
    """Whether the table's simulation has a response that can be the sample's."""
    name = str(table.simulation)
    if name not in run.tallies:
        text = f"{table.key}.simulation is {name!r}, which is not a sample of this run."
        return [Check("decay record", False, f"{text} {suggest(name, run.tallies)}")]
    has_truth = bool(run.tallies[name].counts.get("truth_events"))
    text = f"The decay records of {name} match the tree."
    if not has_truth:
        text = (
            f"No decay record of {name} was matched to the tree. Pass simulated events of its own "
            f"kind, with their truth, as {name}=FILE."
        )
    return [*sample_checks(run, sample, [name]), Check("decay record", has_truth, text)]


def response(run: Run, table: Correction, get: Callable[[Tally], Sums]) -> Varied[Sums]:
    """The simulation's sums. A varied weight is an efficiency, unless it is a truth variation."""
    varied = Varied.of(run, str(table.simulation), get)
    efficiencies = {
        name: {side: sums.without_truth() for side, sums in varied.variations[name].items()}
        for name, given in run.config.variations_of(str(table.simulation)).items()
        if given.expressions and name not in table.truth_variations
    }
    return Varied(varied.nominal, {**varied.variations, **efficiencies})


def unknown_variations(run: Run, table: Correction) -> Iterator[str]:
    """A warning for each of the table's truth variations that the run lacks."""
    known = run.config.weights.variations
    for name in table.truth_variations:
        if name not in known:
            hint = suggest(name, known)
            yield f"{table.key}.truth_variations: there is no variation {name!r}. {hint}"
