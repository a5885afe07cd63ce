"""Histograms, curves and measurements, drawn exactly as they are given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from cascadespin.plotting._style import drawable, finish, look, panels, styled

if TYPE_CHECKING:
    from cascadespin.inference import Distribution, Measurement


@dataclass(frozen=True)
class Panel:
    """Distributions of one observable that share a pair of axes.

    Attributes
    ----------
    distributions : mapping
        By sample name, or by the pair (sample, subtracted sample) for a difference.
    ylabel, title : str
    curves : mapping
        ``(x, y)`` of a fitted curve, by the key of its distribution.
    from_zero : bool
        False lets the vertical axis close in on the entries, to show a small slope.
    """

    distributions: Mapping[Any, Distribution]
    ylabel: str = "Entries"
    title: str = ""
    curves: Mapping[Any, tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)
    from_zero: bool = True


def _names(key: str | tuple[str, str]) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) else key


def _zero_line(axes: Axes) -> None:
    axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)


def _draw_panel(axes: Axes, panel: Panel, samples: Sequence[str]) -> None:
    handles = {}
    repeats: dict[str, int] = {}
    for position, (key, distribution) in enumerate(panel.distributions.items()):
        sample = _names(key)[0]
        # A sample that comes again, with another one subtracted, gets open markers.
        repeat = repeats[sample] = repeats.get(sample, -1) + 1
        colour, _, marker = look(samples.index(sample))
        line = look(samples.index(sample) + 2 * repeat).line
        colour = "black" if sample == "data" else colour
        points: dict[str, Any] = {"marker": marker, "mfc": "white" if repeat else colour}
        edges = np.asarray(distribution.axis.edges)
        if key in panel.curves:
            axes.plot(*panel.curves[key], color=colour, linestyle=line)
        else:
            mplhep.histplot(
                distribution.values, edges, ax=axes, color=colour, linestyle=line,
                linewidth=1.2, yerr=False, edges=False, flow="none",
            )  # fmt: skip
        # Side by side within the bin, so that no error bar hides another; centred beside a curve.
        shift = 0.5 + 0.5 * ((position + 0.5) / len(panel.distributions) - 0.5)
        x = edges[:-1] + (0.5 if key in panel.curves else shift) * np.diff(edges)
        axes.errorbar(
            x, distribution.values, distribution.errors,
            color=colour, linestyle="none", elinewidth=0.9, **points,
        )  # fmt: skip
        axes.set_xlim(edges[0], edges[-1])
        label = " \N{MINUS SIGN} ".join(_names(key))
        handles[label] = Line2D([], [], color=colour, linestyle=line, **points)
    drawn = list(panel.distributions.values())
    if any((distribution.values < 0).any() for distribution in drawn):
        _zero_line(axes)
    elif panel.from_zero:
        axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    xlabel = drawn[0].axis.label if drawn else ""
    finish(axes, handles, xlabel=xlabel, ylabel=panel.ylabel, title=panel.title)


@styled
def histograms(*given: Panel | Mapping[Any, Distribution], samples: Sequence[str] = ()) -> Figure:
    """Overlay distributions, in one panel or in several side by side.

    Parameters
    ----------
    *given : Panel, or its mapping of distributions
        Such as before and after a subtraction, or truth and reconstruction.
    samples : sequence of str
        All sample names of an analysis, so that each keeps its look from figure to figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import hist
    >>> from cascadespin.inference import Distribution
    >>> axis = hist.axis.Regular(4, -1, 1, label="Cosine")
    >>> figure = histograms({"signal": Distribution.fill(axis, [-0.3, 0.2, 0.9])})
    >>> figure.axes[0].get_xlabel()
    'Cosine'
    """
    shown = [panel if isinstance(panel, Panel) else Panel(panel) for panel in given]
    names = [_names(key)[0] for panel in shown for key in panel.distributions]
    order = list(dict.fromkeys([*samples, *names]))
    figure, row = panels(len(shown))
    for axes, panel in zip(row, shown, strict=True):
        _draw_panel(axes, panel, order)
    return figure


@styled
def curves(
    lines: Mapping[str, Sequence[ArrayLike]],
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    log_x: bool = False,
    levels: Mapping[str, float] | None = None,
) -> Figure:
    """Draw functions, such as a separation against events or a likelihood profile.

    Parameters
    ----------
    lines : mapping
        For each label ``(x, y)``, or ``(x, y, error)`` to add a band.
    xlabel, ylabel, title : str
        In the axis labels, ``$...$`` is mathematics.
    log_x : bool
    levels : mapping, optional
        Labelled horizontal lines, such as ``{"95%": 0.95}``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = curves({"test": ([10, 100], [0.7, 0.96])}, xlabel="Events", ylabel="Power")
    """
    figure, (axes,) = panels(1)
    handles = {}
    for number, (label, arrays) in enumerate(lines.items()):
        x, y, *errors = (np.asarray(array, dtype=np.float64) for array in arrays)
        colour, line, _ = look(number)
        (handles[label],) = axes.plot(x, y, color=colour, linestyle=line, linewidth=1.6)
        for error in errors:
            axes.fill_between(x, y - error, y + error, color=colour, alpha=0.2, linewidth=0)
    for label, level in (levels or {}).items():
        axes.axhline(level, color="0.5", linewidth=0.7, zorder=0)
        axes.annotate(
            label, (0.97, level), (0, -2), xycoords=axes.get_yaxis_transform(),
            textcoords="offset points", ha="right", va="top", size=10, color="0.3",
            parse_math=False,
        )  # fmt: skip
    if log_x:
        axes.set_xscale("log")
    axes.margins(x=0)
    finish(axes, handles, xlabel=xlabel, ylabel=ylabel, title=title)
    return figure


@styled
def measurements(
    series: Mapping[str, Mapping[str, Measurement]],
    *,
    ylabel: str = "Value",
    xlabel: str = "",
    title: str = "",
) -> Figure:
    """Draw named quantities as points with errors, several series side by side.

    Parameters
    ----------
    series : mapping
        For each label, its `Measurement` of each quantity. In the quantities' names and the axis
        labels, ``$...$`` is mathematics.
    ylabel, xlabel, title : str

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from cascadespin.inference import Measurement
    >>> figure = measurements({"data": {"$D$": Measurement(-0.24, 0.02)}})
    """
    names = list(dict.fromkeys(name for values in series.values() for name in values))
    figure, (axes,) = panels(1, width=max(5.2, 1.2 + 0.55 * len(names)))
    handles = {}
    for number, (label, values) in enumerate(series.items()):
        colour, _, marker = look(number)
        shift = 0.6 * ((number + 0.5) / len(series) - 0.5)
        handles[label] = axes.errorbar(
            [names.index(name) + shift for name in values],
            [point.value for point in values.values()],
            [point.error for point in values.values()],
            color=colour, marker=marker, markersize=5, linestyle="none", elinewidth=1.1,
        )  # fmt: skip
    _zero_line(axes)
    axes.set_xticks(range(len(names)), [drawable(name) for name in names])
    axes.set_xticks([], minor=True)
    axes.set_xlim(-0.5, max(len(names), 1) - 0.5)
    finish(axes, handles, xlabel=xlabel, ylabel=ylabel, title=title)
    return figure
