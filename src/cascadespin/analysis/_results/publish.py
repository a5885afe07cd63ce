"""Writing the findings of a run as a result folder."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import uproot

from cascadespin._tables import merged
from cascadespin.analysis._config.config import FORMAT, Config
from cascadespin.analysis._execution.progress import bar
from cascadespin.analysis._measurements.findings import Finding, Picture, plain
from cascadespin.analysis._results.folder import SUMMARY, atomic_folder
from cascadespin.analysis._results.result import CONFIG, HISTOGRAMS, REPORT, Result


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
        with bar("drawing", figures, "figures", shown=progress) as advance:
            _write(folder, REPORT, _report(config, findings, folder, advance))
        written = (p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())
        summary["provenance"]["files"] = sorted([*written, SUMMARY])
        _write(folder, SUMMARY, json.dumps(summary, indent=2) + "\n")
    return Result(config, summary, histograms, Path(output))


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
