"""What all figures share: the style, one look for each series, and saving."""

from __future__ import annotations

import functools
import io
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import matplotlib as mpl
import mplhep
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from cascadespin._files import atomic_file
from cascadespin._outputs import MARK
from cascadespin._tables import validate
from cascadespin.plotting._fonts import FALLBACK, embeddable
from cascadespin.plotting._options import COLOURS, Style

P = ParamSpec("P")
R = TypeVar("R")

_LINES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (8, 2)))
_MARKERS = "os^vDP"
# Without a date, a repeated run writes the same bytes. The mark tells our files from the user's.
_SAVING: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"Creator": MARK["figure"], "CreationDate": None}},
    "png": {"metadata": {"Software": MARK["figure"]}, "pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Creator": MARK["figure"], "Date": None}},
}
# The groups of settings in which the caller's own choices must not show through a style.
_RESET = ("axes.", "font.", "legend.", "lines.", "text.", "xtick.", "ytick.", "figure.constrained")
_active: ContextVar[Style | None] = ContextVar("style", default=None)


@contextmanager
def style(name: str = "default", **options: Any) -> Iterator[None]:
    """Give the figures made inside a ``with`` block an experiment's look, at a journal's size.

    Figures that you make yourself inside the block get the same fonts and sizes.

    Parameters
    ----------
    name : "default", "CMS", "ATLAS", "ALICE", "LHCb", "DUNE" or "ROOT"
        One of mplhep's styles. An experiment's style adds its label.
    **options
        ``width`` and ``height`` in inches, and ``font_size`` in points. For the experiment's label,
        ``experiment``, ``status``, ``simulation``, ``luminosity`` in 1/fb, ``energy`` in TeV and
        ``year``. For the axes, ``title``, ``xlabel``, ``ylabel``, ``xlim``, ``ylim``,
        ``ratio_ylim``, ``log_x`` and ``log_y``. The place of the ``legend``, and the ``labels`` and
        ``colours`` of series by their names.

    Examples
    --------
    >>> from cascadespin.plotting import curves
    >>> with style("CMS", status="Preliminary", luminosity=138, energy=13):
    ...     figure = curves({"test": ([1, 2], [3, 4])}, xlabel="x", ylabel="y")
    >>> float(figure.get_figwidth())
    3.4
    """
    with using(validate(Style, {"style": name, **options}, "style")):
        yield


@contextmanager
def using(chosen: Style, *, restyle: bool = True) -> Iterator[None]:
    """Draw in the style `chosen`. Without `restyle`, the caller's fonts and sizes are kept."""
    size: dict[Any, Any] = {"figure.figsize": (chosen.width, chosen.height or 0.82 * chosen.width)}
    token = _active.set(chosen)
    try:
        with mpl.rc_context(_settings(chosen.style, chosen.font_size) | size if restyle else {}):
            yield
    finally:
        _active.reset(token)


def current() -> Style:
    """The style in use."""
    return _active.get() or Style()


@functools.cache
def _settings(name: str, size: float) -> dict[Any, Any]:
    """One of mplhep's styles. They are made for large canvases, so all lengths are replaced."""
    sheet = getattr(mplhep.style, {"default": "ATLAS", "LHCb": "LHCb2"}.get(name, name))
    font = "TeX Gyre Termes" if name == "LHCb" else "TeX Gyre Heros"
    faces = dict.fromkeys(("rm", "sf", "tt", "cal"), "")
    faces |= {"it": ":italic", "bf": ":bold", "bfit": ":italic:bold"}
    ticks = {
        "labelsize": 0.92 * size, "major.size": 0.58 * size, "minor.size": 0.29 * size,
        "major.width": 0.07 * size, "minor.width": 0.05 * size, "major.pad": 0.4 * size,
    }  # fmt: skip
    settings = {
        **{k: v for k, v in mpl.rcParamsDefault.items() if k.startswith(_RESET)},
        **sheet,
        **({"axes.prop_cycle": cycler(color=COLOURS)} if name == "default" else {}),
        **{f"mathtext.{key}": font + face for key, face in faces.items()},
        **{f"{axis}tick.{key}": value for axis in "xy" for key, value in ticks.items()},
        "mathtext.default": "regular" if name == "CMS" else mpl.rcParamsDefault["mathtext.default"],
        "mathtext.fontset": "custom",
        "mathtext.fallback": "stix" if name == "LHCb" else "stixsans",
        "font.family": [font, FALLBACK],
        "font.size": size,
        "axes.autolimit_mode": "data",
        "axes.formatter.limits": (-4, 5),
        "axes.formatter.use_mathtext": False,
        "axes.formatter.useoffset": False,
        "axes.labelpad": 0.35 * size,
        "axes.labelsize": 1.08 * size,
        "axes.linewidth": 0.085 * size,
        "axes.titlepad": 0.45 * size,
        "axes.titlesize": size,
        "axes.unicode_minus": True,
        "errorbar.capsize": 0,
        "figure.autolayout": False,
        "figure.dpi": 100,
        "hatch.linewidth": 0.05 * size,
        "legend.fontsize": 0.89 * size,
        "legend.title_fontsize": 0.89 * size,
        "lines.linewidth": 0.11 * size,
        "lines.markeredgewidth": 0.07 * size,
        "lines.markersize": 0.33 * size,
        "patch.linewidth": 0.08 * size,
        "savefig.bbox": None,
        "savefig.transparent": False,
        "svg.hashsalt": "cascadespin",
    }
    return settings | embeddable(settings)


def styled(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in the default style, unless a style is in use or it is given axes."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if _active.get() is not None or kwargs.get("ax") is not None:
            return function(*args, **kwargs)
        with using(Style()):
            return function(*args, **kwargs)

    return wrapper


class Look(NamedTuple):
    """How one series is drawn. The line and marker tell it apart where the colour is lost."""

    colour: str
    line: Any
    marker: str


def look(number: int, name: str = "") -> Look:
    """The look of the series of this number, in the colour that the style gives its `name`."""
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", COLOURS)
    return Look(
        current().colours.get(name, colours[number % len(colours)]),
        _LINES[number % len(_LINES)],
        _MARKERS[number % len(_MARKERS)],
    )


class StyledFigure(Figure):
    """A figure that is saved in the style that it was made in, and that a notebook can show."""

    look = Style()

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with using(self.look):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=0.65 * self.dpi)
        return image.getvalue()


def blank(width: float, height: float) -> Figure:
    """A figure of this size in inches that pyplot does not know, so it needs no display."""
    figure = StyledFigure(figsize=(width, height), dpi=240 if width < 8 else 160)
    figure.look = current()
    FigureCanvasAgg(figure)
    return figure


def save(
    figure: Figure, stem: str | os.PathLike[str], formats: Sequence[str] = ("pdf", "png")
) -> Path:
    """Write a figure, yours or ours, with its fonts embedded as journals ask: none is of Type 3.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
    stem : path
        The name of the files, without their ending.
    formats : sequence of "pdf", "png" or "svg"

    Returns
    -------
    pathlib.Path
        The last file written, which is the PNG by default.
    """
    paths = [Path(f"{os.fspath(stem)}.{ending}") for ending in formats]
    with mpl.rc_context({} if isinstance(figure, StyledFigure) else embeddable(mpl.rcParams)):
        for ending, path in zip(formats, paths, strict=True):
            # Drawn in memory, since matplotlib hides a full disk behind errors of its own.
            drawn = io.BytesIO()
            figure.savefig(drawn, format=ending, dpi="figure", **_SAVING.get(ending, {}))
            with atomic_file(path) as partial:
                partial.write_bytes(drawn.getvalue())
    return paths[-1]
