"""The vertices of `cascadespin.model.vertices`, for declaring a `Decay`."""

from cascadespin.model.vertices import SPINS, Vertex, bosonic, dipole, dual, gauge, yukawa

__all__ = ["SPINS", "Vertex", "bosonic", "dipole", "dual", "gauge", "yukawa"]
