"""What all figures share: fonts and ticks, one look for each sample, safe text, and saving."""

from __future__ import annotations

import functools
import io
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import matplotlib as mpl
import mplhep
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from cascadespin._files import atomic_file

P = ParamSpec("P")
R = TypeVar("R")

# mplhep's ATLAS style, at the size of one column of a journal.
_STYLE: dict[Any, Any] = mplhep.style.ATLAS | {
    "font.family": ["TeX Gyre Heros", "DejaVu Sans"],
    "font.size": 12,
    "axes.labelsize": 13,
    "axes.titlesize": 12,
    "axes.labelpad": 4,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.unicode_minus": True,
    "legend.fontsize": 11,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "savefig.bbox": None,
    "savefig.transparent": False,
    "text.parse_math": True,
    "text.usetex": False,
    **{f"{axis}tick.labelsize": 11 for axis in "xy"},
    **{f"{axis}tick.major.size": 7 for axis in "xy"},
    **{f"{axis}tick.minor.size": 3.5 for axis in "xy"},
    **{f"{axis}tick.major.pad": 5 for axis in "xy"},
}


class Look(NamedTuple):
    """How one series is drawn. The line and marker tell it apart where the colour is lost."""

    colour: str
    line: Any
    marker: str


_COLOURS = ("#1845fb", "#c91f16", "#578dff", "#f89c20", "#656364", "#964a8b", "#1a9e77")
_LINES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (8, 2)))
_MARKERS = "os^vDP"


def look(number: int) -> Look:
    """The look of the series of this number."""
    return Look(
        _COLOURS[number % len(_COLOURS)],
        _LINES[number % len(_LINES)],
        _MARKERS[number % len(_MARKERS)],
    )


def styled(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in our style, and leave the caller's settings as they were."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with mpl.rc_context(_STYLE):
            return function(*args, **kwargs)

    return wrapper


def escape(text: str) -> str:
    """Protect `text` for use in an axis label, where ``$`` would otherwise start mathematics."""
    return text.replace("$", r"\$")


def drawable(label: str) -> str:
    """Return `label`, escaped if its mathematics is invalid, so that a typo cannot stop a run."""
    parts = re.split(r"(?<!\\)\$", label)
    if len(parts) == 1:
        return label
    # Beside mathematics there is no fallback font, and ours lacks the scripts of a name like χ₂⁰.
    parts[::2] = ["".join(map(_script, text)) for text in parts[::2]]
    try:
        MathTextParser("path").parse("$".join(parts))
    except (ValueError, RecursionError):
        return escape(label.replace(r"\$", "$"))
    return "$".join(parts)


def _script(character: str) -> str:
    kind = unicodedata.decomposition(character).partition(" ")[0]
    sign = {"<sub>": "_", "<super>": "^"}.get(kind)
    return f"${sign}{{{unicodedata.normalize('NFKC', character)}}}$" if sign else character


class _Figure(Figure):
    """A figure that a notebook shows even if pyplot has not been imported."""

    @styled
    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def blank(width: float, height: float) -> Figure:
    """A figure of this size in inches that pyplot does not know, so it needs no display."""
    figure = _Figure(figsize=(width, height), dpi=150)
    FigureCanvasAgg(figure)
    return figure


def panels(count: int, width: float = 5.2) -> tuple[Figure, list[Axes]]:
    """A figure with a row of axes. Fixed margins spare a layout pass, which doubles the time."""
    figure = blank(width * count, 4.2)
    left, inner = 0.95 / width, 1 - 1.2 / width
    boxes = [((i + left) / count, 0.15, inner / count, 0.77) for i in range(count)]
    return figure, [figure.add_axes(box) for box in boxes]


def finish(
    axes: Axes, handles: Mapping[str, Any], *, xlabel: str, ylabel: str, title: str = ""
) -> None:
    """Label the axes, and put a legend of plain text in room made for it above the data."""
    axes.set_xlabel(drawable(xlabel))
    axes.set_ylabel(drawable(ylabel))
    axes.set_title(title, loc="left", y=1, parse_math=False)
    if not handles:
        return
    longest = max(map(len, handles))
    columns = 2 if len(handles) > 2 and longest <= 18 else 1
    # Labels are set afterwards, because a legend drops those that start with an underscore.
    legend = axes.legend(
        list(handles.values()),
        ["?"] * len(handles),
        loc="upper left",
        ncols=columns,
        frameon=False,
        handlelength=2.4,
        columnspacing=1,
        labelspacing=0.3,
        borderaxespad=0.6,
        borderpad=0.3,
    )
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(
            text=label if len(label) <= 45 else f"{label[:22]}…{label[-22:]}", parse_math=False
        )
    room = min(0.06 + 0.066 * -(-len(handles) // columns), 0.6)
    low, high = axes.get_ylim()
    axes.set_ylim(low, low + (high - low) / (1 - room))


@styled
def save(figure: Figure, stem: str | os.PathLike[str]) -> Path:
    """Write `figure` to `stem`.pdf and `stem`.png, and return the path of the PNG."""
    with atomic_file(f"{os.fspath(stem)}.pdf") as partial:
        # Without a date, a repeated run writes the same bytes.
        figure.savefig(partial, format="pdf", metadata={"CreationDate": None})
    png = Path(f"{os.fspath(stem)}.png")
    with atomic_file(png) as partial:
        figure.savefig(partial, format="png", dpi="figure", pil_kwargs={"compress_level": 3})
    return png
