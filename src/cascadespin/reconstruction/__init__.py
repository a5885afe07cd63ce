"""Invisible momenta from visible ones: exact roots, the chi2 fit, and weighted sampling."""

from cascadespin.reconstruction._interface import reconstruct
from cascadespin.reconstruction._methods.solve import exact_roots
from cascadespin.reconstruction._options import Options
from cascadespin.reconstruction._settings import Status

__all__ = ["Options", "Status", "exact_roots", "reconstruct"]
