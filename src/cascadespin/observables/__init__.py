"""Angles and masses: as functions of momenta, and as the catalogue of a decay tree."""

from cascadespin.observables._angles import (
    helicity_angle,
    opening_angle,
    plane_angle,
    production_angle,
    spin_cosines,
    triple_product,
)
from cascadespin.observables._catalogue import catalogue
from cascadespin.observables._evaluation import Observable, evaluate
from cascadespin.observables._spec import ObservableSpec
from cascadespin.observables._transverse import maos_momenta

__all__ = [
    "Observable",
    "ObservableSpec",
    "catalogue",
    "evaluate",
    "helicity_angle",
    "maos_momenta",
    "opening_angle",
    "plane_angle",
    "production_angle",
    "spin_cosines",
    "triple_product",
]
