"""Curves, measured points and p-values, drawn exactly as they are given."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from cascadespin.plotting._frame import canvas, finish, label_of
from cascadespin.plotting._style import current, look, styled, using
from cascadespin.plotting._text import drawable

if TYPE_CHECKING:
    from cascadespin.inference import Measurement

#: Smaller p-values are drawn at this one, so that they leave room for those near the threshold.
_SMALLEST_P = 1e-6


def _levels(axes: Axes, levels: Mapping[str, float] | None, side: str = "right") -> None:
    x = 0.96 if side == "right" else 0.04
    for label, level in (levels or {}).items():
        axes.axhline(level, color="0.5", linewidth=0.6, linestyle=(0, (4, 2)), zorder=0)
        axes.annotate(
            drawable(label), (x, level), (0, -2), xycoords=axes.get_yaxis_transform(),
            textcoords="offset points", ha=side, va="top", size="small", color="0.3",
        )  # fmt: skip
        if axes.get_yscale() == "linear":  # room for the label below the lowest line
            axes.update_datalim([(0, level - 0.06 * axes.dataLim.height)], updatex=False)
            axes.autoscale_view(scalex=False)


@styled
def curves(
    lines: Mapping[str, Sequence[ArrayLike]],
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    log_x: bool = False,
    levels: Mapping[str, float] | None = None,
    top: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw functions, such as a separation against events or a likelihood profile.

    Parameters
    ----------
    lines : mapping
        For each label ``(x, y)``, or ``(x, y, error)`` to add a band.
    xlabel, ylabel, title : str
        In all text, ``$...$`` is mathematics.
    log_x : bool
    levels : mapping, optional
        Labelled horizontal lines, such as ``{"95%": 0.95}``.
    top : float, optional
        Where the vertical axis ends, as at 1 for a probability. The legend then stands low.
    ax : matplotlib.axes.Axes, optional
        Your own axes to draw on, in your own style.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = curves({"test": ([10, 100], [0.7, 0.96])}, xlabel="Events", ylabel="Power")
    """
    figure, axes = canvas(ax)
    handles = {}
    for number, (label, arrays) in enumerate(lines.items()):
        x, y, *errors = (np.asarray(array, dtype=np.float64) for array in arrays)
        colour, line, _ = look(number, label)
        (handles[label],) = axes.plot(x, y, color=colour, linestyle=line)
        for error in errors:
            axes.fill_between(x, y - error, y + error, color=colour, alpha=0.2, linewidth=0)
    _levels(axes, levels, "left" if log_x else "right")  # a curve of power rises to the right
    if log_x:
        axes.set_xscale("log")
    axes.margins(x=0)
    chosen = current()
    if top is not None and chosen.ylim is None:
        place = chosen.legend if "legend" in chosen.model_fields_set else "lower right"
        chosen = chosen.model_copy(update={"ylim": (axes.get_ylim()[0], top), "legend": place})
    with using(chosen, restyle=False):
        finish(axes, handles, xlabel=xlabel, ylabel=ylabel, title=title)
    return figure


