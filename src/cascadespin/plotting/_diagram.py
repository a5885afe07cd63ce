"""The decay diagram of any topology."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cascadespin.plotting._frame import canvas
from cascadespin.plotting._style import blank, current, styled
from cascadespin.plotting._text import drawable
from cascadespin.topology import Topology

# Lengths in inches at a font size of 12 points.
_FORK = 0.35
_ROW = 1.35
_STUB = 0.75


class _Sketch:
    """Each chain runs to the right. Its other products branch off, away from the other chain."""

    def __init__(self, axes: Axes, topology: Topology, labels: Mapping[str, str]) -> None:
        self.axes = axes
        self.labels = labels
        self.topology = topology
        widest = max(map(len, topology.daughters.values()))
        self.step = max(0.75 + 0.2 * widest, 0.55 + 0.11 * max(map(len, topology.particles)))

    def line(self, name: str, xs: Sequence[float], ys: Sequence[float]) -> None:
        style: dict[str, Any] = {"color": "black", "linewidth": 1.7}
        if name in self.topology.invisible:
            style = {"color": "0.4", "linewidth": 1.2, "linestyle": (0, (3, 2))}
        elif name in self.topology.visible:
            style = {"color": "#1845fb", "linewidth": 0.9}
        self.axes.plot(xs, ys, **style)

    def text(self, text: str, x: float, y: float, **style: Any) -> None:
        style = {"ha": "center", "va": "center"} | style
        self.axes.text(x, y, drawable(self.labels.get(text, text)), **style)

    def vertex(self, x: float, y: float, size: float = 4) -> None:
        self.axes.plot(x, y, "o", color="black", markersize=size, zorder=3)

    def fork(self, names: Sequence[str], x: float, y: float) -> float:
        """Draw the first particle above `y` and the others below; return the highest row used."""
        top = self.branch(names[0], x, y, y + 0.45, 1)
        row = y - 0.45
        for name in names[1:]:
            row = self.branch(name, x, y, row, -1) - _ROW
        return top

    def branch(self, name: str, x: float, y: float, row: float, side: int) -> float:
        self.line(name, [x, x + _FORK], [y, row])
        return self.chain(name, x + _FORK, row, side)

    def stubs(self, names: Sequence[str], x: float, y: float, side: int) -> None:
        angles = np.linspace(65, 25, len(names)) if len(names) > 1 else [58] * len(names)
        for name, angle in zip(names, np.radians(angles), strict=True):
            dx, dy = _STUB * np.cos(angle), side * _STUB * np.sin(angle)
            self.line(name, [x, x + dx], [y, y + dy])
            self.text(name, x + dx + 0.03, y + dy + side * 0.08, ha="left")

    def chain(self, name: str, x: float, y: float, side: int, *, alone: bool = False) -> float:
        """Draw a particle and its decays from (x, y); return the outermost row used."""
        topology, end = self.topology, x + self.step
        self.line(name, [x, end], [y, y])
        self.text(name, (x + end) / 2, y - side * 0.16)
        if (mass := topology.mass(name)) and mass.value:
            self.text(
                f"{mass.value:g} GeV", end - 0.08, y + side * 0.11, ha="right", size="x-small"
            )
        if not (daughters := topology.daughters.get(name)):
            return y
        self.vertex(end, y)
        if alone and all(daughter in topology.daughters for daughter in daughters):
            return self.fork(daughters, end, y)
        main = max(daughters, key=lambda d: (bool(topology.invisible_below(d)), self.size(d)))
        rest = [daughter for daughter in daughters if daughter != main]
        self.stubs([d for d in rest if d not in topology.daughters], end, y, side)
        row = self.chain(main, end, y, side)
        for daughter in rest:
            if daughter in topology.daughters:
                row = self.branch(daughter, end, y, row + side * _ROW, side)
        return row

    def size(self, name: str) -> int:
        return len(self.topology.descendants(name))


@styled
def decay_diagram(
    topology: Topology, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw a decay tree: resonances bold, visible particles thin, invisible ones dashed.

    Parameters
    ----------
    topology : Topology
    labels : mapping, optional
        Text to show in place of a particle's own label, in which ``$...$`` is mathematics.
    ax : matplotlib.axes.Axes, optional
        Your own axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from cascadespin import Config
    >>> figure = decay_diagram(Config.load("ttbar").topology, labels={"top": "$t$"})
    """
    figure, axes = canvas(ax or blank(1, 1).add_axes((0, 0, 1, 1)))
    axes.set_axis_off()
    own = {name: topology.label(name) for name in topology.particles}
    sketch = _Sketch(axes, topology, {**own, **(labels or {})})
    if len(topology.roots) == 1:
        sketch.chain(topology.roots[0], 0, 0, 1, alone=True)
    else:
        sketch.vertex(0, 0, size=11)
        sketch.fork(topology.roots, 0, 0)
    box = axes.dataLim.padded(0.35)
    axes.set(xlim=box.intervalx, ylim=box.intervaly)
    if ax is None:
        figure.set_size_inches(*np.array(box.size) * current().font_size / 12)
    return figure
