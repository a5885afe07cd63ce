"""The asymmetries and moments that a tree's observables allow, each the mean of a quantity."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._measurements.findings import Finding, by_sample
from cascadespin.analysis._measurements.protocol import Batch, Run
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.events import Floats, flat
from cascadespin.inference import Measurement, Moments, fourier_quantities, pair_quantities
from cascadespin.observables import Observable

#: Those that the terminal and the top of the report show, where the tree has them.
HEADLINES = ("A_prod", "A_jj", "D", "mean_charge_cos_helicity", "A_triple_product")
_LEGEND = (
    "Means over the solutions, with statistical errors and no correction for the detector. "
    "P1 and P2 are Legendre moments, cosN and sinN Fourier moments, and A an asymmetry."
)


def fill(batch: Batch) -> Tally:
    """The sums behind the means, as reconstructed and in truth."""
    catalogue = batch.config.catalogue
    moments = {"reconstructed": fill_moments(catalogue, batch.values, batch.weights)}
    if batch.truth:
        moments["truth"] = fill_moments(catalogue, *batch.truth)
    return Tally(moments=moments)


def conclude(run: Run) -> Finding:
    """Each sample's asymmetries and moments, as reconstructed and in its truth."""

    def means(tally: Tally, key: str) -> dict[str, Measurement]:
        moments = tally.moments.get(key)
        return {name: moments.mean(name) for name in moments.names} if moments else {}

    samples = {}
    for name, tally in run.tallies.items():
        samples[name] = {"measurements": means(tally, "reconstructed")}
        if truth := means(tally, "truth"):
            samples[name]["truth_measurements"] = truth
    tables = [
        by_sample("Reconstructed, after cuts", samples, "measurements"),
        by_sample("Truth, before cuts", samples, "truth_measurements"),
    ]
    return Finding(
        "Measurements",
        summary={"samples": samples},
        notes=[_LEGEND],
        tables=[table for table in tables if table.rows],
    )


def fill_moments(
    catalogue: Mapping[str, Observable], values: Mapping[str, ak.Array], weights: ak.Array
) -> Moments:
    """The sums behind a sample's measurements, from jagged observables and weights.

    As in the histograms, a solution's weight is shared among the labellings of like particles.
    """
    used = {name: o for name, o in catalogue.items() if o.is_angle}
    copies = math.lcm(*(len(observable.columns) for observable in used.values()))

    def labellings(observable: Observable) -> Floats:
        columns = np.stack([flat(values[column]) for column in observable.columns], axis=1)
        return np.tile(columns, copies // columns.shape[1]).ravel()

    quantities = _quantities(used, {name: labellings(o) for name, o in used.items()})
    offsets = ak.index.Index64(np.append(0, np.cumsum(flat(ak.num(weights)))) * copies)

    def jagged(numbers: Floats) -> ak.Array:
        return ak.Array(ak.contents.ListOffsetArray(offsets, ak.contents.NumpyArray(numbers)))

    shared = np.repeat(flat(weights) / copies, copies)
    return Moments.fill({name: jagged(q) for name, q in quantities.items()}, jagged(shared))


def _quantities(catalogue: Mapping[str, Observable], x: Mapping[str, Floats]) -> dict[str, Any]:
    opening = x.get("cos_opening_jets", x.get("cos_opening"))
    quantities = pair_quantities(x.get("cos_production"), opening)
    if "cos_opening" in x and any(o.kind == "spin" for o in catalogue.values()):
        # Two analysers of known charge, as in top pairs, for which D has its own convention.
        quantities["D"] = -3 * x["cos_opening"]
    for name, observable in catalogue.items():
        if name == "cos_helicity_signed":
            quantities["mean_charge_cos_helicity"] = x[name]
        elif observable.kind == "helicity":
            quantities[f"P1_{name}"] = x[name]
            quantities[f"P2_{name}"] = (3 * x[name] ** 2 - 1) / 2
        elif observable.kind == "azimuth":
            quantities |= fourier_quantities(name, x[name])
        elif observable.kind == "triple_product":
            quantities[f"A_{name}"] = np.sign(x[name])
    return quantities
