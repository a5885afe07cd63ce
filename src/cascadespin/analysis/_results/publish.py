"""Writing the findings of a run as a result folder."""

from __future__ import annotations

import json
import os
import shutil
import tomllib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import tomli_w
import uproot

from cascadespin._tables import merged
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.migrations import FORMAT
from cascadespin.analysis._config.samples import folder_of
from cascadespin.analysis._execution.progress import bar
from cascadespin.analysis._measurements.base.checks import judged
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Picture, plain
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.verdict.spin_test_samples import to_store
from cascadespin.analysis._results import archive, drawing, overview
from cascadespin.analysis._results.folder import SUMMARY, atomic_folder, distinct_paths, seal
from cascadespin.analysis._results.report import report
from cascadespin.analysis._results.result import CONFIG, HISTOGRAMS, REPORT, Result
from cascadespin.analysis._results.root_titles import relabelled, tlatex
from cascadespin.events import Level
from cascadespin.inference._checks import valid

DETECTOR = "detector.npz"


def publish(
    config: Config,
    findings: Sequence[Finding],
    output: str | os.PathLike[str] | None,
    *,
    progress: bool,
    tallies: Mapping[str, Tally] | None = None,
) -> Result:
    """The findings as one result, which is written if there is an `output` folder."""
    findings = [judged(finding) for finding in findings]
    figures: dict[str, Picture] = {}
    for picture in (picture for finding in findings for picture in finding.pictures):
        name = picture.name
        while name in figures:  # as for an observable that is called "decay"
            name += "_"
        figures[name] = picture._replace(name=name)
    summary: dict[str, Any] = {"format": FORMAT, "conclusions": _conclusions(findings, figures)}
    for finding in findings:
        summary = merged(summary, finding.summary)
    summary["warnings"] = [warning for finding in findings for warning in finding.warnings]
    summary["warnings"] += drawing.unused(config.plots, config, figures)
    histograms = {}
    for name, histogram in (item for finding in findings for item in finding.histograms.items()):
        owner, _, observable = name.rpartition("/")
        histograms[f"{folder_of(owner)}/{observable}"] = histogram
    tables = [table for finding in findings for table in finding.tables if table.main]
    folder = None if output is None else Path(output)
    result = Result(
        config, plain(summary), histograms, folder, dict(tallies or {}), figures, tables
    )
    if output is not None:
        with atomic_folder(output) as partial:
            _write(result, findings, partial, progress=progress)
    return result


def _conclusions(findings: Sequence[Finding], figures: Mapping[str, Picture]) -> list[Any]:
    """The headlines in order. The count of solved events stands only where there is no other."""
    headlines = [h for f in findings for h in (f.headline, *f.more_headlines) if h]
    headlines.sort(key=lambda headline: headline.rank)
    if not headlines:
        return []
    answer, *others = headlines
    general = [caveat for finding in findings for caveat in finding.caveats]
    first = next((name for name, picture in figures.items() if picture.main), None)
    answer = answer._replace(
        figure=answer.figure if answer.figure in figures else first,
        warnings=list(dict.fromkeys([*answer.warnings, *general])),
    )
    return [_entry(h) for h in (answer, *(h for h in others if h.rank != overview.LAST))]


def _entry(headline: Headline) -> dict[str, Any]:
    """A conclusion in the summary. It needs no warning that its own text already gives."""
    failed = [check.text for check in headline.checks if not check.passed]
    return {
        "text": headline.text,
        "level": headline.level,
        "figure": headline.figure,
        "warnings": [w for w in headline.warnings if not any(text in w for text in failed)],
        "valid": valid(headline.checks),
        "checks": [check._asdict() for check in headline.checks],
    }


def resolved(config: Config) -> str:
    """The text of a result's ``config.toml``, which names its copy of a learnt detector."""
    text = config.to_toml()
    if config.detector_for(Level.DETECTOR).file is None:
        return text
    return tomli_w.dumps(merged(tomllib.loads(text), {"detector": {"learnt": DETECTOR}}))


def _write(result: Result, findings: Sequence[Finding], folder: Path, *, progress: bool) -> None:
    def write(name: str, text: str) -> None:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8", errors="backslashreplace")

    summary = result.summary
    write(CONFIG, resolved(result.config))
    if learnt := result.config.detector_for(Level.DETECTOR).file:
        shutil.copyfile(learnt, folder / DETECTOR)
    labels = {name: h.axes[0].label for name, h in result.histograms.items()}
    tallies = {name: to_store(result.config, name, t) for name, t in result.tallies.items()}
    stored = archive.Stored(tallies, list(result.figures.values()), result.tables, labels)
    with ThreadPoolExecutor(1) as beside:  # zlib frees the interpreter for the rest meanwhile
        archived = beside.submit(archive.write, folder / archive.ARCHIVE, stored)
        with (folder / HISTOGRAMS).open("w+b") as raw, uproot.recreate(raw) as file:
            file.update({k: relabelled(h, tlatex(labels[k])) for k, h in result.histograms.items()})
        files: dict[str, str] = {}
        for finding in findings:
            files |= finding.files() if callable(finding.files) else finding.files
        paths = distinct_paths(files)
        for name, text in files.items():
            write(paths[name], text)
        if respelt := {name: path for name, path in paths.items() if name != path}:
            summary["provenance"]["paths"] = respelt
        artist = drawing.Artist(result.config, result.config.plots, summary)
        images = _draw(result, artist, folder, progress=progress)
    archived.result()
    write(REPORT, report(result, findings, artist, images))
    summary["provenance"]["files"] = seal(folder)
    write(SUMMARY, json.dumps(summary, indent=2) + "\n")


def _draw(
    result: Result, artist: drawing.Artist, folder: Path, *, progress: bool
) -> dict[str, Path]:
    """Draw the figures that are asked for and that of the answer, and return their PNG files."""
    plots, answer = artist.plots, (result.summary["conclusions"] or [{}])[0]
    pictures = drawing.chosen(result.figures, ("main",) if plots.draw is None else plots.draw)
    pictures += [p for p in result.figures.values() if callable(p.chart)]
    if answer.get("figure") and plots.draw != ():
        pictures.append(result.figures[answer["figure"]])
    pictures = list({picture.name: picture for picture in pictures}.values())
    stems, images = drawing.stems(result.figures), {}
    formats = list(dict.fromkeys([*plots.formats, "png"]))  # the report needs the PNG
    with bar("drawing", len(pictures), "figures", shown=progress) as advance:
        for picture in pictures:
            stem = folder / "plots" / stems[picture.name]
            try:
                artist.save(picture, stem, formats)
                images[picture.name] = Path(f"{stem}.png")
            except ValueError as error:  # one figure must not cost a long run its result
                result.summary["warnings"].append(f"{picture.name} is not drawn: {error}")
            advance(1)
    if answer.get("figure") in images:
        answer["figure_file"] = f"plots/{stems[answer['figure']]}.{formats[0]}"
    return images
