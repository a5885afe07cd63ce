"""The HTML report: one file with no scripts and nothing to fetch, made from plain data."""

from __future__ import annotations

import base64
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np

from cascadespin.events import Floats


@dataclass(frozen=True)
class Table:
    """Rows under a header. A cell is anything with a `str`; the first of a row names it.

    A `notice` says why its numbers do not hold.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notice: str = ""


@dataclass(frozen=True)
class Plot:
    """A PNG file, such as `save` returns, and its caption."""

    path: str | os.PathLike[str]
    caption: str = ""


@dataclass(frozen=True)
class Preview:
    """A sketch of histograms, which stands for a figure that is not drawn. It takes no time.

    `series` holds the label, the colour, and the heights and errors of every histogram.
    """

    name: str
    caption: str
    edges: Floats
    series: Sequence[tuple[str, str, Floats, Floats]]


@dataclass(frozen=True)
class Answer:
    """What a report opens with: a sentence, its level, the warnings that change it, its figure."""

    text: str
    level: str = ""
    warnings: Sequence[str] = ()
    plot: Plot | None = None
    valid: bool = True


@dataclass(frozen=True)
class Section:
    """One part of the report. Warnings come first, and the top of the page links to them.

    Attributes
    ----------
    title : str
    notes, warnings : sequence of str
        A paragraph each.
    tables : sequence of Table
    plots : sequence of Plot
    listing : str
        Preformatted text, such as a config.
    folded : bool
        Whether it shows only its title until the reader opens it.
    previews : sequence of Preview
    """

    title: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    listing: str = ""
    folded: bool = False
    previews: Sequence[Preview] = ()


def _image(plot: Plot) -> dict[str, object]:
    """The data of a PNG, and its size from its header at the scale that suits a screen."""
    data = Path(plot.path).read_bytes()
    width, height = (round(0.62 * int.from_bytes(data[at : at + 4])) for at in (16, 20))
    return {"data": base64.b64encode(data).decode(), "width": width, "height": height}


def _sketch(preview: Preview) -> dict[str, object]:
    """The outline and the error band of each histogram, as SVG points in a box of 1000 by 1000."""
    heights, errors = np.nan_to_num([parts[2:] for parts in preview.series]).swapaxes(0, 1)
    low, high = min((heights - errors).min(), 0), max((heights + errors).max(), 0)
    x = np.interp(np.repeat(preview.edges, 2)[1:-1], preview.edges[[0, -1]], (0, 1000))

    def corners(values: Floats) -> list[str]:
        y = 1000 - 950 * (np.repeat(values, 2) - low) / (high - low or 1)
        return list(map("{:.0f},{:.0f}".format, x, y))

    bands = [corners(h + e) + corners(h - e)[::-1] for h, e in zip(heights, errors, strict=True)]
    return {"lines": list(map(corners, heights)), "bands": bands, "zero": corners(0 * heights[0])}


def report(
    title: str, sections: Sequence[Section], subtitle: str = "", *, answer: Answer | None = None
) -> str:
    """A self-contained HTML page, in which every given string is shown as text.

    Parameters
    ----------
    title : str
    sections : sequence of Section
    subtitle : str
    answer : Answer, optional
        The conclusion, which fills the first screen.

    Returns
    -------
    str
        To be saved as UTF-8.

    Examples
    --------
    >>> yields = Table("Yields", ["Sample", "Events"], [["data", 7527]])
    >>> "7527" in report("Tau pairs", [Section("Events", tables=[yields])])
    True
    """
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files("cascadespin.plotting").joinpath("report.html.jinja")
    page = environment.from_string(source.read_text(encoding="utf-8")).render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        answer=answer,
        image=_image,
        sketch=_sketch,
    )
    # A file name that is not valid UTF-8 arrives with surrogates, which could not be saved.
    return page.encode("utf-8", "replace").decode()
