"""The errors that generated templates have from the parton densities and the QCD scales.

Gluons and quarks make a pair at different angles, so another set of densities can pass for another
spin. The sizes are the root mean square differences from CTEQ6L1 of eight other sets in Pythia 8
(CTEQ6.6, and two of MSTW 2008, two of NNPDF2.3 and three of NNPDF3.1), for pairs of 300 GeV to
2 TeV at 14 TeV. They grow with the partons' momentum fraction x.
"""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.analysis._measurements.base.protocol import Batch
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.events import Floats, Level, flat, stacked
from cascadespin.inference import EventSample
from cascadespin.kinematics import P4
from cascadespin.model import Hypothesis
from cascadespin.model._density.cross_section import Production, production_of

#: The errors of ln(gluon luminosity / quark luminosity) and of the power of the mass spectrum,
#: each over x.
_GLUONS, _POWER = 2.5, 2.3
#: What a running scale in place of a fixed one adds to the error of that power.
_RUNNING = 0.3
#: The error of the coefficient of (y / y_max)^2, which changes the mean y^2 by 11%.
_RAPIDITY = 0.85


def columns(batch: Batch, hypotheses: Mapping[str, Hypothesis]) -> dict[str, Floats]:
    """The varied weights of the selected events, for each of these productions by its label.

    Only a template at detector level has them: smeared partons stand for no real data anyway.
    """
    config, sample = batch.config, batch.sample
    is_real = (flat(batch.selected["level"]) != Level.PARTON).any()
    is_wanted = config.spin_test.parton_errors and config.sample(sample).generated and is_real
    if batch.varied or not (is_wanted and "truth" in batch.source_events.fields):
        return {}
    record = batch.source_events["truth"]
    roots = record[["px", "py", "pz", "E"]][record["mother"] < 0][batch.rows]
    found = {}
    for label, hypothesis in hypotheses.items():
        production = production_of(hypothesis.dynamics)
        if production.has_protons and ak.all(ak.num(roots) == len(production.masses)):
            momenta = stacked(roots).reshape(4, len(roots), -1).transpose(2, 0, 1)
            for key, factors in _factors(production, [P4(*p4) for p4 in momenta]).items():
                found[f"{label}|{key}"] = batch.event_weights[batch.rows] * factors
    return found


def added(events: Varied[EventSample], label: str) -> Varied[EventSample]:
    """The events with the variations among their `columns` too. These keep the sum of weights."""
    sample = events.nominal
    found: dict[str, dict[str, EventSample]] = {}
    for column, total in sample.sums_of_weightings.items():
        if column.startswith(f"{label}|"):
            name, side = column.removeprefix(f"{label}|").split("/")
            varied = sample.weighted(column).scaled(sample.sum_of_weights / (total or 1))
            found.setdefault(name, {})[side] = varied
    return Varied(sample, {**events.variations, **found})


def _factors(production: Production, roots: list[P4]) -> dict[str, Floats]:
    pair = kinematics.total(roots)
    mass = kinematics.mass(pair)
    share = np.arctanh(pair.pz / pair.E) / np.log(production.energy / mass)
    factors = {"parton_rapidity/up": 1 + _RAPIDITY * share**2}
    if len(roots) == 2:
        threshold = sum(production.masses)
        x = 1.2 * threshold / production.energy  # at the peak of the spectrum
        ratio = mass / sum(map(kinematics.mass, roots))
        factors["parton_spectrum/up"] = ratio ** np.hypot(_POWER * x, _RUNNING)
        cos = kinematics.cos_polar(kinematics.boost_into(pair)(roots[0]))
        gluons = production.gluon_share(ratio * threshold, share, cos)
        for side, sign in (("up", 1), ("down", -1)):
            factors[f"parton_gluons/{side}"] = 1 + np.expm1(sign * _GLUONS * x) * gluons
    return factors
