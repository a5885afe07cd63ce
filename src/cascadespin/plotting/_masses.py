"""The figures of a mass fit."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cascadespin.events import Floats
from cascadespin.plotting._frame import canvas, finish
from cascadespin.plotting._style import blank, current, look, styled
from cascadespin.plotting._text import drawable

# The radii that hold 95% and 68% of a two-dimensional Gaussian, and their opacities.
_REGIONS = ((2.448, 0.25), (1.510, 0.55))


@styled
def mass_profile(
    name: str, masses: Floats, rise: Floats, value: float, error: float, ax: Axes | None = None
) -> Figure:
    """Draw a scan of -2 ln L over `masses` in GeV, beside the parabola of the fit's error."""
    figure, axes = canvas(ax)
    x = np.linspace(masses.min(), masses.max(), 101)
    (parabola,) = axes.plot(x, ((x - value) / error) ** 2, color=look(0).colour)
    (scan,) = axes.plot(masses, rise, "o", color="black")
    axes.axvspan(value - error, value + error, color=look(0).colour, alpha=0.1, linewidth=0)
    handles = {"Scan": scan, "From the covariance": parabola}
    finish(axes, handles, xlabel=_label(name), ylabel=r"$-2\,\Delta\ln L$")
    return figure


@styled
def mass_ellipses(masses: Mapping[str, float], covariance: Floats) -> Figure:
    """Draw the 68% and 95% regions of each pair of `masses`, from their covariance in GeV^2."""
    names, values = list(masses), np.array(list(masses.values()))
    side = len(names) - 1
    size, em = max(current().width, 0.7 + 1.25 * side), current().font_size / 72
    figure = blank(size, size)
    edges = {"left": 5 * em / size, "bottom": 3.7 * em / size, "right": 0.97, "top": 0.97}
    grid = figure.add_gridspec(side, side, wspace=0.06, hspace=0.06, **edges)
    angle = np.linspace(0, 2 * np.pi, 101)
    for i, j in itertools.combinations(range(len(names)), 2):
        axes = figure.add_subplot(grid[j - 1, i])
        circle = np.linalg.cholesky(covariance[np.ix_([i, j], [i, j])]) @ [
            np.cos(angle),
            np.sin(angle),
        ]
        for radius, alpha in _REGIONS:
            x, y = values[[i, j], None] + radius * circle
            axes.fill(x, y, color=look(0).colour, alpha=alpha, linewidth=0)
        axes.plot(values[i], values[j], "+", color="black")
        axes.set(xlabel=_label(names[i]), ylabel=_label(names[j]))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, prune="both"))
        axes.label_outer()
    return figure


def _label(name: str) -> str:
    return drawable(f"$m$({name}) [GeV]")
