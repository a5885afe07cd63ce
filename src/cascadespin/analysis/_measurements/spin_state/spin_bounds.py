"""The bounds on spin that a run's helicity angles give without a model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.charts import Points
from cascadespin.analysis._measurements.base.checks import level_mismatch, sample_checks
from cascadespin.analysis._measurements.base.findings import (
    Finding,
    Headline,
    Listing,
    Picture,
    by_source,
    level_of,
)
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.prediction import Varied, background
from cascadespin.analysis._measurements.spin_state.asymmetries import jagged
from cascadespin.events import Floats, flat
from cascadespin.inference import Moments, SpinBound, legendre_quantities, spin_bound
from cascadespin.inference._angular import MIN_EVENTS_FOR_BOUND
from cascadespin.inference._checks import Check, after_trials, valid
from cascadespin.model._declaration.species import species_of
from cascadespin.observables import Observable

_TITLE = "Spin without a model"
_WORDS = {0: "no bound", 0.5: "1/2 or more", 1: "1 or more"}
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


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The Legendre moments of each angle, and for a phase-space sample their response.

    Where a phase-space sample shares its events with others, the joint sums of them all are kept
    with the sample that owns the events.
    """
    weightings: Mapping[Weighting, Floats] = batch.weights_of(batch.rows)
    isotropic = batch.config.named("phase_space")
    responding = {key: w for key, w in weightings.items() if key.sample in isotropic}
    sharing = {key.sample: weightings[key] for key in batch.exact}
    sums: dict[Weighting, dict[str, Moments]] = {key: {} for key in weightings}
    for angle in _angles(batch.config):
        lists, shares = angle.entries(batch.values, batch.solutions["weight"])
        counts, cosine = flat(ak.num(lists)), flat(lists)
        kinds = {"legendre": (cosine, weightings)}
        if responding and batch.truth and len(angle.columns) == 1:  # like particles have two truths
            known = flat(ak.fill_none(ak.firsts(batch.truth[0][angle.name]), np.nan))
            kinds["response"] = np.repeat(known[batch.rows], counts), responding
        for kind, (partner, wanted) in kinds.items():
            numbers = legendre_quantities(angle.name, cosine, partner)
            quantities = {name: jagged(counts, quantity) for name, quantity in numbers.items()}
            for key, filled in Moments.fill_many(quantities, shares, wanted, batch.exact).items():
                sums[key][f"{kind}/{angle.name}"] = filled
            if responding and len(sharing) > 1:
                joint = Moments.fill_joint(quantities, shares, sharing)
                sums[batch.nominal][f"joint/{kind}/{angle.name}"] = joint
    return {key: Tally(moments=moments) for key, moments in sums.items()}


class _Found(NamedTuple):
    bound: SpinBound
    phase_space: str
    corrected_for: str


def conclude(run: Run) -> Finding:
    """The bound from each helicity angle of each sample, if there is a phase-space sample."""
    config, tallies = run.config, run.tallies
    isotropic = config.named("phase_space")
    if not (isotropic and _angles(config)):
        return Finding(_TITLE)
    found: dict[str, dict[str, _Found]] = {}
    checks: dict[str, list[Check]] = {}
    warnings = []
    for sample in [*config.named("hypothesis"), *config.named("data")]:
        candidates = [own] if (own := config.phase_space_of(sample)) else isotropic
        references = [ps for ps in candidates if not level_mismatch(tallies, sample, [ps])]
        checks[sample] = sample_checks(run, sample, references or candidates)
        if not valid(checks[sample]):
            reasons = " ".join(check.text for check in checks[sample] if not check.passed)
            warnings.append(f"No bound on the spin is given for {sample}. {reasons}")
            continue
        found[sample] = {
            angle.name: min(
                (_bound(run, angle.name, sample, reference) for reference in references),
                key=_strength,
            )
            for angle in _angles(config)
        }
        checks[sample].append(_enough_events(sample, found[sample]))
    # Each data set has a sentence of its own. Without data, the first hypotheses share one.
    groups = [[name] for name in config.named("data")] or [list(found or checks)[:3]]
    headlines = [_headline(run, names, found, checks) for names in groups if names]
    samples = {
        sample: {
            "spin_bounds": {
                angle: bound.to_dict() | {"phase_space": reference, "corrected_for": corrected}
                for angle, (bound, reference, corrected) in by_angle.items()
            }
        }
        for sample, by_angle in found.items()
    }
    return Finding(
        _TITLE,
        {"samples": samples},
        notes=[_NOTE],
        warnings=warnings,
        tables=list(_tables(run, found)),
        headline=headlines[0] if headlines else None,
        more_headlines=headlines[1:],
        pictures=[_picture(found, angle) for angle in _angles(config) if found],
    )


