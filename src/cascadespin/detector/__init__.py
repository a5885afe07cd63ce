"""Detectors: the acceptance, and how true particles become measured objects."""

from cascadespin.detector._detector import Detector
from cascadespin.detector._gaussian import Resolution, Subdetector

__all__ = ["Detector", "Resolution", "Subdetector"]
