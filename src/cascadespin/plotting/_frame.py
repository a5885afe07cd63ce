"""The frame around the data: axes, labels, ranges, the legend and the experiment's label.

Margins are fixed in units of the font size and only corrected where text would be cut off. A
layout engine would double the time that a figure takes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from cascadespin.plotting._options import EXPERIMENTS
from cascadespin.plotting._style import StyledFigure, blank, current
from cascadespin.plotting._text import drawable, shown

# In units of the font size.
_LEFT, _RIGHT, _BOTTOM, _TOP = 4.7, 1.2, 3.7, 2.0


def panels(count: int, width: float = 0, height: float = 0) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes. Each has at least this size in inches, unless one was set."""
    chosen = current()
    width = chosen.width if "width" in chosen.model_fields_set else max(chosen.width, width)
    height = chosen.height or max(0.82 * chosen.width, height)
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows, em = math.ceil(count / columns), chosen.font_size / 72
    figure = blank(width * columns, height * rows)
    size = max(width - (_LEFT + _RIGHT) * em, 0.2), max(height - (_BOTTOM + _TOP) * em, 0.2)
    corners = [
        (n % columns * width + _LEFT * em, (rows - 1 - n // columns) * height + _BOTTOM * em)
        for n in range(count)
    ]
    boxes = np.array([(*xy, *size) for xy in corners]) / np.tile(figure.get_size_inches(), 2)
    return figure, [figure.add_axes(tuple(box)) for box in boxes]


def canvas(ax: Axes | None, width: float = 0, height: float = 0) -> tuple[Figure, Axes]:
    """The caller's axes with their figure, or else new ones."""
    if ax is None:
        figure, (axes,) = panels(1, width, height)
        return figure, axes
    figure = cast("Figure", ax.get_figure(root=True))
    if type(figure.canvas) is FigureCanvasBase:  # a bare figure cannot measure its text
        FigureCanvasAgg(figure)
    return figure, ax


def label_of(name: str) -> str:
    """What the style calls the series of this name."""
    return current().labels.get(name, name)


def finish(
    axes: Axes,
    handles: Mapping[str, Any],
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    note: str = "",
    below: Axes | None = None,
    linear: str = "",
) -> None:
    """Label the axes, and put a legend with a `note` in room that is made for it above the data.

    What the style sets comes before the arguments. `below` is a ratio panel with the same x axis.
    `linear` names the axes, x or y, on which a logarithmic scale would make no sense.
    """
    chosen, lowest = current(), below or axes
    lowest.set_xlabel(drawable(xlabel if chosen.xlabel is None else chosen.xlabel))
    axes.set_ylabel(drawable(ylabel if chosen.ylabel is None else chosen.ylabel))
    title = title if chosen.title is None else chosen.title
    for each in dict.fromkeys([axes, lowest]):
        if chosen.log_x is not None and "x" not in linear:
            _set_log_x(each, chosen.log_x)
        if chosen.xlim:
            each.set_xlim(chosen.xlim)
    if chosen.log_y and "y" not in linear and axes.get_yscale() != "log":
        axes.set_yscale("log")
        axes.autoscale(axis="y")
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, 1e-6 * high), high)
    # A common power of ten stands left of the frame, clear of the title and the experiment's label.
    axes.yaxis.get_offset_text().set_horizontalalignment("right")

    label = _experiment_label(axes)
    inside = [box for text in label if (box := _extent(axes, text)).y1 < 1]
    if title and len(inside) == len(label):
        axes.set_title("", loc="left", y=1).set(**shown(title))
        title = ""
    legend = _legend(axes, handles, [line for line in (title, note) if line], inside)
    if legend and chosen.legend.startswith("upper"):
        inside.append(_extent(axes, legend))
    if chosen.ylim:
        axes.set_ylim(chosen.ylim)
    elif inside:
        scale = axes.yaxis.get_transform()
        low, high = scale.transform(axes.get_ylim())
        share = max(min(box.y0 for box in inside), 0.35)
        axes.set_ylim(*scale.inverted().transform([low, low + (high - low) / share]))
    if isinstance(axes.figure, StyledFigure):
        _fit(axes, lowest)


def _set_log_x(axes: Axes, log: bool) -> None:
    low, high = axes.get_xlim()
    if low >= 0 and log != (axes.get_xscale() == "log"):
        axes.set_xlim(low or min(axes.dataLim.minposx, high / 10), high)
        axes.set_xscale("log" if log else "linear")


def _extent(axes: Axes, artist: Text | Legend) -> Bbox:
    """Where `artist` stands, as fractions of the axes."""
    return artist.get_window_extent().transformed(axes.transAxes.inverted())


