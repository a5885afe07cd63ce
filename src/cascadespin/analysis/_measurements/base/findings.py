"""What a measurement concludes: numbers, tables and figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.charts import Chart
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.inference import Measurement
from cascadespin.inference._checks import Check


class Listing(NamedTuple):
    """A table whose cells are shown by their `str`. A `main` one is printed in the terminal too.

    A `notice` says why its numbers do not hold.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    main: bool = False
    notice: str = ""


class Picture(NamedTuple):
    """A figure of one chart, or of a tuple of them side by side. Its files take its `name`.

    Every picture is stored with the result, but only `main` ones are drawn unasked. A `notice`
    is drawn above it, and says why it does not hold.
    """

    name: str
    caption: str
    chart: Chart | tuple[Chart, ...] | Callable[[], Any]
    main: bool = False
    notice: str = ""


class Headline(NamedTuple):
    """A conclusion. That of the lowest `rank` opens the terminal's output and the report.

    Attributes
    ----------
    text : str
        One or two sentences, with the number.
    level : str
        The level at which it holds, such as `level_of` gives.
    figure : str, optional
        The name of the picture that shows it. The default is the run's first main picture.
    warnings : sequence of str
        Those that change it.
    checks : sequence of Check
        If one has failed, `text` is not shown. The result then says that there is no `subject`.
    """

    text: str
    level: str
    figure: str | None = None
    warnings: Sequence[str] = ()
    rank: int = 50
    checks: Sequence[Check] = ()
    subject: str = "verdict"


@dataclass(frozen=True)
class Finding:
    """One section of the report, with what it adds to the other outputs.

    Attributes
    ----------
    summary : mapping
        Laid over ``summary.json`` table by table. It may hold a `Measurement` or NumPy numbers.
    histograms : mapping of hist.Hist
        For ``histograms.root``, by ``"SAMPLE/NAME"``.
    files : mapping of str, or a function that gives one
        Further text files, by their path in the folder. A run without output saves the call.
    warnings : sequence of str
        They also go to the summary and the terminal.
    caveats : sequence of str
        Those of the warnings that bear on any conclusion, and so stand beside the answer.
    more_headlines : sequence of Headline
        Further conclusions, such as those of other data sets.
    hepdata : callable, optional
        It gives this finding's part of the keyword arguments of `hepdata_files`.
    """

    title: str
    summary: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    caveats: Sequence[str] = ()
    tables: Sequence[Listing] = ()
    pictures: Sequence[Picture] = ()
    listing: str = ""
    histograms: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] | Callable[[], Mapping[str, str]] = field(default_factory=dict)
    headline: Headline | None = None
    more_headlines: Sequence[Headline] = ()
    hepdata: Callable[[], Mapping[str, Any]] | None = None


def level_of(config: Config, sample: str, tally: Tally) -> str:
    """A sample's level of simulation in words, such as ``smeared parton level``."""
    smeared = tally.smeared if tally.events else config.smears(sample)
    return f"{'smeared ' * smeared}{' and '.join(sorted(tally.levels)) or 'unknown'} level"


def plain(value: Any) -> Any:
    """`value` as strict JSON can hold it, with None for what is not finite."""
    if isinstance(value, Measurement):
        value = value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def by_sample(caption: str, samples: Mapping[str, Any], key: str) -> Listing:
    """A table with a column for each sample of a summary, from the lines under its `key`."""
    columns = [sample.get(key, {}) for sample in samples.values()]
    lines = dict.fromkeys(line for column in columns for line in column)
    rows = [[line, *(column.get(line, "") for column in columns)] for line in lines]
    return Listing(caption, ["", *samples], rows)


def by_source(caption: str, entries: Mapping[str, Mapping[str, Any]]) -> Listing:
    """A table of values with a column for each source of error, from `Budget.entry`."""
    sources = dict.fromkeys(source for entry in entries.values() for source in entry["errors"])
    rows = [
        [k, Measurement(e["value"], e["error"]), *(f"{e['errors'].get(s, 0):.2g}" for s in sources)]
        for k, e in entries.items()
    ]
    return Listing(caption, ["", "Value", *sources], rows)
