"""The work on one chunk: a pure function of its events, whose results add."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin import io, truth
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.selection import ALL, ASSIGNED, VALID
from cascadespin.analysis._measurements.protocol import Batch
from cascadespin.analysis._measurements.table import MEASUREMENTS
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.detector import Detector
from cascadespin.errors import InputError
from cascadespin.events import COMPONENTS, Ints, Level, flat, make_events
from cascadespin.observables import evaluate
from cascadespin.reconstruction import Status, reconstruct
from cascadespin.reconstruction._measured import broken


class Selected(NamedTuple):
    """The events of a chunk that pass the selection, as the detector saw them.

    `rows` are their positions in the chunk, and `status` has an entry for every event of it.
    """

    events: ak.Array
    detector: Detector
    rows: Ints
    status: NDArray[np.int8]
    cutflow: dict[str, int]
    sum_of_weights: float


class Solved(NamedTuple):
    """`Selected` with the final status and cut flow, and its events' solutions and observables."""

    selected: Selected
    solutions: ak.Array
    values: dict[str, ak.Array]
    failed_fits: int

    def counted(self) -> Tally:
        """The cut flow and the counts."""
        numbers = np.bincount(self.selected.status, minlength=len(Status))
        return Tally(
            cutflow=self.selected.cutflow,
            statuses={status.name: int(numbers[status]) for status in Status},
            counts={
                "sum_of_weights": self.selected.sum_of_weights,
                "solutions": int(flat(ak.num(self.solutions)).sum()),
                "failed_fits": self.failed_fits,
            },
        )


class Processor:
    """Select, reconstruct and fill. It is what `run` maps over chunks, and a coffea processor.

    Parameters
    ----------
    config : Config, or what `Config.load` takes

    Examples
    --------
    >>> tallies = runner(fileset, Processor("ttbar"), treename="Events")  # doctest: +SKIP
    """

    def __init__(self, config: Config | str | os.PathLike[str] | Mapping[str, Any]) -> None:
        self.config = Config.load(config)
        self.options = self.config.options

    def process(self, events: Any) -> dict[str, Tally]:
        """The `Tally` of a chunk, under the name of its coffea dataset, or else ``"data"``.

        Parameters
        ----------
        events : ak.Array
            NanoEvents of the Delphes or NanoAOD schema, or events as from `read`.
        """
        sample = (getattr(events, "metadata", None) or {}).get("dataset", "data")
        config = self.config
        events = io.as_events(
            events, config.input, truth=config.run.truth, collections=config.sources
        )
        return {sample: self.tally(events, sample)}

    __call__ = process

    def select(self, events: ak.Array, sample: str = "data") -> Selected:
        """Smear a chunk if its sample asks for that, and apply the selection."""
        config = self.config
        levels = np.unique(flat(events["level"]))
        if len(levels) > 1:
            raise InputError("The events mix levels of simulation. Process each level apart.")
        detector = config.detector_for(levels[0] if len(levels) else Level.PARTON)
        if config.smears(sample):
            events = detector.smear(events, config.run.seed)
        if sample in config.samples and (scale := config.samples[sample].jet_scale) != 1:
            events = _with_jet_scale(events, scale)

        left = ~broken(events, config.topology, config.collections)
        status = np.where(left, Status.OK, Status.BAD_MOMENTA).astype(np.int8)
        sum_of_weights = float(flat(events["weight"])[left].sum())
        cutflow = {ALL: len(events), VALID: int(left.sum())}
        for step, passed, failure in config.active_selection.steps(
            events, config.topology, detector
        ):
            status[left & ~passed] = failure
            left = left & passed
            cutflow[step] = int(left.sum())
        rows = np.flatnonzero(left)
        kept = events if left.all() else ak.to_packed(events[rows])
        return Selected(kept, detector, rows, status, cutflow, sum_of_weights)

    def solve(self, events: ak.Array, sample: str = "data") -> Solved:
        """Select and reconstruct a chunk, and compute the observables of its solutions."""
        config = self.config
        selected = self.select(events, sample)
        events, detector = selected.events, selected.detector
        result = reconstruct(
            events, config.topology, detector=detector, seed=config.run.seed, **dict(self.options)
        )
        status = flat(result["status"])
        selected.status[selected.rows] = status
        lost = [Status.BAD_MOMENTA, Status.NO_ASSIGNMENT, Status.TOO_MANY_ASSIGNMENTS]
        selected.cutflow[ASSIGNED] = int(np.isin(status, lost, invert=True).sum())
        selected.cutflow.update(config.method.cutflow(status))
        solutions = result["solutions"]
        values = evaluate(config.catalogue, solutions["p4"], events, detector=detector)
        return Solved(selected, solutions, values, int(flat(result["failed_fits"]).sum()))

    def tally(self, events: ak.Array, sample: str = "data") -> Tally:
        """All that is kept of a chunk of events in the layout of `read`."""
        config = self.config
        solved = self.solve(_without_truth(events), sample)
        selected, solutions, values, _ = solved
        has_truth = config.run.truth and "truth" in events.fields
        matched = truth.match_truth(events, config.topology) if has_truth else None
        weights = np.where(selected.status == Status.BAD_MOMENTA, 0, flat(events["weight"]))
        batch = Batch(
            config,
            sample,
            events,
            weights,
            selected.rows,
            selected.events,
            solutions,
            values,
            matched,
        )
        levels = {Level(n).name.lower(): len(events) for n in flat(events["level"][:1])}
        counts = solved.counted() + Tally(levels=levels, counts=_right_assignments(batch))
        return sum((measurement.fill(batch) for measurement in MEASUREMENTS), counts)

    def empty(self) -> Tally:
        """The tally of no events."""
        return self.tally(make_events({}, {"px": [], "py": []}, level=Level.PARTON))


def _right_assignments(batch: Batch) -> dict[str, float]:
    """The counts behind the share of solutions whose objects are rightly assigned."""
    if batch.matched is None or not (found := flat(ak.num(batch.matched))).any():
        return {}
    right = truth.is_right(batch.solutions, batch.matched[batch.rows], batch.config.topology)
    judged = (found[batch.rows] > 0) & (flat(ak.num(batch.solutions)) > 0)
    shares = batch.solutions["weight"]
    return {
        "truth_events": int(found.sum()),
        "truth_solved": int(judged.sum()),
        "truth_any_right": int(flat(ak.any(right, axis=1)).sum()),
        "truth_solution_weight": float(flat(shares[judged]).sum()),
        "truth_right_weight": float(flat(shares[right]).sum()),
    }


def _without_truth(events: ak.Array) -> ak.Array:
    return events[[name for name in events.fields if name != "truth"]]


def _with_jet_scale(events: ak.Array, scale: float) -> ak.Array:
    """The events with every jet's momentum scaled, and the missing pT taking up the change."""
    jets = events["jets"]
    for axis in ("px", "py"):
        met = events["met"][axis] - (scale - 1) * ak.sum(jets[axis], axis=1)
        events = ak.with_field(events, met, ("met", axis))
    for component in COMPONENTS:
        events = ak.with_field(events, scale * jets[component], ("jets", component))
    return events
