"""Filling every measurement from one reconstructed chunk."""

from __future__ import annotations

from dataclasses import replace

import awkward as ak

from cascadespin import truth
from cascadespin.analysis._config import plugs
from cascadespin.analysis._measurements.base.protocol import Batch
from cascadespin.analysis._measurements.base.tally import Tally, Weighted
from cascadespin.events import flat


def fill_all(batch: Batch) -> Tally:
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


def right_assignments(batch: Batch) -> dict[str, float]:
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
