"""What generated templates take their jets for, and whether the data's b tags agree."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Batch, Run
from cascadespin.analysis._measurements.verdict.spin_test_report import joined
from cascadespin.analysis._measurements.verdict.spin_test_samples import generated_as
from cascadespin.events import flat
from cascadespin.model._process.process import walk

#: Taggers differ, so the mean tags of an event may differ by this factor, and by five errors more.
_TOLERATED = 1.5


def tag_counts(batch: Batch) -> dict[str, float]:
    """The sums of 1, n and n^2 over the solved events, where n is an event's number of b tags."""
    if batch.varied or not _jets(batch.config):
        return {}
    tags = flat(ak.sum(batch.selected["jets"]["btag"], axis=1))[flat(ak.num(batch.solutions)) > 0]
    return {f"tags/{power}": int(np.sum(tags**power)) for power in range(3)}


def assumption(config: Config, templates: Sequence[str]) -> str:
    """A sentence on the flavours of the jets, if there are any and a template is generated."""
    found: dict[str, set[bool]] = {name: set() for name in _jets(config)}
    for name in map(config.source_of, templates):
        if config.samples[name].generated:
            for node in walk(generated_as(config, name).dynamics.roots):
                found.get(node.name, set()).add(node.kind.source == "bjets")
    kinds = {"b jet": {True}, "light jet": {False}, "b or light jet": {True, False}}
    parts = []
    for kind, flags in kinds.items():
        if names := [name for name in found if found[name] == flags]:
            parts.append(f"{joined(names)} for " + (f"{kind}s" if names[1:] else f"a {kind}"))
    return f"The templates take {', and '.join(parts)}." if parts else ""


def contradictions(run: Run, data: Sequence[str], templates: Sequence[str]) -> list[str]:
    """A warning if the data has far more or fewer b tags than every generated template."""
    observed, error = _mean_tags(run, data)
    expected = [_mean_tags(run, [run.config.source_of(name)])[0] for name in templates]
    low, high = np.min(expected) / _TOLERATED, np.max(expected) * _TOLERATED
    assumed = assumption(run.config, templates)
    if not assumed or not (observed + 5 * error < low or observed - 5 * error > high):
        return []
    remedy = 'If they are b jets, give them flavour = "b" in [visible].'
    if observed < low:
        remedy = 'If they are light, give them flavour = "light" in [visible]. Else check the tags.'
    found = f"the data has {observed:.2f} tags an event, and the templates {np.mean(expected):.2f}"
    return [f"The b tags contradict the flavours of the jets: {found}. {assumed} {remedy}"]


def _mean_tags(run: Run, samples: Iterable[str]) -> tuple[float, float]:
    """The mean number of tags and its error; NaN without events."""
    counts = [run.tallies[name].counts for name in samples]
    events, tags, squares = (sum(c.get(f"tags/{power}", 0) for c in counts) for power in range(3))
    if not events:
        return math.nan, math.nan
    return tags / events, math.sqrt(squares - tags**2 / events + 1) / events


def _jets(config: Config) -> list[str]:
    return [name for name, v in config.topology.visible.items() if v.collection == "jets"]
