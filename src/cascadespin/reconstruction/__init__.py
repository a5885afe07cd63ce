"""Invisible momenta from visible ones: exact roots, the chi2 fit, and weighted sampling."""

from cascadespin.reconstruction.interface import reconstruct
from cascadespin.reconstruction.options import Options, Status
from cascadespin.reconstruction.solve import exact_roots

__all__ = ["Options", "Status", "exact_roots", "reconstruct"]
