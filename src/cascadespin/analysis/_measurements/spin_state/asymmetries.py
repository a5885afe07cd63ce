"""The asymmetries and moments that a tree's observables allow, each the mean of a quantity."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.findings import (
    Finding,
    by_sample,
    by_source,
    level_of,
)
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.prediction import background, less_background
from cascadespin.events import Floats, Ints, flat
from cascadespin.inference import Moments, fourier_quantities, pair_quantities
from cascadespin.inference._sums.moments import signal_means
from cascadespin.kinematics import legendre
from cascadespin.observables import Observable

#: Those that the terminal and the top of the report show, where the tree has them.
HEADLINES = (
    *("A_prod", "A_jj", "A_opening", "D", "D_jj", "D_ll", "D_opening"),
    *("mean_charge_cos_helicity", "A_triple_product"),
)
_LEGEND = (
    "Means over the solutions, with no correction for the detector. P1 and P2 are Legendre "
    "moments, cosN and sinN Fourier moments, and A an asymmetry. D_jj is 2 A_jj, the slope of the "
    "jets' opening angle. D_ll is -3 times the mean cosine of the leptons' opening angle."
)


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The sums behind the means: as reconstructed under every weighting, and in truth."""
    weightings = batch.weights_of(batch.rows)
    sums = _sums(batch.config, batch.values, batch.solutions["weight"], weightings, batch.exact)
    moments = {key: {"reconstructed": filled} for key, filled in sums.items()}
    if batch.truth:
        values, weights = batch.truth
        exact = batch.weights_of(exact=True)
        for key, filled in _sums(batch.config, values, ak.ones_like(weights), exact, exact).items():
            moments[key]["truth"] = filled
    return {key: Tally(moments=filled) for key, filled in moments.items()}


def conclude(run: Run) -> Finding:
    """Each sample's asymmetries and moments: as reconstructed, less backgrounds, and in truth."""
    older = older_names(run.config)
    samples: dict[str, dict[str, Any]] = {}
    shown: dict[str, dict[str, Any]] = {}
    budgets = []
    for name, tally in run.tallies.items():
        level = level_of(run.config, name, tally)
        entry = samples[name] = {"older_names": older} if older else {}
        for key, stage in (("measurements", "reconstructed"), ("truth_measurements", "truth")):
            if moments := tally.moments.get(stage):
                entry[key] = {quantity: moments.mean(quantity) for quantity in moments.names}
        shown[name] = {k: {q: x for q, x in entry[k].items() if q not in older} for k in entry}
        if names := list(shown[name]["measurements"]):
            shown[name]["measurements"]["level"] = level.removesuffix(" level")
        signal, other = less_background(run, name, _seen), background(run, name, _seen)
        if names and (other or signal.variations):
            means = signal_means(_seen(tally), other.nominal if other else None, names)
            budget = replace(means, shifts=signal.shifts(partial(_means, names)))
            entry["signal_measurements"] = {q: budget.entry(i) for i, q in enumerate(names)}
            caption = f"{name} at {level}, less any background, with its errors by source"
            budgets.append(by_source(caption, entry["signal_measurements"]))
    tables = [
        by_sample("Reconstructed, after cuts, with statistical errors", shown, "measurements"),
        *budgets,
        by_sample("Truth at parton level, before cuts", shown, "truth_measurements"),
    ]
    filled = [table for table in tables if table.rows]
    return Finding("Measurements", {"samples": samples}, notes=[_LEGEND], tables=filled)


def _seen(tally: Tally) -> Moments:
    return tally.moments["reconstructed"]


def _means(names: Sequence[str], moments: Moments) -> Floats:
    return moments.means(names)[0]


def jagged(counts: Ints, numbers: Floats) -> ak.Array:
    """Lists of these lengths. It is `ak.unflatten`, without the checks that make that slow."""
    offsets = ak.index.Index64(np.append(0, np.cumsum(counts)))
    return ak.Array(ak.contents.ListOffsetArray(offsets, ak.contents.NumpyArray(numbers)))


def _sums(
    config: Config,
    values: Mapping[str, ak.Array],
    shares: ak.Array,
    weightings: Mapping[Weighting, Floats],
    errors: Collection[Weighting],
) -> dict[Weighting, Moments]:
    """The sums of all quantities. Labellings of like particles share a solution's weight."""
    used = {name: o for name, o in config.catalogue.items() if o.is_angle}
    copies = math.lcm(*(len(observable.columns) for observable in used.values()))

    def labellings(observable: Observable) -> Floats:
        columns = np.stack([flat(values[column]) for column in observable.columns], axis=1)
        return np.tile(columns, copies // columns.shape[1]).ravel()

    quantities = _quantities(config, {name: labellings(o) for name, o in used.items()})
    counts = flat(ak.num(shares)) * copies
    shared = jagged(counts, np.repeat(flat(shares) / copies, copies))
    lists = {name: jagged(counts, quantity) for name, quantity in quantities.items()}
    return Moments.fill_many(lists, shared, weightings, errors)


def _openings(config: Config) -> tuple[str | None, bool]:
    """The opening angle of the jets, if any, and whether ``cos_opening`` is a charged pair's."""
    catalogue, visible = config.catalogue, config.topology.visible

    def is_of(name: str, *collections: str) -> bool:
        if name not in catalogue or catalogue[name].kind != "opening":
            return False
        particles = [p for seen in catalogue[name].terms[0].arguments for p in seen.system]
        return all(p in visible and visible[p].collection in collections for p in particles)

    jets = next((name for name in ("cos_opening_jets", "cos_opening") if is_of(name, "jets")), None)
    return jets, "cos_opening" in catalogue and any(o.kind == "spin" for o in catalogue.values())


def older_names(config: Config) -> dict[str, str]:
    """The keys whose meaning depends on the tree, and the proper name of each in this tree.

    They stay in the summary for programs that read them, but are not shown.
    """
    jets, charged = _openings(config)
    if not jets and "cos_opening" not in config.catalogue:
        return {}
    slope = "D_ll" if charged else "D_jj" if jets else "D_opening"
    return {"D": slope} if jets else {"D": slope, "A_jj": "A_opening"}


def _quantities(config: Config, x: Mapping[str, Floats]) -> dict[str, Any]:
    jets, charged = _openings(config)
    quantities = pair_quantities(x.get("cos_production"))
    if (opening := x.get(jets or "cos_opening")) is not None:
        paper, suffix = pair_quantities(cos_opening=opening), "jj" if jets else "opening"
        quantities |= {f"A_{suffix}": paper["A_jj"], f"D_{suffix}": paper["D"]}
    if charged:
        quantities["D_ll"] = -3 * x["cos_opening"]
    quantities |= {old: quantities[new] for old, new in older_names(config).items()}
    for name, value in x.items():
        kind = config.catalogue[name].kind
        if name == "cos_helicity_signed":
            quantities["mean_charge_cos_helicity"] = value
        elif kind == "helicity":
            _, quantities[f"P1_{name}"], quantities[f"P2_{name}"] = legendre(value, 2)
        elif kind == "azimuth":
            quantities |= fourier_quantities(name, value)
        elif kind == "triple_product":
            quantities[f"A_{name}"] = np.sign(value)
    return quantities
