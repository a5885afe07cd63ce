"""Histograms: overlaid, or as data against a stacked prediction."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from cascadespin.errors import InputError
from cascadespin.plotting._frame import canvas, finish, label_of, panels
from cascadespin.plotting._style import current, look, styled

if TYPE_CHECKING:
    from cascadespin.inference import Distribution

# The ten colours of M. Petroff, arXiv:2107.02270, which are made for filled areas.
_FILLS = mpl.color_sequences["petroff10"]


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
    data : collection of str
        The samples that are drawn as points without a line. The first of them is black.
    """

    distributions: Mapping[Any, Distribution]
    ylabel: str = "Entries"
    title: str = ""
    curves: Mapping[Any, tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)
    from_zero: bool = True
    data: Collection[str] = ("data", "Data")


def _panel(given: Mapping[Any, Any]) -> Panel:
    """A panel of distributions, any of which may be a plain ``hist.Hist``."""
    from cascadespin.inference import Distribution

    return Panel(
        {
            k: d if isinstance(d, Distribution) else Distribution.from_hist(d)
            for k, d in given.items()
        }
    )


def _names(key: str | tuple[str, str]) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) else key


def _outside(distributions: Mapping[Any, Distribution]) -> str:
    """A note on the entries outside the axis, as a share of the sample that has the most."""
    shares = [0.0]
    for key, distribution in distributions.items():
        sizes = abs(distribution.flow_values)
        if not (flow := sizes[0] + sizes[-1]):
            continue
        if not isinstance(key, str):  # a share of a difference would mean nothing
            return "Entries outside the axis not shown"
        shares.append(float(flow / sizes.sum()))
    if not (share := 100 * max(shares)):
        return ""
    number = "under 0.1" if share < 0.1 else f"{share:.1f}" if share < 10 else f"{share:.0f}"
    return f"Outside the axis: {'up to ' * (len(distributions) > 1 and share >= 0.1)}{number}%"


def _draw_panel(axes: Axes, panel: Panel, samples: Sequence[str]) -> None:
    """Draw one panel, with the look of each sample's place in `samples`."""
    first: dict[str, Line2D] = {}
    handles: dict[str, Line2D] = {}
    repeats: dict[str, int] = {}
    drawn = [_names(key)[0] for key in panel.distributions]
    data = [sample for sample in drawn if sample in panel.data]
    for position, (key, distribution) in enumerate(panel.distributions.items()):
        sample = drawn[position]
        # A sample that comes again, with another one subtracted, gets open markers.
        repeat = repeats[sample] = repeats.get(sample, -1) + 1
        colour, _, marker = look(samples.index(sample), sample)
        line = look(samples.index(sample) + 2 * repeat).line
        if data[:1] == [sample]:
            colour, marker = current().colours.get(sample, "black"), "o"
        edges = np.asarray(distribution.axis.edges)
        if key in panel.curves:
            axes.plot(*panel.curves[key], color=colour, linestyle=line)
        elif sample in data or not (data or isinstance(key, str)):  # steps would hide a difference
            line = "none"
        else:
            marker = "none" if data else marker
            heights = np.append(distribution.values, distribution.values[-1])
            axes.step(edges, heights, where="post", color=colour, linestyle=line)
        # Side by side within the bin, so that no error bar hides another.
        centred = key in panel.curves or data == [sample]
        shift = 0.5 + (0 if centred else 0.5 * ((position + 0.5) / len(drawn) - 0.5))
        points: dict[str, Any] = {"marker": marker, "mfc": "white" if repeat else colour}
        axes.errorbar(
            edges[:-1] + shift * np.diff(edges), distribution.values, distribution.errors,
            color=colour, linestyle="none", elinewidth=0.7 * mpl.rcParams["lines.linewidth"],
            zorder=3 if sample in data else 2, **points,
        )  # fmt: skip
        axes.set_xlim(edges[0], edges[-1])
        name = key if isinstance(key, str) else " \N{MINUS SIGN} ".join(map(label_of, key))
        handle = Line2D([], [], color=colour, linestyle=line, **points)
        (first if sample in data else handles)[name] = handle
    given = list(panel.distributions.values())
    is_difference = any(len(_names(key)) > 1 for key in panel.distributions)
    if is_difference or any((distribution.values < 0).any() for distribution in given):
        axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    elif panel.from_zero:
        axes.set_ylim(bottom=0)
    _few_ticks(axes)
    finish(
        axes, first | handles, xlabel=given[0].axis.label if given else "", ylabel=panel.ylabel,
        title=panel.title, note=_outside(panel.distributions), linear="y" * is_difference,
    )  # fmt: skip


