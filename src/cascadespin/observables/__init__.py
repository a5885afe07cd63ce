"""Angles and masses: as functions of momenta, and as the catalogue of a decay tree."""

from cascadespin.observables.angles import (
    helicity_angle,
    opening_angle,
    plane_angle,
    production_angle,
    spin_cosines,
    triple_product,
)
from cascadespin.observables.defaults import catalogue
from cascadespin.observables.evaluation import Observable, evaluate
from cascadespin.observables.spec import ObservableSpec

__all__ = [
    "Observable",
    "ObservableSpec",
    "catalogue",
    "evaluate",
    "helicity_angle",
    "opening_angle",
    "plane_angle",
    "production_angle",
    "spin_cosines",
    "triple_product",
]
