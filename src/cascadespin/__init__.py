"""Invisible momenta and spins in cascade decays at hadron colliders."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from cascadespin._version import __version__ as __version__

if TYPE_CHECKING:
    from cascadespin.analysis import Config, Processor, load, reconstruct, run, summarise
    from cascadespin.combinatorics import assignments
    from cascadespin.detector import Detector
    from cascadespin.errors import CascadeSpinError, CascadeSpinWarning
    from cascadespin.inference import fit_masses
    from cascadespin.io import read
    from cascadespin.model import Hypothesis
    from cascadespin.reconstruction import Status
    from cascadespin.topology import Topology


__all__ = [
    "CascadeSpinError",
    "CascadeSpinWarning",
    "Config",
    "Detector",
    "Hypothesis",
    "Processor",
    "Status",
    "Topology",
    "assignments",
    "fit_masses",
    "load",
    "read",
    "reconstruct",
    "run",
    "summarise",
]

# Names are imported on first use, so that the command line starts at once.
_HOMES = {
    "analysis": ("Config", "Processor", "load", "reconstruct", "run", "summarise"),
    "combinatorics": ("assignments",),
    "detector": ("Detector",),
    "errors": ("CascadeSpinError", "CascadeSpinWarning"),
    "inference": ("fit_masses",),
    "io": ("read",),
    "model": ("Hypothesis",),
    "reconstruction": ("Status",),
    "topology": ("Topology",),
}
_MODULES = (*_HOMES, "observables", "plotting", "simulation", "truth")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(__getattr__(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
