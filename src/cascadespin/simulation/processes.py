"""The built-in processes, and the Standard Model particles from which to build others."""

from cascadespin.model._particles import (
    BOTTOM,
    LEFT,
    LEPTON,
    NEUTRINO,
    PHOTON,
    RIGHT,
    TAU,
    TAU_NEUTRINO,
)
from cascadespin.model.processes import PROCESSES

__all__ = [
    "BOTTOM",
    "LEFT",
    "LEPTON",
    "NEUTRINO",
    "PHOTON",
    "PROCESSES",
    "RIGHT",
    "TAU",
    "TAU_NEUTRINO",
]