def _bound(run: Run, angle: str, sample: str, reference: str) -> _Found:
    config, seen = run.config, f"legendre/{angle}"
    moments, count = run.tallies[reference].moments, f"P0P0_{angle}"
    key, corrected = seen, "acceptance"
    # A response from the few events whose record matches the tree would not be the sample's.
    response = moments.get(f"response/{angle}")
    if response and response.effective_events(count) > 0.95 * moments[seen].effective_events(count):
        key, corrected = f"response/{angle}", "acceptance and wrong solutions"

    other = background(run, sample, lambda tally: tally.moments[seen])
    own = Varied.of(run, sample, lambda tally: tally.moments[seen])
    phase_space = Varied.of(run, reference, lambda tally: tally.moments.get(key, moments[key]))
    if config.samples[sample].role == "data" and config.source_of(reference) != sample:
        own = Varied(own.nominal)  # simulated data must not follow the variations, or they cancel
    both = (own + other.scaled(-1) if other else own).combined(phase_space, lambda *pair: pair)
    joint = None
    if (source := config.source_of(sample)) == config.source_of(reference):
        joint = run.tallies[source].moments[f"joint/{key}"], sample, reference
    bound = spin_bound(
        angle,
        run.tallies[sample].moments[seen],
        moments[key],
        background=other.nominal if other else None,
        variations=both.variations,
        joint=joint,
    )
    return _Found(bound, reference, corrected)


def _tables(run: Run, found: Mapping[str, Mapping[str, _Found]]) -> Iterator[Listing]:
    for sample, by_angle in found.items():
        where = f"{sample}, at {level_of(run.config, sample, run.tallies[sample])}"
        header = ["Angle", "Parent's spin", "c1", "c2", "Sigma for 1/2", "Sigma for 1"]
        rows = []
        for angle, (bound, *how) in by_angle.items():
            sigmas = (f"{z:.1f}".replace("nan", "undefined") for z in bound.significances.values())
            rows.append([angle, _WORDS[bound.spin], *bound.coefficients, *sigmas, *how])
        yield Listing(f"Spin bounds of {where}", [*header, "Phase space", "Corrected for"], rows)
        entries = {
            f"c{k + 1} of {angle}": vars(bound.coefficients[k]) | {"errors": errors}
            for angle, (bound, *_) in by_angle.items()
            for k, errors in enumerate(bound.errors)
        }
        if len((table := by_source(f"Their errors by source: {where}", entries)).header) > 4:
            yield table


def _enough_events(sample: str, by_angle: Mapping[str, _Found]) -> Check:
    if all(math.isnan(entry.bound.significances[0.5]) for entry in by_angle.values()):
        text = (
            f"{sample} and its phase-space sample each need {MIN_EVENTS_FOR_BOUND} effective "
            "events with a solution. Give more events, or weights that are more even."
        )
        return Check("events", False, text)
    return Check("events", True, f"{sample} and its phase-space sample have enough events.")


def _headline(
    run: Run,
    samples: Sequence[str],
    found: Mapping[str, Mapping[str, _Found]],
    checks: Mapping[str, Sequence[Check]],
) -> Headline:
    """The strongest bound of each sample that holds after allowing for all that were tried."""
    config, sentences = run.config, []
    for sample in (name for name in samples if name in found):
        tried = [
            (spin, sigmas, angle)
            for angle, entry in found[sample].items()
            for spin, sigmas in entry.bound.significances.items()
        ]
        shown = "no decay angle bounds a spin at 3 sigma, after allowing for all that were tried"
        if passed := [test for test in tried if after_trials(test[1], len(tried)) >= 3]:
            spin, sigmas, angle = max(passed)
            parent = _parent(config, config.catalogue[angle])
            shown = f"{parent} has a spin of {_WORDS[spin]} ({sigmas:.1f} sigma)"
        sentences.append(f"in {config.labels[sample]}, {shown}")
    return Headline(
        f"Without assuming a model: {'; '.join(sentences)}.",
        level_of(config, samples[0], run.tallies[samples[0]]),
        rank=60,
        checks=list(dict.fromkeys(check for name in samples for check in checks[name])),
        subject=f"bound on the spin in {', '.join(config.labels[name] for name in samples)}",
    )


def _parent(config: Config, angle: Observable) -> str:
    """The particle whose spin a helicity angle shows. Like particles go by their mass entry."""
    (daughter,) = angle.terms[0].arguments[0].system
    return species_of(config.topology)[str(config.topology.mother(daughter))]


def _strength(found: _Found) -> tuple[bool, float, float]:
    """The order of bounds, in which one that could not be computed comes last."""
    significance = found.bound.significances[1.0]
    return math.isnan(significance), found.bound.spin, significance


def _picture(found: Mapping[str, Mapping[str, _Found]], angle: Observable) -> Picture:
    rows = {sample: by_angle[angle.name].bound.coefficients for sample, by_angle in found.items()}
    series = {sample: {"$c_1$": c1, "$c_2$": c2} for sample, (c1, c2) in rows.items()}
    caption = (
        f"Legendre coefficients of {angle.name}, corrected with a phase-space sample. The first "
        "is away from 0 only for a parent of spin 1/2 or more, and the second for spin 1 or more."
    )
    chart = Points(series, "Legendre coefficient", angle.label)
    return Picture(f"{angle.name}_legendre", caption, chart)
