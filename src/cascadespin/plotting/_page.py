"""The HTML report: one file with no scripts and nothing to fetch, made from plain data."""

from __future__ import annotations

import base64
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2


@dataclass(frozen=True)
class Table:
    """Rows under a header. A cell is anything with a `str`; the first of a row names it."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Plot:
    """A PNG file, such as `save` returns, and its caption."""

    path: str | os.PathLike[str]
    caption: str = ""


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
    """

    title: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    listing: str = ""


def _image(plot: Plot) -> dict[str, object]:
    """The data of a PNG, and its size from its header at the scale that suits a screen."""
    data = Path(plot.path).read_bytes()
    width, height = (round(0.66 * int.from_bytes(data[at : at + 4])) for at in (16, 20))
    return {"data": base64.b64encode(data).decode(), "width": width, "height": height}


def report(title: str, sections: Sequence[Section], subtitle: str = "") -> str:
    """A self-contained HTML page, in which every given string is shown as text.

    Parameters
    ----------
    title : str
    sections : sequence of Section
    subtitle : str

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
        title=title, subtitle=subtitle, sections=sections, image=_image
    )
    # A file name that is not valid UTF-8 arrives with surrogates, which could not be saved.
    return page.encode("utf-8", "replace").decode()
