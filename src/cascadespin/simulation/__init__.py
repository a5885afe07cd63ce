"""A leading-order generator of spin-correlated cascade decays, and phase-space samples."""

from cascadespin.model._particles import Particle
from cascadespin.model._process.process import Decay, Process
from cascadespin.model.processes import PROCESSES
from cascadespin.simulation._generate import generate
from cascadespin.simulation._generator import Generator
from cascadespin.simulation._phase_space import redecay

__all__ = ["PROCESSES", "Decay", "Generator", "Particle", "Process", "generate", "redecay"]
