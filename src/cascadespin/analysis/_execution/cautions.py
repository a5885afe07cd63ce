"""What a user should know about a run's input: assumptions, harsh cuts, a detector's range."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._measurements.base.checks import out_of_range
from cascadespin.analysis._measurements.base.findings import Finding, Listing
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.events import Level
from cascadespin.reconstruction._inputs.acceptance import acceptance_warning


def input_finding(
    config: Config, tallies: Mapping[str, Tally], inputs: Mapping[str, SampleInput]
) -> Finding:
    """The warnings of all samples. Those that several samples share are given once."""
    named: dict[str, list[str]] = {}
    serious: list[str] = []
    for name, tally in tallies.items():
        if not config.sample(name).reweight:
            given = config, name, tally, inputs.get(name)
            serious += (unfit := list(_unfit_detector(*given)))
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


def _warnings(config: Config, name: str, tally: Tally, files: SampleInput | None) -> Iterator[str]:
    if text := acceptance_warning(tally.counted("acceptance/")):
        yield text
    sample = config.sample(name)
    if sample.generated and (skipped := config.selection_for(name, branches=True).expressions):
        yield f"Generated events have no branches, so they skip the cuts {', '.join(skipped)}."
    if files is None or not files.open_files:
        return
    yield from files.cautions()
    needs_truth = name in config.need_truth and config.run.truth
    if needs_truth and tally.events and not tally.counts.get("truth_events"):
        yield f"Its decay record cannot be used. {files.why_no_truth()}"
