"""A config and an input in words: ``cascadespin describe``."""

from __future__ import annotations

import textwrap

import numpy as np

from cascadespin.analysis._calibration.card import with_card_learnt
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.processor import Processor
from cascadespin.analysis._execution.samples import open_samples
from cascadespin.analysis._execution.stream import Stream
from cascadespin.combinatorics import Assigner
from cascadespin.events import COLLECTIONS

_EVENTS_LOOKED_AT = 1000


def describe(config: Config, file: str | None = None) -> str:
    """The tree, its constraint count and its solver, and what `file` offers to them."""
    topology, count = config.topology, config.topology.count
    facts = {"Symmetries": f"{len(topology.symmetries)} labellings of the tree count as one"}
    if len(topology.symmetries) == 1:
        facts["Symmetries"] = "none"
    if count.visible_constraints:
        facts["Visible masses"] = f"{count.visible_constraints} more constraints on an assignment"
    if topology.method is None:
        return _aligned(str(topology), facts)
    options = config.options
    facts |= config.method.facts()
    facts["Solutions"] = f"keep {options.keep}, with {options.weights} weights"
    sources = [visible.source for visible in topology.visible.values()]
    facts["Assignments"] = ", ".join(
        f"{sources.count(source)} of the "
        + (f"best {options.limits[source]} " if source in options.limits else "")
        + source
        for source in dict.fromkeys(sources)
    )
    facts["Cuts"] = ", ".join(config.active_selection.cuts) or "the acceptance only"
    facts["Observables"] = ", ".join(config.catalogue)
    facts["Samples"] = ", ".join(f"{k} ({v.role})" for k, v in config.samples.items()) or "none"
    text = _aligned(str(topology), facts)
    text += "".join(f"\n\n{config.hypothesis(name).describe()}" for name in config.hypotheses)
    return text if file is None else f"{text}\n\n{_describe_file(config, file)}"


def _describe_file(config: Config, file: str) -> str:
    config = with_card_learnt(config, Stream(progress=True))
    limits = {"run.max_events": _EVENTS_LOOKED_AT, "run.chunk_size": _EVENTS_LOOKED_AT}
    alone = {"samples": {"data": {"files": [file]}}, "spin_test": None, "spin_density": None}
    config, inputs = open_samples(config.updated(alone | limits), truth=False)
    sample = inputs["data"]
    source = sample.sources[0]
    detector = config.detector_for(source.level)
    facts = {
        "Format": f"{source.format}, {source.level.name.lower()} level",
        "Events": "known once read" if source.entries is None else str(source.entries),
        "Truth": (source.truth_fault or "stored") if source.has_truth else "not stored",
        **source.describe(),
        **({"Assumed": " ".join(source.assumptions)} if source.assumptions else {}),
        "Detector": detector.name,
        "Acceptance": "; ".join(
            f"{name} pT > {detector[name].pt_min:g} GeV, |eta| < {detector[name].eta_max:g}"
            for name in COLLECTIONS
            if name in config.collections
        ),
    }
    if first := next(sample.chunks(), None):
        events = first[1].load()
        selected = Processor(config).select(events).events
        assigner = Assigner(
            selected, config.topology, detector, config.options.limits_for(detector)
        )
        event, _, crowded = assigner.assign(
            np.arange(len(selected)), config.options.max_assignments
        )
        counts = np.unique(event, return_counts=True)[1]
        facts["Assignments"] = f"{len(counts)} of the first {len(events)} events have some" + (
            f": {counts.mean():.1f} on average, {counts.max()} at most" if len(counts) else ""
        )
        if len(crowded):
            facts["Too many"] = (
                f"{len(np.unique(crowded))} more events have over {config.options.max_assignments} "
                "assignments, and would get no solution. Limit the candidates, as with "
                "reconstruction.limits = { jets = 6 }, or raise reconstruction.max_assignments."
            )
    return _aligned(str(source.path), facts)


def _aligned(title: str, facts: dict[str, str]) -> str:
    width = max(map(len, facts)) + 2
    lines = (
        textwrap.fill(text, 100, initial_indent=f"{key:{width}}", subsequent_indent=" " * width)
        for key, text in facts.items()
    )
    return "\n".join([title, "", *lines])
