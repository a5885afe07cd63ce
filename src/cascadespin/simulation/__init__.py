"""A leading-order generator of spin-correlated cascade decays, and phase-space samples."""

from cascadespin.simulation.generator import Generator, generate
from cascadespin.simulation.model import Decay, Particle, Process
from cascadespin.simulation.phase_space import redecay
from cascadespin.simulation.processes import PROCESSES

__all__ = ["PROCESSES", "Decay", "Generator", "Particle", "Process", "generate", "redecay"]