def _few_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


@styled
def histograms(
    *given: Panel | Mapping[Any, Distribution],
    samples: Sequence[str] = (),
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Overlay distributions, in one panel or in several side by side.

    The sample ``data`` is drawn as black points. The share of entries outside the axis is stated.

    Parameters
    ----------
    *given : Panel, or a mapping of `Distribution` or ``hist.Hist``
        Such as before and after a subtraction, or truth and reconstruction.
    samples : sequence of str
        All sample names of an analysis, so that each keeps its look from figure to figure.
    ax : matplotlib.axes.Axes, or one for each panel, optional
        Your own axes to draw on, in your own style.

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
    shown = [panel if isinstance(panel, Panel) else _panel(panel) for panel in given]
    names = [_names(key)[0] for panel in shown for key in panel.distributions]
    # Data comes last, so that adding it changes the look of no other sample.
    order = sorted(dict.fromkeys([*samples, *names]), key=lambda n: any(n in p.data for p in shown))
    row = panels(len(shown))[1] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if len(row) != len(shown):
        raise InputError(f"{len(shown)} panels need as many axes, but ax has {len(row)}.")
    figure, _ = canvas(row[0])
    for axes, panel in zip(row, shown, strict=True):
        _draw_panel(axes, panel, order)
    return figure


@styled
def data_against_prediction(
    data: Distribution | None,
    prediction: Mapping[str, Distribution],
    *,
    band: Distribution | None = None,
    overlaid: Mapping[str, Distribution] | None = None,
    ylabel: str = "Events",
    title: str = "",
    data_name: str = "Data",
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw data as points over a stacked prediction with its error band, and their ratio below.

    It is drawn by ``mplhep.model`` and ``mplhep.comp.comparison``. Counts of whole events get
    Poisson intervals, and weighted entries the square root of their variance.

    Parameters
    ----------
    data : Distribution or None
        Without data, only the stack is drawn.
    prediction : mapping of Distribution
        The parts of the stack, from the bottom up, normalised to the data's luminosity.
    band : Distribution, optional
        The total prediction, with its statistical and systematic covariance. By default the band
        shows the statistical error of the sum.
    overlaid : mapping of Distribution, optional
        Signals, which are drawn as lines and are no part of the prediction.
    ylabel, title, data_name : str
    ax : matplotlib.axes.Axes, or a pair of them, optional
        Your own axes for the stack, and for the ratio if there are two.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import hist
    >>> from cascadespin.inference import Distribution
    >>> axis = hist.axis.Regular(2, 0, 200, label="Mass [GeV]")
    >>> data, z = Distribution.fill(axis, [80, 95, 130]), Distribution.fill(axis, [91, 110], 1.4)
    >>> stack, ratio = data_against_prediction(data, {"Drell-Yan": z}).axes
    """
    if not prediction:
        raise InputError("The prediction is empty. Give it at least one distribution.")
    figure, axes, ratio = _with_ratio(ax, wanted=data is not None)
    parts = list(prediction.values())
    total = band or sum(parts[1:], parts[0])
    # mplhep adds the parts' variances, so the first carries that of the total.
    stacked = [part.hist for part in parts]
    for number, part in enumerate(stacked):
        view: Any = part.view()
        view.variance = np.zeros(len(view)) if number else total.errors**2
    colours = [
        current().colours.get(name, _FILLS[n % len(_FILLS)]) for n, name in enumerate(prediction)
    ]
    mplhep.model(
        stacked_components=stacked, stacked_labels=["part"] * len(parts), stacked_colors=colours,
        stacked_kwargs={"linewidth": 0}, fig=figure, ax=axes, flow="none",
    )  # fmt: skip
    handles: dict[str, Any] = {}
    if data is not None:
        errors = "poisson" if np.allclose(data.errors**2, data.values) else "sqrt"
        handles[data_name] = Line2D([], [], color="black", marker="o", linestyle="none")
        points = {"histtype": "errorbar", "color": "black", "flow": "none"}
        mplhep.histplot(data.hist, ax=axes, w2method=errors, **points)
        if ratio is not None:
            _draw_ratio(ratio, data, total, errors)
        for line in (line for each in filter(None, (axes, ratio)) for line in each.lines):
            if line.get_marker() == ".":  # mplhep's sizes are for a large canvas
                line.set(marker="o", markersize=mpl.rcParams["lines.markersize"])
    for name, colour in reversed(list(zip(prediction, colours, strict=True))):
        handles[name] = Patch(facecolor=colour)
    hatched = Patch(facecolor="none", edgecolor="dimgrey", hatch="////", linewidth=0)
    handles["Stat. uncertainty" if band is None else "Uncertainty"] = hatched
    edges = np.asarray(total.axis.edges)
    for number, (name, signal) in enumerate((overlaid or {}).items()):
        colour = current().colours.get(name, _FILLS[(len(parts) + number + 1) % len(_FILLS)])
        dashes = look(number).line
        axes.stairs(signal.values, edges, color=colour, linestyle=dashes, linewidth=1.3, zorder=1.5)
        handles[name] = Line2D([], [], color=colour, linestyle=dashes)
    axes.autoscale(axis="y")
    axes.set_ylim(bottom=min(0, *total.values))
    for each in filter(None, (axes, ratio)):
        each.set_xlim(edges[0], edges[-1])
    _few_ticks(axes)
    note = _outside({"prediction": total} if data is None else {"data": data, "prediction": total})
    xlabel = total.axis.label
    finish(axes, handles, xlabel=xlabel, ylabel=ylabel, title=title, note=note, below=ratio)
    if ratio is not None:
        axes.set_xlabel("")
        axes.tick_params(axis="x", which="both", labelbottom=False)
        figure.align_ylabels([axes, ratio])
    return figure


def _with_ratio(
    ax: Axes | Sequence[Axes] | None, *, wanted: bool
) -> tuple[Figure, Axes, Axes | None]:
    if ax is not None:
        axes, *others = np.ravel(np.array(ax, dtype=object))
        return *canvas(axes), others[0] if others and wanted else None
    figure, axes = canvas(None, height=1.05 * current().width * wanted)
    if not wanted:
        return figure, axes, None
    x, y, width, height = axes.get_position().bounds
    axes.set_position((x, y + 0.27 * height, width, 0.73 * height))
    return figure, axes, figure.add_axes((x, y, width, 0.24 * height))


def _draw_ratio(ratio: Axes, data: Distribution, total: Distribution, errors: str) -> None:
    # A bin without a positive prediction has no ratio. mplhep would stop at a negative one.
    predicted = total.hist
    view: Any = predicted.view()
    view.value = view.value.clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mplhep.comp.comparison(
            data.hist, predicted, ratio, comparison="split_ratio", h1_w2method=errors,
            comparison_ylim=current().ratio_ylim, flow="none",
        )  # fmt: skip
    values = data.values / np.where(view.value > 0, view.value, np.nan)
    # An arrow at the edge stands for a point beyond it.
    low, high = ratio.get_ylim()
    for beyond, height, arrow in ((values > high, 0.9, "^"), (values < low, 0.1, "v")):
        x, y = np.asarray(total.axis.centers)[beyond], low + height * (high - low)
        ratio.plot(x, np.full(len(x), y), arrow, color="black", markerfacecolor="white", zorder=4)
    size = mpl.rcParams["xtick.labelsize"]
    ratio.set_ylabel("Data / pred.", loc="center", fontsize=size)
    _few_ticks(ratio)
    ratio.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2.5, 5, 10], prune="both"))
