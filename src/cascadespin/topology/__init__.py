"""The description of a decay: its tree, its masses, its constraint count and its symmetries."""

from cascadespin.topology._entries import SOURCES, Mass, TopologyTable, TotalMomentum, Visible
from cascadespin.topology._topology import MAX_SYMMETRIES, Count, Topology

__all__ = [
    "MAX_SYMMETRIES",
    "SOURCES",
    "Count",
    "Mass",
    "Topology",
    "TopologyTable",
    "TotalMomentum",
    "Visible",
]
