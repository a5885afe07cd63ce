"""Invisible momenta and spins in cascade decays at hadron colliders."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from cascadespin._version import __version__ as __version__

if TYPE_CHECKING:
    from cascadespin.analysis import Config, Processor, load, run, summarise
    from cascadespin.combinatorics import assignments
    from cascadespin.detector import Detector
    from cascadespin.errors import CascadeSpinError, CascadeSpinWarning
    from cascadespin.inference import fit_masses
    from cascadespin.io import read
    from cascadespin.reconstruction import Status, reconstruct
    from cascadespin.topology import Topology


__all__ = [
    "CascadeSpinError",
    "CascadeSpinWarning",
    "Config",
    "Detector",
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
    "CascadeSpinError": "errors",
    "CascadeSpinWarning": "errors",
    "Config": "analysis",
    "Detector": "detector",
    "Processor": "analysis",
    "Status": "reconstruction",
    "Topology": "topology",
    "assignments": "combinatorics",
    "fit_masses": "inference",
    "load": "analysis",
    "read": "io",
    "reconstruct": "reconstruction",
    "run": "analysis",
    "summarise": "analysis",
}
_MODULES = (
    "analysis",
    "inference",
    "io",
    "observables",
    "plotting",
    "reconstruction",
    "simulation",
    "truth",
)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
