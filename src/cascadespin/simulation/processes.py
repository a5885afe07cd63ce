"""The built-in processes, and the Standard Model particles from which to build others."""

from cascadespin.model.processes import (
    BOTTOM,
    LEFT,
    LEPTON,
    NEUTRINO,
    PHOTON,
    PROCESSES,
    RIGHT,
    TAU,
    TAU_NEUTRINO,
)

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
