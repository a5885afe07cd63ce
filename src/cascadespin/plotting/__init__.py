"""Figures and the HTML report. Everything here draws what it is given, and computes nothing."""

from cascadespin.plotting._diagram import decay_diagram
from cascadespin.plotting._figures import Panel, curves, histograms, measurements
from cascadespin.plotting._page import Plot, Section, Table, report
from cascadespin.plotting._style import escape, save

__all__ = [
    "Panel",
    "Plot",
    "Section",
    "Table",
    "curves",
    "decay_diagram",
    "escape",
    "histograms",
    "measurements",
    "report",
    "save",
]
