"""Old import path; goes once inference has moved."""

from cascadespin.observables._catalogue import analysers

__all__ = ["analysers"]
