"""Old import path; goes once inference has moved."""

from cascadespin.observables._catalogue import build
from cascadespin.observables._kinds.base import pair_of

__all__ = ["build", "pair_of"]
