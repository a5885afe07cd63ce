"""What a user should know about a run's input: assumptions, harsh cuts, a detector's range."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from cascadespin._expressions import Expression
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._measurements.base.checks import out_of_range
from cascadespin.analysis._measurements.base.findings import Finding, Listing
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.events import Level
from cascadespin.reconstruction._inputs.acceptance import acceptance_warning

_PT = re.compile(r"(^|[_.])(pt|PT)($|_\d|_nom)|^MissingET.MET$")


def input_finding(
    config: Config, tallies: Mapping[str, Tally], inputs: Mapping[str, SampleInput]
) -> Finding:
    """The warnings of all samples. Those that several samples share are given once."""
    named: dict[str, list[str]] = {}
    serious: list[str] = []
    for name, tally in tallies.items():
        if not config.sample(name).reweight:
            given = config, name, tally, inputs.get(name)
            unfit = [*_unfit_detector(*given), *_unlike_beams(config, name, inputs)]
            serious += (unfit := [*unfit, *_assumed_production(config, name)])
            for text in (*unfit, *_warnings(*given)):
                named.setdefault(text, []).append(name)
    assumed = {
        name: list(dict.fromkeys(text for file in source.open_files for text in file.assumptions))
        for name, source in inputs.items()
    }
    for name, texts in assumed.items():
        for text in texts:
            named.setdefault(text, []).append(name)
    warnings = {text: f"{', '.join(names)}: {text}" for text, names in named.items()}
    return Finding(
        "Input",
        summary={"samples": {name: {"assumptions": a} for name, a in assumed.items() if a}},
        warnings=list(warnings.values()),
        caveats=[warnings[text] for text in serious],
    )


def reweighting_finding(tallies: Mapping[str, Tally]) -> Finding:
    """How many events each reweighted sample is worth, and how many had no usable record."""
    sums = {name: t.weight_sums["reweighting"] for name, t in tallies.items() if t.weight_sums}
    header = ["Sample", "Events", "Without a matching record", "Effective events", "Mean factor"]
    rows = [
        [name, s.events, s.unmatched, f"{s.effective_events:.0f}", f"{s.mean_factor:.3f}"]
        for name, s in sums.items()
    ]
    return Finding(
        "Reweighting",
        summary={"samples": {name: {"reweighting": s.to_dict()} for name, s in sums.items()}},
        warnings=[text for name, s in sums.items() for text in s.warnings(name)],
        tables=[Listing("Reweighted samples, before any cut", header, rows)] if rows else [],
    )


def _assumed_production(config: Config, name: str) -> Iterator[str]:
    """A declared hypothesis that no known production can make, unless the user has said so."""
    sample = config.sample(name)
    table = config.hypotheses.get(sample.hypothesis or "") if sample.generated else None
    if not table or table.production:
        return
    if config.hypothesis(str(sample.hypothesis)).production == "unpolarised":
        yield (
            "No gauge boson makes this pair, so it is produced with a constant matrix element, "
            "and has no cross-section. Its spectra are then an assumption, so rely on the "
            "angles alone. Give the pair a charge, or self_conjugate = false; or accept this "
            'with production = "unpolarised".'
        )


def _unfit_detector(
    config: Config, name: str, tally: Tally, files: SampleInput | None
) -> Iterator[str]:
    """Why the templates may not describe the data, whichever hypothesis is true."""
    if text := out_of_range(config, tally):
        yield text
    if files is None or not files.open_files or config.sample(name).role != "data":
        return
    first = files.open_files[0]
    smears_others = any(config.smears(n) and s.generated for n, s in config.samples.items())
    is_experiment = first.level == Level.DETECTOR and first.schema != "Delphes"
    if is_experiment and smears_others and not config.names_a_detector:
        yield (
            "The generated samples went through a model of Delphes's CMS card, which is not the "
            "detector of these files, so comparisons with them are rough. Learn yours from its "
            "simulation with `cascadespin calibrate FILE ... -o my.detector`, and pass "
            "`--detector my.detector`."
        )


def _unlike_beams(config: Config, name: str, inputs: Mapping[str, SampleInput]) -> Iterator[str]:
    """How the beams that a sample's files state differ from those that the run assumes."""
    total = config.tree.total_momentum
    assumed = (
        {"the tree's total_momentum": (total.E**2 - total.pz**2) ** 0.5}
        if total
        else {"the run": config.options.sqrt_s}
    )
    generated = [other for other in inputs if config.samples[other].generated]
    assumed |= {
        f"the sample {other}": inputs[other].sources[0].generator.settings["energy"]
        for other in generated
    }
    files = inputs[name].open_files if name in inputs else []
    for beams in dict.fromkeys(filter(None, (file.beams for file in files))):
        is_protons = tuple(beams.ids) == (2212, 2212)
        if is_protons == bool(total):
            if total or generated or config.options.weights == "posterior":
                yield (
                    f"Its files state beams with the PDG ids {beams.ids[0]} and {beams.ids[1]}, "
                    f"but the run assumes {'leptons' if total else 'protons'}. Check the files, "
                    "and topology.total_momentum, which is for a lepton collider."
                )
        elif unlike := [k for k, x in assumed.items() if abs(x / beams.sqrt_s - 1) > 0.005]:
            yield (
                f"Its files state a collision energy of {beams.sqrt_s:g} GeV, but {unlike[0]} has "
                f"{assumed[unlike[0]]:g} GeV. Give samples of one energy, and set no other."
            )


def _warnings(config: Config, name: str, tally: Tally, files: SampleInput | None) -> Iterator[str]:
    if text := acceptance_warning(tally.counted("acceptance/")):
        yield text
    taus = tally.counted("taus/")
    measures_spin = config.tested or config.model_extra
    if measures_spin and taus.get("whole", 0) > taus.get("all", 0) / 4:
        yield (
            f"{taus['whole'] / taus['all']:.0%} of its taus have no charged part. Their visible "
            "mass stands in for a missing decay mode, and their direction for the polarimeter. "
            "That has an analysing power of 0.45 for a rho and near 0 for an a1, in place of "
            "1, which makes the error on a polarisation about 1.5 times as large. Give the taus' "
            "decay_mode and charged part, or keep Delphes's tracks."
        )
    sample = config.sample(name)
    if sample.generated and (skipped := config.selection_for(name, branches=True).expressions):
        yield f"Generated events have no branches, so they skip the cuts {', '.join(skipped)}."
    if any(v.branches or v.scales for v in config.variations_of(name).values()):
        texts = config.selection_for(name).expressions
        fixed = [k for k, text in texts.items() if any(map(_PT.search, Expression(text).names))]
        if fixed:
            yield (
                f"The cuts {', '.join(fixed)} are on the file's nominal pT, so they do not follow "
                "the variations of momenta. Write them with `pt` or in [selection.objects]."
            )
    if files is None or not files.open_files:
        return
    yield from files.cautions()
    if any(file.has_groups for file in files.open_files) and (config.tested or config.model_extra):
        yield (
            "Yields, histograms and asymmetries take an event and its counter-events as one. The "
            "other measurements take them as independent, which overstates their errors."
        )
    needs_truth = name in config.need_truth and config.run.truth
    if needs_truth and tally.events and not tally.counts.get("truth_events"):
        yield f"Its decay record cannot be used. {files.why_no_truth()}"
