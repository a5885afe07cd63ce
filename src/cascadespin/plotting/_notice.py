"""The notice on a figure whose conclusion has failed a check."""

from __future__ import annotations

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLE: dict[str, Any] = {"color": "#b3261e", "va": "top", "parse_math": False, "linespacing": 1.25}


def add_notice(figure: Figure, text: str, axes: Axes | None = None) -> None:
    """Write `text` into a band that is added above the figure, or else onto the caller's `axes`."""
    width, height = figure.get_size_inches()
    room = width * (axes.get_position().width if axes else 1)
    size = min(9, 2.2 * room)  # points
    lines = textwrap.wrap(text, max(20, int(72 * (room - 0.25) / (0.53 * size))))
    if axes:
        box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0}
        style: dict[str, Any] = _STYLE | {"size": size, "bbox": box, "zorder": 10}
        axes.text(0.02, 0.98, "\n".join(lines), transform=axes.transAxes, **style)
        return
    taller = height + 1.3 * size * len(lines) / 72 + 0.15
    for each in figure.axes:
        left, bottom, across, up = each.get_position().bounds
        each.set_position((left, bottom * height / taller, across, up * height / taller))
    figure.set_size_inches(width, taller)
    figure.text(0.12 / width, 1 - 0.1 / taller, "\n".join(lines), size=size, **_STYLE)
