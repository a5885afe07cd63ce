"""The way into a statistical fit: varied histograms, datacards for combine, and pyhf workspaces."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pydantic

from cascadespin._tables import Table
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.findings import Finding
from cascadespin.analysis._measurements.base.protocol import Filled
from cascadespin.analysis._measurements.events import distributions, overlays
from cascadespin.analysis._measurements.events.prediction import Varied, groups, summed
from cascadespin.errors import ConfigError, InputError, suggest
from cascadespin.inference import Distribution
from cascadespin.inference._counting_model import CountingModel, Process, up_and_down, words

_TITLE = "Datacards and workspaces"
#: With more varied histograms than this, only those of the exported observables are written.
_MOST_SHAPES = 2000
_NOTE = (
    "combine/ has a datacard, and histfactory/ a workspace, for {}. They take each bin as a "
    "Poisson count. That overstates the errors where an event's solutions fall into several bins."
)


class Export(Table):
    """The ``[export]`` table: the histograms that get a datacard and a workspace."""

    key: ClassVar[str] = "export"

    histograms: tuple[str, ...] = pydantic.Field(max_length=100)


TABLE = Export


def check(config: Config) -> None:
    """Refuse a histogram that the run does not fill."""
    known = [*config.catalogue]
    for name in table.histograms if (table := config.table(Export)) else ():
        if name not in known and name not in (means := [f"mean_{each}" for each in config.means]):
            hint = suggest(name, known + means)
            raise ConfigError(f"export.histograms: no histogram is called {name!r}. {hint}")


def conclude(run: Filled) -> Finding:
    """The varied histograms, and the model of each exported one."""
    table, names = run.config.table(Export), distributions.names(run)
    chosen = table.histograms if table else overlays.telling(run.config, names)
    varied = [name for name in run.tallies if run.config.variations_of(name)]
    sides = 2 * sum(len(run.tallies[name].sides) for name in varied)
    shaped = names if sides * len(names) <= _MOST_SHAPES else chosen
    histograms = {key: d for sample in varied for key, d in _shapes(run, sample, shaped)}
    files, warnings, made = {}, [], []
    for name in chosen if table or run.config.named("signal") else ():
        try:
            model, remarks = counting_model(run, name)
        except InputError as error:
            warnings += [f"No datacard or workspace is made. {error}"] if table else []
            continue
        made.append(name)
        warnings += remarks if table else []
        histograms |= model.histograms()
        comments = "".join(f"# {ascii(remark)[1:-1]}\n" for remark in remarks)
        files[f"combine/{name}.txt"] = comments + model.datacard("../histograms.root")
        files[f"histfactory/{name}.json"] = json.dumps(model.workspace())
    return Finding(
        _TITLE,
        notes=[_NOTE.format(", ".join(made))] if made else [],
        warnings=list(dict.fromkeys(warnings)),
        histograms={key: distribution.hist for key, distribution in histograms.items()},
        files=files,
    )


def counting_model(run: Filled, name: str) -> tuple[CountingModel, list[str]]:
    """The first data set against the groups of the prediction, with remarks on what it lacks."""
    config, remarks = run.config, []
    if name not in (known := distributions.names(run)):
        raise InputError(f"No histogram is called {name!r}. {suggest(name, known)}")
    parts = groups(config, config.predicted)
    filled = {k: summed(run, each, lambda t: t.distributions[name]) for k, each in parts.items()}
    sources = words(dict.fromkeys(key for part in filled.values() for key in part.variations))
    processes = {}
    for group, word in words(parts).items():
        nominal, variations = filled[group].nominal, filled[group].variations
        if nominal.total > 0:
            is_signal = any(config.samples[sample].role == "signal" for sample in parts[group])
            renamed = {sources[key]: sides for key, sides in variations.items()}
            processes[word] = Process.of(is_signal, nominal, renamed)
        if nominal.total <= 0 or (nominal.values < 0).any():
            remarks.append(f"The model of {name} leaves out the empty or negative bins of {group}.")
    if not any(process.is_signal for process in processes.values()):
        raise InputError(f'{name} has no signal. It needs events of a sample with role = "signal".')
    if fractions := ", ".join(config.spin_test.backgrounds):
        remarks.append(
            f"The model of {name} lacks the backgrounds given as fractions: {fractions}."
        )
    first = next(iter(groups(config, config.named("data")).values()), None)
    data = summed(run, first, lambda t: t.distributions[name]).nominal if first else None
    expected = sum(part.nominal.values for part in filled.values())
    if data is not None and (lone := int(np.sum((data.values > 0) & (expected <= 0)))):
        remarks.append(f"{lone} bins of {name} have data but no prediction. Choose wider bins.")
    channel = words([*config.samples, f"fit_{name}"])[f"fit_{name}"]
    return CountingModel(channel, processes, data), remarks


def _shapes(
    run: Filled, sample: str, names: list[str] | tuple[str, ...]
) -> Iterator[tuple[str, Distribution]]:
    found = Varied.of(run, sample, lambda tally: tally)
    for variation, word in words(found.variations).items():
        for name in names:
            sides = {side: t.distributions[name] for side, t in found.variations[variation].items()}
            for end, shape in up_and_down(found.nominal.distributions[name], sides).items():
                yield f"{sample}/{name}_{word}{end}", shape
