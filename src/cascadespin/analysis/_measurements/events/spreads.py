"""For an under-constrained tree: how much of each observable is measured, and how much assumed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, level_of
from cascadespin.analysis._measurements.base.protocol import Batch, Run
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.inference import Measurement, Moments

_NOTE = (
    "The tree leaves some directions free, and there the prior decides. An event's spread is the "
    "standard deviation of its draws. The prior's share is the part of that variance which the "
    "detector's errors do not explain. The last column is the part of the variance of the whole "
    "histogram that comes from the prior in this way: near 100%, the histogram shows the prior."
)
_HEADER = ("Observable", "Mean", "Spread in an event", "Prior's share", "Of the histogram")


class _Spread(NamedTuple):
    mean: Measurement
    spread: float
    prior_share: float
    prior_share_of_histogram: float


def fill(batch: Batch) -> Tally:
    """The means over events of each observable's mean, spread and prior share."""
    means, moments = batch.means, {}
    for key in (key for key in means if key.startswith("prior_share_")):
        column = key.removeprefix("prior_share_")
        mean, spread, share = means[f"mean_{column}"], means[f"std_{column}"], means[key]
        quantities = {
            "mean": mean,
            "square": mean**2 + spread**2,
            "spread": spread,
            "share": share,
            "assumed": np.nan_to_num(share) * spread**2,
        }
        moments[f"spreads/{column}"] = Moments.fill(quantities, batch.event_weights[batch.rows])
    return Tally(moments=moments)


def conclude(run: Run) -> Finding:
    """For each sample, a table of the spreads and of the prior's part in them."""
    found = {sample: spreads for sample, t in run.tallies.items() if (spreads := _spreads(t))}
    if not found:
        return Finding("Spreads and the prior")
    tables = [
        Listing(
            f"Spreads in {sample}, {level_of(run.config, sample, run.tallies[sample])}",
            _HEADER,
            [
                [name, s.mean, f"{s.spread:.3g}", *(f"{share:.0%}" for share in s[2:])]
                for name, s in spreads.items()
            ],
        )
        for sample, spreads in found.items()
    ]
    sample = next((name for name in run.config.named("data") if name in found), next(iter(found)))
    assumed = [name for name, s in found[sample].items() if s.prior_share_of_histogram > 0.5]
    caution = (
        f"The histograms of {', '.join(assumed)} show mostly the prior, and so do the asymmetries "
        "made from them. Compare them only with simulation that is reconstructed alike."
    )
    warnings = [caution] if assumed else []
    headline = None
    if mass := found[sample].get("pair_mass"):
        headline = Headline(
            f"The reconstructed pair mass of {run.config.labels.get(sample, sample)} averages "
            f"{mass.mean.value:.0f} GeV, not corrected for cuts or the prior. An event gives it "
            f"to {mass.spread:.0f} GeV, and {mass.prior_share:.0%} of that variance is the "
            "prior's.",
            level_of(run.config, sample, run.tallies[sample]),
            rank=70,
        )
    summary = {
        sample: {"spreads": {name: s._asdict() for name, s in spreads.items()}}
        for sample, spreads in found.items()
    }
    return Finding(
        "Spreads and the prior",
        summary={"samples": summary},
        notes=[_NOTE],
        warnings=warnings,
        tables=tables,
        headline=headline,
    )


def _spreads(tally: Tally) -> dict[str, _Spread]:
    """Those of the observables that vary among an event's draws."""
    found = {}
    for key, moments in tally.moments.items():
        if key.startswith("spreads/"):
            mean, square, spread, share, assumed = moments.means(moments.names)[0]
            if spread > 0:
                of_histogram = assumed / (square - mean**2)
                found[key.removeprefix("spreads/")] = _Spread(
                    moments.mean("mean"), spread, share, of_histogram
                )
    return found
