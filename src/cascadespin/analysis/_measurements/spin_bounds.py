"""The bounds on spin that a run's helicity angles give without a model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.charts import Points
from cascadespin.analysis._measurements.findings import Finding, Listing, Picture
from cascadespin.analysis._measurements.protocol import Batch, Run
from cascadespin.analysis._measurements.spin_test_samples import level_mismatch
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.events import flat
from cascadespin.inference import Moments, SpinBound, legendre_quantities, spin_bound
from cascadespin.observables import Observable

_NOTE = (
    "A parent of spin S decays by 1 + c1 P1 + c2 P2 + ..., up to degree 2S, so c1 shows spin 1/2 "
    "or more and c2 spin 1 or more. A bound needs 3 sigma. The coefficients are corrected with a "
    "phase-space sample, which must have the same production: the sample's own, or else the one "
    "that gives the weakest bound. For a charge-signed angle of a spin-1/2 parent, c1 is the "
    "polarisation of the accepted events times the chirality. Wrong solutions dilute it unless "
    "they are corrected for."
)


def _angles(config: Config) -> list[Observable]:
    """The helicity angles, each once: signed by the charge where there is such a form."""
    angles = [
        o for o in config.catalogue.values() if o.kind == "helicity" and not o.terms[0].charge
    ]
    signed = {o.terms[0].arguments for o in angles if o.terms[0].charged}
    return [o for o in angles if o.terms[0].charged or o.terms[0].arguments not in signed]


def fill(batch: Batch) -> Tally:
    """The Legendre moments of each angle, and for a phase-space sample their response."""
    truth = batch.truth if batch.sample in batch.config.named("phase_space") else None
    sums = {}
    for angle in _angles(batch.config):
        cosine, shared = angle.entries(batch.values, batch.weights)
        counts, partners = flat(ak.num(cosine)), {"legendre": flat(cosine)}
        if truth and len(angle.columns) == 1:  # like particles have no one true value
            known = flat(ak.fill_none(ak.firsts(truth[0][angle.name]), np.nan))
            partners["response"] = np.repeat(known[batch.rows], counts)
        for key, partner in partners.items():
            quantities = legendre_quantities(angle.name, flat(cosine), partner)
            jagged = {name: ak.unflatten(q, counts) for name, q in quantities.items()}
            sums[f"{key}/{angle.name}"] = Moments.fill(jagged, shared)
    return Tally(moments=sums)


class _Found(NamedTuple):
    bound: SpinBound
    phase_space: str
    corrected_for: str


def conclude(run: Run) -> Finding:
    """The bound from each helicity angle of each sample, if there is a phase-space sample."""
    config, tallies = run.config, run.tallies
    isotropic = config.named("phase_space")
    found: dict[str, dict[str, _Found]] = {}
    warnings = []
    for sample in [*config.named("hypothesis"), *config.named("data")] if isotropic else []:
        candidates = [own] if (own := config.phase_space_of(sample)) else isotropic
        references = [ps for ps in candidates if not level_mismatch(config, tallies, sample, [ps])]
        if not references:
            mismatch = level_mismatch(config, tallies, sample, candidates)
            warnings.append(f"No bound on the spin is given for {sample}. {mismatch}")
            continue
        found[sample] = {
            angle.name: min(
                (_bound(angle.name, tallies, sample, reference) for reference in references),
                key=_strength,
            )
            for angle in _angles(config)
        }
    rows = [
        [sample, angle, _spin(bound), *bound.coefficients, *_sigmas(bound), reference, corrected]
        for sample, by_angle in found.items()
        for angle, (bound, reference, corrected) in by_angle.items()
    ]
    if not rows:
        return Finding("Spin without a model", warnings=warnings)
    header = ["Sample", "Angle", "Parent's spin", "c1", "c2", "Sigma for 1/2", "Sigma for 1"]
    samples = {
        sample: {
            "spin_bounds": {
                angle: bound.to_dict() | {"phase_space": reference, "corrected_for": corrected}
                for angle, (bound, reference, corrected) in by_angle.items()
            }
        }
        for sample, by_angle in found.items()
    }
    caption = "Legendre coefficients of the helicity angles."
    return Finding(
        "Spin without a model",
        {"samples": samples},
        notes=[_NOTE],
        warnings=warnings,
        tables=[Listing(caption, [*header, "Phase space", "Corrected for"], rows)],
        pictures=[_picture(found, angle) for angle in _angles(config)],
    )


def _bound(angle: str, tallies: Mapping[str, Tally], sample: str, reference: str) -> _Found:
    moments, corrected = tallies[reference].moments[f"legendre/{angle}"], "acceptance"
    response = tallies[reference].moments.get(f"response/{angle}")
    # A response from the few events whose record matches the tree would not be the sample's.
    count = f"P0P0_{angle}"
    if response and response.effective_events(count) > 0.95 * moments.effective_events(count):
        moments, corrected = response, "acceptance and wrong solutions"
    bound = spin_bound(angle, tallies[sample].moments[f"legendre/{angle}"], moments)
    return _Found(bound, reference, corrected)


def _strength(found: _Found) -> tuple[bool, float, float]:
    """The order of bounds, in which one that could not be computed comes last."""
    significance = found.bound.significances[1.0]
    return math.isnan(significance), found.bound.spin, significance


def _spin(bound: SpinBound) -> str:
    return {0.5: "1/2 or more", 1.0: "1 or more"}.get(bound.spin, "no bound")


def _sigmas(bound: SpinBound) -> list[str]:
    return ["undefined" if math.isnan(z) else f"{z:.1f}" for z in bound.significances.values()]


def _picture(found: Mapping[str, Mapping[str, _Found]], angle: Observable) -> Picture:
    rows = {sample: by_angle[angle.name].bound.coefficients for sample, by_angle in found.items()}
    series = {sample: {"$c_1$": c1, "$c_2$": c2} for sample, (c1, c2) in rows.items()}
    caption = (
        f"Legendre coefficients of {angle.name}, corrected with a phase-space sample. The first "
        "is away from 0 only for a parent of spin 1/2 or more, and the second for spin 1 or more."
    )
    chart = Points(series, "Legendre coefficient", angle.label)
    return Picture(f"{angle.name}_legendre", caption, chart)
