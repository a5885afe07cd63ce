"""Figures and the HTML report. Everything here draws what it is given, and computes nothing."""

from cascadespin.plotting.diagram import decay_diagram
from cascadespin.plotting.figures import Panel, curves, histograms, measurements
from cascadespin.plotting.page import Plot, Section, Table, report
from cascadespin.plotting.style import escape, save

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
