"""The closure plots of a learnt detector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import mplhep
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cascadespin.events import Floats
from cascadespin.plotting._frame import finish, panels
from cascadespin.plotting._style import look, styled


@styled
def closure_plots(histograms: Mapping[str, Sequence[Floats]]) -> Figure:
    """Draw a panel for each quantity, from its edges, simulated counts and learnt counts."""
    figure, grid = panels(len(histograms))
    for axes, (name, (edges, simulated, learnt)) in zip(grid, histograms.items(), strict=True):
        line = axes.stairs(learnt, edges, color=look(0).colour, linewidth=1.2)
        (points,) = mplhep.histplot(
            simulated,
            edges,
            yerr=np.sqrt(simulated),
            histtype="errorbar",
            color="black",
            ax=axes,
            markersize=5,
        )
        axes.set(xlim=edges[[0, -1]], ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        handles = {"Held-out simulation": points.errorbar, "Learnt detector": line}
        label = name.replace("pT", r"$p_\mathrm{T}$").replace("HT", r"$H_\mathrm{T}$")
        label = label.replace("|eta|", r"$|\eta|$")
        finish(axes, handles, xlabel=label, ylabel="Events (last bin with overflow)")
    return figure
