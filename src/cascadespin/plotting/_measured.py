"""Corrected results as the experiments draw them: against predictions, as a matrix, by source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cascadespin.events import Floats
from cascadespin.plotting._frame import canvas, finish, label_of
from cascadespin.plotting._histograms import _with_ratio
from cascadespin.plotting._style import current, look, styled
from cascadespin.plotting._text import drawable


def _rows(axes: Axes, names: Sequence[str]) -> None:
    """Label a row for each name, from the top down."""
    axes.set_yticks(-np.arange(len(names)), [drawable(name) for name in names])
    axes.set_yticks([], minor=True)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(0.4 - max(len(names), 1), 0.6)


def _height(rows: int) -> float:
    return (9 + 1.5 * rows) * current().font_size / 72


def _points(axes: Axes, x: Any, y: Any, errors: Floats, along: str) -> Any:
    """Black points with a capped bar for the statistical error, and a longer one for the total."""
    axes.errorbar(x, y, **{along: errors[0]}, color="black", linestyle="none", capsize=2)
    return axes.errorbar(x, y, **{along: errors[1]}, color="black", linestyle="none", marker="o")


@styled
def comparison(
    names: Sequence[str],
    measured: Floats,
    predictions: Mapping[str, Floats],
    *,
    label: str,
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """Draw a row for each quantity: its measurement, and a line with a band for each prediction.

    `measured` holds the values, statistical and total errors, shape (3, quantities). A prediction
    holds values and errors.
    """
    figure, axes = canvas(ax, height=_height(len(names)))
    rows = -np.arange(len(names))
    handles = {
        f"{label_of(label)} (stat., total)": _points(axes, measured[0], rows, measured[1:], "xerr")
    }
    for number, (name, (values, errors)) in enumerate(predictions.items()):
        colour, line, _ = look(number, name)
        axes.barh(rows, 2 * errors, 0.8, values - errors, color=colour, alpha=0.25, zorder=1)
        handles[name] = axes.vlines(values, rows - 0.4, rows + 0.4, colour, line, zorder=1)
    axes.use_sticky_edges = False
    axes.margins(x=0.05)
    _rows(axes, names)
    finish(axes, handles, xlabel="Value before cuts", ylabel="", title=title, linear="xy")
    return figure


@styled
def impacts(
    errors: Mapping[str, Mapping[str, float]], *, title: str = "", ax: Axes | None = None
) -> Figure:
    """Draw, for each quantity, its error from each source as bars, with the largest on top."""
    sources = list(dict.fromkeys(source for own in errors.values() for source in own))
    sources.sort(key=lambda s: -max(np.nan_to_num(own.get(s, 0)) for own in errors.values()))
    figure, axes = canvas(ax, height=_height(len(sources)))
    handles, thickness = {}, 0.8 / len(errors)
    for number, (name, own) in enumerate(errors.items()):
        rows = 0.4 - (number + 0.5) * thickness - np.arange(len(sources))
        sizes = [own.get(source, 0) for source in sources]
        handles[name] = axes.barh(rows, sizes, thickness, color=look(number, name).colour)
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    _rows(axes, sources)
    finish(axes, handles, xlabel="Error", ylabel="", title=title, linear="xy")
    return figure


@styled
def matrix(
    values: Floats,
    rows: Sequence[str],
    columns: Sequence[str],
    *,
    xlabel: str = "",
    ylabel: str = "",
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """Draw a matrix in colours, with its numbers where they fit. The first row is on top."""
    figure, axes = canvas(ax, height=current().width)
    reach = np.nanmax(abs(values), initial=1e-9)
    axes.pcolormesh(
        np.arange(len(columns)),
        -np.arange(len(rows)),
        values,
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
    )
    size = min(1, 5.5 / len(columns)) * 0.85 * current().font_size
    for (row, column), value in np.ndenumerate(values) if len(columns) <= 12 else ():
        colour, text = "white" if abs(value) > 0.6 * reach else "black", f"{value:z.2f}"
        axes.text(column, -row, text, ha="center", va="center", size=size, color=colour)
    _rows(axes, rows)
    axes.set_ylim(0.5 - len(rows), 0.5)
    axes.set_xticks(range(len(columns)), [drawable(name) for name in columns])
    axes.set_xticks([], minor=True)
    axes.tick_params(length=0, labelsize=size)
    finish(axes, {}, xlabel=xlabel, ylabel=ylabel, title=title, linear="xy")
    return figure


@styled
def spectrum(
    edges: Floats,
    measured: Floats,
    predictions: Mapping[str, Floats],
    *,
    label: str,
    xlabel: str,
    title: str = "",
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw shares of bins as a density, with the predictions and their ratio to the measurement.

    The arrays are as for `comparison`, with a bin for each quantity.
    """
    figure, axes, ratio = _with_ratio(ax, wanted=bool(predictions))
    widths, centres = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    points = _points(axes, centres, measured[0] / widths, measured[1:] / widths, "yerr")
    handles = {f"{label_of(label)} (stat., total)": points}
    scale = np.where(measured[0] > 0, measured[0], np.nan)
    for number, (name, (values, _)) in enumerate(predictions.items()):
        colour, line, _ = look(number, name)
        style = {"baseline": None, "color": colour, "linestyle": line}
        handles[name] = axes.stairs(values / widths, edges, **style)
        if ratio:
            ratio.stairs(values / scale, edges, **style)
    axes.set_xlim(edges[0], edges[-1])
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    if ratio:
        for errors, grey in zip(measured[:0:-1] / scale, ("0.88", "0.72"), strict=True):
            ratio.stairs(1 + errors, edges, baseline=1 - errors, fill=True, color=grey, zorder=0)
        low, high = ratio.get_ylim()
        ratio.set(xlim=axes.get_xlim(), ylim=(max(low, -0.1), min(high, 2.1)))
        ratio.set_ylabel("Pred. / meas.", loc="center", fontsize="small")
        ratio.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
        axes.tick_params(labelbottom=False)
    if edges[0] > 0 and widths[-1] > 8 * widths[0]:  # else one wide bin squeezes all the others
        for each in filter(None, (axes, ratio)):
            each.set_xscale("log")
            each.set_xticks(edges, [f"{edge:g}" for edge in edges])
            each.set_xticks([], minor=True)
    ylabel = r"$1/\sigma \; \mathrm{d}\sigma / \mathrm{d}x$"
    finish(axes, handles, xlabel=xlabel, ylabel=ylabel, title=title, below=ratio)
    return figure
