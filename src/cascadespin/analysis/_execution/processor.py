"""The work on one chunk: a pure function of its events, whose results add."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin import io, truth
from cascadespin.analysis._config import plugs
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.selection import ALL, ASSIGNED, VALID
from cascadespin.analysis._execution.samples import as_given, with_kind_of_data, with_stated_energy
from cascadespin.analysis._execution.weights.sums_of_weights import chunk_counts, weight_counts
from cascadespin.analysis._execution.weights.variations import variations
from cascadespin.analysis._execution.weights.weightings import (
    nominal_weights,
    reweighted,
    varied_weights,
)
from cascadespin.analysis._measurements.base.protocol import Batch, Weighting
from cascadespin.analysis._measurements.base.tally import Tally, Weighted
from cascadespin.detector import Detector
from cascadespin.detector._response import with_factors
from cascadespin.errors import InputError
from cascadespin.events import Floats, Ints, Level, beams_of, flat, make_events
from cascadespin.io._lazy import is_lazy, summed
from cascadespin.io._source import IDENTIFIERS
from cascadespin.observables import evaluate
from cascadespin.reconstruction import Status
from cascadespin.reconstruction._core import reconstruct_events
from cascadespin.reconstruction._inputs.acceptance import losses
from cascadespin.reconstruction._inputs.measured import broken
from cascadespin.reconstruction._moments import MOMENTS


class Measured(NamedTuple):
    """A chunk with its nominal weights, as the detector saw it. `counts` say what that took."""

    events: ak.Array
    detector: Detector
    counts: dict[str, float]


class Selected(NamedTuple):
    """The events of a chunk that pass the selection, as the detector saw them.

    `rows` are their positions in the chunk. `status` and `weights` have an entry for every event.
    """

    events: ak.Array
    detector: Detector
    rows: Ints
    status: NDArray[np.int8]
    cutflow: dict[str, int]
    sum_of_weights: float
    weights: Floats
    counts: dict[str, float]
    levels: dict[str, int]

    def spread(self, values: NDArray[Any], missing: float) -> NDArray[Any]:
        """From a value for each selected event to one for each event of the chunk."""
        column = np.full(len(self.status), missing, values.dtype)
        column[self.rows] = values
        return column


class Solved(NamedTuple):
    """`Selected` with the final status and cut flow, and the `result` of reconstructing it."""

    selected: Selected
    result: ak.Array

    @property
    def solutions(self) -> ak.Array:
        """Shape (selected, solutions)."""
        return self.result["solutions"]

    @property
    def means(self) -> dict[str, Floats]:
        """``mean_COLUMN``, ``std_COLUMN`` and any ``prior_share_COLUMN``, shape (selected,)."""
        return {k: flat(self.result[k]) for k in self.result.fields if k.startswith(MOMENTS)}

    def counted(self) -> Tally:
        """The cut flow and the counts."""
        numbers = np.bincount(self.selected.status, minlength=len(Status))
        counts: dict[str, float] = {
            "sum_of_weights": Weighted(self.selected.sum_of_weights),
            "solutions": int(flat(ak.num(self.solutions)).sum()),
            "failed_fits": int(flat(self.result["failed_fits"]).sum()),
        }
        return Tally(
            cutflow=self.selected.cutflow,
            statuses={status.name: int(numbers[status]) for status in Status},
            counts=counts | self.selected.counts,
            levels=self.selected.levels,
        )


class Processor:
    """Select, reconstruct and fill. It is what `run` maps over chunks, and a coffea processor.

    Parameters
    ----------
    config : Config, or what `Config.load` takes

    Examples
    --------
    Under coffea, call ``runner(fileset, Processor("ttbar"), treename="Events")``. By hand:

    >>> from cascadespin.simulation import Generator
    >>> events = Generator("neutralino-chargino").events(100)
    >>> Processor("single-chain").process(events)["data"].events
    100
    """

    def __init__(self, config: Config | str | os.PathLike[str] | Mapping[str, Any]) -> None:
        self.config = Config.load(config)
        self.options = self.config.options

    def process(self, events: Any) -> dict[str, Tally]:
        """The `Tally` of a chunk, under the name of its coffea dataset, or else ``"data"``.

        Parameters
        ----------
        events : ak.Array
            NanoEvents of the Delphes or NanoAOD schema, or events as from `read`. If they are a
            dask-awkward array, the tally is delayed: ``dask.compute`` gives it.
        """
        metadata = getattr(events, "metadata", None) or {}
        sample = metadata.get("dataset", "data")
        if is_lazy(events):
            return {sample: summed(partial(_only_tally, self), events)}
        processor, events = self.adopt(events, sample, truth=None)
        counts = {"given": len(events), **chunk_counts(processor.config, sample, metadata, events)}
        tally = processor.tally(events, sample) + Tally(counts=counts)
        return {sample: tally}

    __call__ = process

    def adopt(self, arrays: Any, sample: str, *, truth: bool | None) -> tuple[Processor, ak.Array]:
        """A user's arrays as events, and a processor that knows whether they are collision data."""
        config = as_given(self.config, sample)
        if config.weights.concern_data:
            config = with_kind_of_data(config, {sample: [io.open_source(arrays, config.input)]})
        fields = getattr(arrays, "fields", ()) if config.sample(sample).role == "data" else ()
        identifiers = [name for name in IDENTIFIERS if name in fields]
        events = io.as_events(
            arrays,
            config.input,
            truth=config.reads_truth(sample, truth),
            collections=config.sources,
            extra=[*config.branches(sample), *identifiers],
        )
        config = with_stated_energy(config, [beams_of(events)])
        return (self if config is self.config else Processor(config)), events

    def measure(self, events: ak.Array, sample: str = "data") -> Measured:
        """Give a chunk its weights, and smear it if its sample asks for that."""
        config, entry = self.config, self.config.sample(sample)
        levels = np.unique(flat(events["level"])[flat(events["entry"]) >= 0])
        if len(levels) > 1:
            raise InputError("The events mix levels of simulation. Process each level apart.")
        level = Level(levels[0]) if len(levels) else Level.PARTON
        smears = config.smears(sample)
        detector = config.detector_for(config.level_after_smearing(level) if smears else level)

        generated = flat(events["weight"])
        counts = {"generator_weights": float(generated[np.isfinite(generated)].sum())}
        counts[f"detector/{detector.name}"] = len(events)
        counts |= {"collision_data": len(events)} if entry.collision_data else {}
        if entry.weight or entry.collision_data or config.weight_expressions(sample):
            weights = nominal_weights(config, sample, events)
            counts |= weight_counts(config, sample, events, weights)
            events = ak.with_field(events, weights, "weight")
        if smears:
            counts |= {f"outside/{k}": n for k, n in detector.response.outside(events).items()}
            counts["smeared"] = len(events) * (detector.smeared_level(level) == level)
            events = detector.response.smear(events, config.run.seed)
        if entry.jet_scale != 1:
            events = with_factors(events, "jets", entry.jet_scale)
        return Measured(events, detector, counts)

    def select(self, events: ak.Array, sample: str = "data") -> Selected:
        """Smear a chunk if its sample asks for that, and apply the selection."""
        return self._select(self.measure(events, sample), sample)

    def solve(
        self,
        events: ak.Array,
        sample: str = "data",
        *,
        means: Iterable[str] = (),
        hesse: bool = False,
        fitted: bool = False,
    ) -> Solved:
        """Select and reconstruct a chunk. `means` names the observables to average."""
        return self._solve(self.measure(events, sample), sample, means, hesse=hesse, fitted=fitted)

    def tally(self, events: ak.Array, sample: str = "data") -> Tally:
        """All that is kept of a chunk of events in the layout of `read`."""
        config = self.config
        measured = self.measure(events, sample)
        solved = self._solve(measured, sample, config.means, candidates=True)
        good = solved.selected.status != Status.BAD_MOMENTA
        weightings = varied_weights(config, sample, events, good)
        changes = []
        for key, varied in variations(
            config,
            sample,
            events,
            measured.events,
            measured.detector,
            lambda shifted: self.measure(shifted, sample).events,
        ):
            if varied.factors is None:
                changes.append((key, varied.events))
            else:
                weightings[Weighting(sample, key)] = weightings[Weighting(sample)] * varied.factors
        others, quality = reweighted(config, sample, events, weightings)
        has_truth = config.run.truth and "truth" in measured.events.fields
        matched = truth.match_truth(measured.events, config.topology) if has_truth else None
        batch = self._batch(events, measured.events, solved, weightings | others, matched)

        counts = solved.counted() + Tally(counts=_right_assignments(batch))
        tally = counts + _fill_all(batch) + Tally(reweighted=quality)
        samples = {name: batch.weightings[name] for name in batch.exact}
        for key, changed in changes:
            moved = measured._replace(events=changed)
            again = self._solve(moved, sample, config.means, candidates=True)
            side = _fill_all(self._batch(events, changed, again, samples, None, varied=True))
            children = {k: Tally(variations={key: t}) for k, t in side.reweighted.items()}
            own = again.counted() + replace(side, reweighted={})
            tally += Tally(variations={key: own}, reweighted=children)
        return tally

    def empty(self, sample: str = "data") -> Tally:
        """The tally of no events."""
        return self.tally(make_events({}, {"px": [], "py": []}, level=Level.PARTON), sample)

    def _select(self, measured: Measured, sample: str) -> Selected:
        config, (events, detector, counts) = self.config, measured
        left = ~broken(events, config.topology, config.collections)
        status = np.where(left, Status.OK, Status.BAD_MOMENTA).astype(np.int8)
        status[masked := flat(events["entry"]) < 0] = Status.NOT_SELECTED
        left &= ~masked
        weights = flat(events["weight"])
        sum_of_weights = float(weights[left].sum())
        cutflow = {ALL: len(events), VALID: int(left.sum())}
        for step, passed, failure in config.selection_for(sample).steps(
            events, config.topology, detector, f"The sample {sample!r}"
        ):
            status[left & ~passed] = failure
            left = left & passed
            cutflow[step] = int(left.sum())
        lost = {f"acceptance/{k}": n for k, n in losses(events, config.topology, detector).items()}
        rows = np.flatnonzero(left)
        kept = events if left.all() else ak.to_packed(events[rows])
        if "taus" in config.collections:
            charged = flat(kept["taus"]["charged"]["E"])
            counts = counts | {"taus/all": len(charged), "taus/whole": int(np.isnan(charged).sum())}
        levels = {Level(n).name.lower(): len(events) for n in flat(events["level"])[~masked][:1]}
        return Selected(
            kept, detector, rows, status, cutflow, sum_of_weights, weights, counts | lost, levels
        )

    def _solve(
        self, measured: Measured, sample: str, means: Iterable[str], **extras: bool
    ) -> Solved:
        config, events = self.config, measured.events
        seen = events[[name for name in events.fields if name != "truth"]]
        selected = self._select(measured._replace(events=seen), sample)
        result = reconstruct_events(
            selected.events,
            config.method,
            selected.detector,
            seed=config.run.seed,
            observables={name: config.catalogue[name] for name in means},
            **extras,
        )
        status = flat(result["status"])
        selected.status[selected.rows] = status
        lost = [Status.BAD_MOMENTA, Status.NO_ASSIGNMENT, Status.TOO_MANY_ASSIGNMENTS]
        selected.cutflow[ASSIGNED] = int(np.isin(status, lost, invert=True).sum())
        selected.cutflow.update(config.method.cutflow(status))
        return Solved(selected, result)

    def _batch(
        self,
        source: ak.Array,
        events: ak.Array,
        solved: Solved,
        weightings: Mapping[Weighting, Floats],
        matched: ak.Array | None,
        varied: bool = False,
    ) -> Batch:
        catalogue, selected, solutions = self.config.catalogue, solved.selected, solved.solutions
        any_match = matched is not None and flat(ak.num(matched)).any()

        def weighted(found: ak.Array) -> tuple[dict[str, ak.Array], ak.Array]:
            values = evaluate(catalogue, found["p4"], selected.events, detector=selected.detector)
            return values, found["weight"]

        kept, result = weighted(solutions), solved.result
        return Batch(
            self.config,
            weightings,
            source,
            events,
            selected.rows,
            selected.events,
            solutions,
            kept[0],
            weighted(result["candidates"]) if "candidates" in result.fields else kept,
            solved.means,
            matched,
            evaluate(catalogue, matched, events) if any_match else {},
            varied,
        )


def _fill_all(batch: Batch) -> Tally:
    """The sums of every measurement under every weighting, nested in the sample's own."""
    sums = {
        key: Tally(counts={"sum_of_weights": Weighted(weights.sum())})
        for key, weights in batch.weightings.items()
    } | {batch.nominal: Tally()}
    for fill in plugs.provided("fill"):
        filled = fill(batch)
        if isinstance(filled, Tally):
            others = list(batch.weightings.items())[1:]
            again = {key: fill(replace(batch, weightings={key: w})) for key, w in others}
            filled = {batch.nominal: filled} | again
        for key, tally in filled.items():
            for name, count in tally.counts.items():
                if not isinstance(count, int | Weighted):
                    raise TypeError(f"The count {name!r} must be an int, or Weighted.")
            sums[key] += tally

    def with_variations(sample: str) -> Tally:
        own = {key.variation: tally for key, tally in sums.items() if key.sample == sample}
        return replace(own.pop(""), variations=own)

    children = {key.sample: with_variations(key.sample) for key in batch.exact[1:]}
    return replace(with_variations(batch.sample), reweighted=children)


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


def _only_tally(processor: Processor, events: Any) -> Tally:
    (tally,) = processor.process(events).values()
    return tally
