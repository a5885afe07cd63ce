"""What a measurement concludes: numbers, tables and figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cascadespin.inference import Measurement


class Listing(NamedTuple):
    """A table for the terminal and the report. Cells are shown by their `str`."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Picture(NamedTuple):
    """A figure, drawn only if the result is written. `name` becomes that of its files."""

    name: str
    caption: str
    draw: Callable[[], Any]


@dataclass(frozen=True)
class Finding:
    """One section of the report, with what it adds to the other outputs.

    Attributes
    ----------
    summary : mapping
        Laid over ``summary.json`` table by table. It may hold a `Measurement` or NumPy numbers.
    histograms : mapping of hist.Hist
        For ``histograms.root``, by ``"SAMPLE/NAME"``.
    files : mapping of str
        Further text files, by their path in the folder.
    warnings : sequence of str
        They also go to the summary and the terminal.
    """

    title: str
    summary: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Listing] = ()
    pictures: Sequence[Picture] = ()
    listing: str = ""
    histograms: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)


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
