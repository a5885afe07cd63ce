"""What ``report.html`` shows, in which order: the answer, the main results, and the rest folded."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from cascadespin.analysis._config.plots import FigureTable
from cascadespin.analysis._measurements.base.charts import Histograms, Stack
from cascadespin.analysis._measurements.base.findings import Finding, Listing, Picture
from cascadespin.analysis._results.drawing import Artist
from cascadespin.analysis._results.result import Result
from cascadespin.analysis._results.terminal import said_by_answer, with_level
from cascadespin.plotting import _page as page
from cascadespin.plotting._options import COLOURS

_STORED = (
    "The figures named below are stored with the result. To draw them in full, run: "
    "cascadespin plot RESULT -o figures"
)


def report(
    result: Result, findings: Sequence[Finding], artist: Artist, images: Mapping[str, Path]
) -> str:
    """The page, in which each table, warning and drawn figure of `images` stands once."""
    left = dict(images)

    def plots(pictures: Sequence[Picture]) -> list[page.Plot]:
        return [page.Plot(left.pop(p.name), p.caption) for p in pictures if p.name in left]

    answer, others = None, result.summary["conclusions"][1:]
    for first in result.summary["conclusions"][:1]:
        shown = plots([result.figures[first["figure"]]] if first["figure"] else [])
        plot = next(iter(shown), None)
        answer = page.Answer(first["text"], first["level"], first["warnings"], plot, first["valid"])
    said = said_by_answer(result.summary)
    main = page.Section(
        "Main results",
        notes=[with_level(other) for other in others],
        warnings=[w for w in result.summary["warnings"] if w not in said],
        tables=[_table(table) for table in result.tables],
        plots=plots([picture for picture in result.figures.values() if picture.main]),
    )
    sections = [main] if main != page.Section(main.title, [], [], [], []) else []
    figures = iter(result.figures.values())
    for finding in findings:
        pictures = list(itertools.islice(figures, len(finding.pictures)))
        stored = [picture for picture in pictures if picture.name not in images]
        previews = [preview for picture in stored for preview in _previews(picture, artist)]
        sketched = {preview.name for preview in previews}
        tables = [_table(table) for table in finding.tables if not table.main]
        if listed := [[p.name, p.caption] for p in stored if p.name not in sketched]:
            tables.append(page.Table("Stored figures", ["Name", "Content"], listed))
        notes, drawn = [*finding.notes, *[_STORED] * bool(stored)], plots(pictures)
        if notes or tables or drawn:
            parts = notes, (), tables, drawn, finding.listing
            sections.append(page.Section(finding.title, *parts, folded=True, previews=previews))
    title = Path(result.config.origin).stem
    return page.report(title, sections, subtitle="cascadespin", answer=answer)


def _table(listing: Listing) -> page.Table:
    return page.Table(listing.caption, listing.header, listing.rows, listing.notice)


def _previews(picture: Picture, artist: Artist) -> Iterator[page.Preview]:
    """A sketch of a figure of histograms, in the bins in which they were filled."""
    chart = picture.chart
    if isinstance(chart, Stack) and chart.prediction:
        first, *rest = chart.prediction.values()
        data = {} if chart.data is None else {chart.data_name: chart.data}
        chart = Histograms({"prediction": sum(rest, first), **data})
    if not (isinstance(chart, Histograms) and (shown := artist.binned(chart, FigureTable()))):
        return
    table, series = artist.table(picture.name), []
    names = [(key,) if isinstance(key, str) else key for key in shown]
    samples = dict.fromkeys([*artist.config.samples, *(parts[0] for parts in names)])
    order = sorted(samples, key=lambda name: name in artist.config.named("data"))
    for parts, distribution in zip(names, shown.values(), strict=True):
        is_black = table.colours.get(parts[0]) == "black"
        colour = "black" if is_black else COLOURS[order.index(parts[0]) % len(COLOURS)]
        label = " \N{MINUS SIGN} ".join(parts)
        series.append((label, colour, distribution.values, distribution.errors))
    yield page.Preview(picture.name, picture.caption, np.asarray(distribution.axis.edges), series)