@styled
def measurements(
    series: Mapping[str, Mapping[str, Measurement]],
    *,
    ylabel: str = "Value",
    xlabel: str = "",
    title: str = "",
    levels: Mapping[str, float] | None = None,
    samples: Sequence[str] = (),
    ax: Axes | None = None,
) -> Figure:
    """Draw named quantities as points with errors, several series side by side.

    Parameters
    ----------
    series : mapping
        For each label, its `Measurement` of each quantity. The series ``data`` is black.
    ylabel, xlabel, title : str
        In all text, ``$...$`` is mathematics.
    levels : mapping, optional
        Labelled horizontal lines, such as ``{"Entangled below": -1 / 3}``.
    samples : sequence of str
        All sample names of an analysis, so that each keeps its look from figure to figure.
    ax : matplotlib.axes.Axes, optional
        Your own axes to draw on, in your own style.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from cascadespin.inference import Measurement
    >>> figure = measurements({"data": {"$D$": Measurement(-0.24, 0.02)}})
    """
    names = list(dict.fromkeys(name for values in series.values() for name in values))
    order = sorted(dict.fromkeys([*samples, *series]), key=lambda name: name.lower() == "data")
    figure, axes = canvas(ax, width=0.8 + 0.33 * len(names))
    handles = {}
    for number, (label, values) in enumerate(series.items()):
        colour, _, marker = look(order.index(label), label)
        if label.lower() == "data":
            colour, marker = current().colours.get(label, "black"), "o"
        shift = 0.6 * ((number + 0.5) / len(series) - 0.5)
        handles[label] = axes.errorbar(
            [names.index(name) + shift for name in values],
            [point.value for point in values.values()],
            [point.error for point in values.values()],
            color=colour, marker=marker, linestyle="none",
        )  # fmt: skip
    axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    _levels(axes, levels)
    axes.set_xticks(range(len(names)), [drawable(name) for name in names])
    axes.set_xticks([], minor=True)
    axes.set_xlim(-0.5, max(len(names), 1) - 0.5)
    finish(axes, handles, xlabel=xlabel, ylabel=ylabel, title=title, linear="xy")
    ticks = axes.get_xticklabels()
    widest = max((tick.get_window_extent().width for tick in ticks), default=0)
    if (crowding := widest * len(ticks) / (0.92 * axes.bbox.width)) > 1:
        axes.tick_params(axis="x", labelsize=float(ticks[0].get_fontsize()) / crowding)
    return figure


@styled
def exclusions(
    p_values: Mapping[str, float | None],
    *,
    threshold: float | None = 0.05,
    title: str = "",
    groups: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the p-value of each hypothesis as a bar, and mark which are excluded.

    Parameters
    ----------
    p_values : mapping
        By the hypothesis's label, from the top down. None stands for one that was not tested.
    threshold : float or None
        The p-value below which a hypothesis is excluded. With None, the bars say nothing of that.
    title : str
    groups : mapping of str, optional
        A tag for each of the hypotheses that cannot be told apart, by their labels.
    ax : matplotlib.axes.Axes, optional
        Your own axes to draw on, in your own style.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = exclusions({"spin 0": 0.41, "spin 1/2": 0.002})
    """
    em = current().font_size / 72
    figure, axes = canvas(ax, height=(9 + 1.3 * len(p_values)) * em)
    known = {k: p for k, p in p_values.items() if p is not None and not math.isnan(p)}
    start = max(min([(threshold or 0.01) / 10, *known.values()]), _SMALLEST_P) / 3
    survives: dict[str, Any] = {"facecolor": look(0, "Survives").colour}
    excluded: dict[str, Any] = {"facecolor": current().colours.get("Excluded", "0.72")}
    for row, name in enumerate(p_values):
        p = known.get(name)
        if p is None:
            axes.text(1.3 * start, -row, "not tested", va="center", size="small")
            continue
        bar = survives if threshold is not None and p >= threshold else excluded
        axes.barh(-row, max(p, _SMALLEST_P) - start, 0.7, start, **bar)
        if p < _SMALLEST_P:
            axes.plot(1.5 * start, -row, "<", color="0.2")
    handles = {}
    if threshold is not None:
        axes.vlines(threshold, 0.3 - len(p_values), 0.6, "black", (0, (4, 2)), linewidth=0.7)
        handles = {"Survives": Patch(**survives), f"Excluded: p < {threshold:g}": Patch(**excluded)}
    tags = {name: f" [{tag}]" for name, tag in (groups or {}).items()}
    rows = [drawable(label_of(name) + tags.get(name, "")) for name in p_values]
    axes.set_yticks(-np.arange(len(rows)), rows, size=mpl.rcParams["legend.fontsize"])
    axes.set_yticks([], minor=True)
    axes.tick_params(axis="y", length=0)
    axes.set(xscale="log", xlim=(start, 1), ylim=(0.3 - max(len(rows), 1), 0.6))
    finish(axes, handles, xlabel="p-value", ylabel="", title=title, linear="xy")
    return figure
