"""Figures and the HTML report. Everything here draws what it is given, and computes nothing.

Each function returns a matplotlib figure, or draws on your own axes if given ``ax``. None needs a
display or changes ``rcParams``. Use `style` for an experiment's look, and `save` to write files.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cascadespin.plotting._diagram import decay_diagram
    from cascadespin.plotting._figures import curves, exclusions, measurements
    from cascadespin.plotting._histograms import Panel, data_against_prediction, histograms
    from cascadespin.plotting._page import Answer, Plot, Section, Table, report
    from cascadespin.plotting._style import save, style
    from cascadespin.plotting._text import escape

__all__ = [
    "Answer",
    "Panel",
    "Plot",
    "Section",
    "Table",
    "curves",
    "data_against_prediction",
    "decay_diagram",
    "escape",
    "exclusions",
    "histograms",
    "measurements",
    "report",
    "save",
    "style",
]


def __getattr__(name: str) -> Any:
    # matplotlib takes half a second to import, which a config or a batch worker need not pay.
    if name in __all__:
        for part in ("_page", "_text", "_style", "_histograms", "_figures", "_diagram"):
            if hasattr(module := importlib.import_module(f"{__name__}.{part}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