def _experiment_label(axes: Axes) -> list[Text]:
    """Draw mplhep's label, in smaller type if it is too wide, and return its texts."""
    chosen = current()
    name = chosen.experiment_name
    if not (name or chosen.status or chosen.luminosity or chosen.energy or chosen.year):
        return []
    known = name in EXPERIMENTS
    draw = getattr(mplhep, name.lower()).label if known else mplhep.label.exp_label
    energy = [f"{chosen.energy:g} TeV"] if chosen.energy else []
    collected = [rf"{chosen.luminosity:g} fb$^{{-1}}$"] if chosen.luminosity else []
    collected += [drawable(str(chosen.year))] if chosen.year else []
    if name == "ATLAS":
        right = ", ".join([*(rf"$\sqrt{{s}}$ = {text}" for text in energy), *collected])
    else:
        right = " ".join([", ".join(collected), *(f"({e})" if collected else e for e in energy)])
    left = f"{'Simulation' if chosen.simulation and name else ''} {chosen.status}"
    size = mpl.rcParams["font.size"]
    while True:
        drawn = draw(
            ax=axes, exp=drawable(name), llabel=drawable(left.strip()), rlabel=right.strip(),
            fontsize=(1.25 * size, size, 0.9 * size, 0.8 * size), scilocator_adjust=False,
            fontfamily=mpl.rcParams["font.family"],
            fontweight=("bold", "normal", "normal", "normal"),
            fontstyle=_SLANTS.get(name, ("normal",) * 4),
        )  # fmt: skip
        texts = [text for text in drawn if text is not None and text.get_text()]
        boxes = [_extent(axes, text) for text in texts]
        needed = max(sum(box.width for box in boxes if box.y1 > 1) + 0.05, *(b.x1 for b in boxes))
        if needed <= 1.001 or size < 3:
            return texts
        size *= min(0.95, 1 / needed)
        for text in filter(None, drawn):
            text.remove()


_SLANTS = {
    "ATLAS": ("italic", "normal", "normal", "normal"),
    "CMS": ("normal", "italic", "normal", "normal"),
}


def _legend(
    axes: Axes, handles: Mapping[str, Any], heading: list[str], taken: list[Bbox]
) -> Legend | None:
    """The legend in as few rows as fit, below what has `taken` the top of the axes."""
    place = current().legend
    handles = {} if place == "none" else handles
    if not (handles or heading):
        return None
    place = "upper left" if place == "none" else place
    top = min((box.y0 for box in taken), default=1) if place.startswith("upper") else 1
    size = mpl.font_manager.FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size()
    columns = 1 if len(handles) <= 2 else 2 if len(handles) <= 8 else 3
    while True:
        # Labels are set afterwards, because a legend drops those that start with an underscore.
        legend = axes.legend(
            list(handles.values()), ["?"] * len(handles), loc=place, ncols=columns, fontsize=size,
            bbox_to_anchor=(0, 0, 1, top), frameon=False, alignment="left", handlelength=2,
            handletextpad=0.5, columnspacing=1, labelspacing=0.2, borderaxespad=0.8, borderpad=0.2,
            title="\n".join(map(drawable, heading)) or None, title_fontsize=size,
        )  # fmt: skip
        for text, name in zip(legend.get_texts(), map(label_of, handles), strict=True):
            is_long = len(name) > 60 and "$" not in name
            text.set(**shown(f"{name[:29]}…{name[-29:]}" if is_long else name))
        box = _extent(axes, legend)
        if (box.width <= 0.96 and box.height <= 0.6) or size < 3:
            return legend
        if columns > 1 and box.width > 1.1 and box.height * columns / (columns - 1) <= 0.6:
            columns -= 1
        else:
            size *= min(0.95, 0.95 / box.width)


def _fit(axes: Axes, lowest: Axes) -> None:
    """Widen the left margin for wide tick labels, and shrink labels that are too long."""
    figure = axes.figure
    em = current().font_size / 72 * figure.dpi
    both = list(dict.fromkeys([axes, lowest]))
    start = min(box.x0 for each in both if (box := each.yaxis.get_tightbbox()))
    shift = min(axes.bbox.x0 - (_LEFT - 0.2) * em - start, 0.6 * axes.bbox.width)
    for each in both if shift > 0 else ():
        box, share = each.get_position(), shift / figure.bbox.width
        each.set_position((box.x0 + share, box.y0, box.width - share, box.height))
    titles = [text for text in axes.get_children() if isinstance(text, Text)]
    for text, room in (
        (lowest.xaxis.label, axes.bbox.width + 2 * em),
        (axes.yaxis.label, axes.bbox.height + (2 * em if lowest is axes else 0)),
        *((text, axes.bbox.width) for text in titles if text.get_text() == axes.get_title("left")),
    ):
        if text.get_text() and (length := max(text.get_window_extent().size)) > room:
            text.set_fontsize(float(text.get_fontsize()) * room / length)
