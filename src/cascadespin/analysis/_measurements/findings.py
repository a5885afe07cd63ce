"""What a step after the merging returns, and writing all of it as a result folder."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import uproot

from cascadespin._tables import merged
from cascadespin.analysis._config.config import FORMAT, Config
from cascadespin.analysis._results import terminal
from cascadespin.analysis._results.folder import SUMMARY, atomic_folder
from cascadespin.analysis._results.result import CONFIG, HISTOGRAMS, REPORT, Result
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


def publish(
    config: Config,
    findings: Sequence[Finding],
    output: str | os.PathLike[str] | None,
    *,
    progress: bool,
) -> Result:
    """The findings as one result, which is written if there is an `output` folder."""
    summary: dict[str, Any] = {"format": FORMAT}
    for finding in findings:
        summary = merged(summary, finding.summary)
    summary["warnings"] = [warning for finding in findings for warning in finding.warnings]
    summary = plain(summary)
    histograms = {name: h for finding in findings for name, h in finding.histograms.items()}
    if output is None:
        return Result(config, summary, histograms)
    with atomic_folder(output) as folder:
        _write(folder, CONFIG, config.to_toml())
        with (folder / HISTOGRAMS).open("w+b") as raw, uproot.recreate(raw) as file:
            file.update(histograms)
        for finding in findings:
            for name, text in finding.files.items():
                _write(folder, name, text)
        figures = sum(len(finding.pictures) for finding in findings)
        with terminal.bar("drawing", figures, "figures", shown=progress) as advance:
            _write(folder, REPORT, _report(config, findings, folder, advance))
        written = (p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())
        summary["provenance"]["files"] = sorted([*written, SUMMARY])
        _write(folder, SUMMARY, json.dumps(summary, indent=2) + "\n")
    return Result(config, summary, histograms, Path(output))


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


def _inside(folder: Path, name: str) -> Path:
    """The path for `name`, in which no part can lead out of the folder."""
    parts = ("".join(c if c.isalnum() or c in "+-._" else "_" for c in p) for p in name.split("/"))
    path = folder.joinpath(*(part.lstrip(".") or "_" for part in parts))
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _write(folder: Path, name: str, text: str) -> None:
    _inside(folder, name).write_text(text, encoding="utf-8", errors="backslashreplace")


def _report(
    config: Config, findings: Sequence[Finding], folder: Path, advance: Callable[[int], None]
) -> str:
    from cascadespin import plotting

    def saved(picture: Picture) -> plotting.Plot:
        stem = _inside(folder, "plots/" + picture.name.replace("/", "_"))
        path = plotting.save(picture.draw(), stem)
        advance(1)
        return plotting.Plot(path, picture.caption)

    sections = [
        plotting.Section(
            finding.title,
            notes=list(finding.notes),
            warnings=list(finding.warnings),
            tables=[plotting.Table(*table) for table in finding.tables],
            plots=[saved(picture) for picture in finding.pictures],
            listing=finding.listing,
        )
        for finding in findings
        if finding.notes or finding.warnings or finding.tables or finding.pictures
    ]
    return plotting.report(Path(config.origin).stem, sections, subtitle="cascadespin")
