"""Spin hypotheses on a decay tree, and their weights at true momenta. Nothing here is random."""

from cascadespin.model._declaration.table import HypothesisTable
from cascadespin.model._enumeration import allowed_hypotheses
from cascadespin.model._hypothesis import PHASE_SPACE, Hypothesis
from cascadespin.model._reweighting import Reweighted, WeightSums, reweight

__all__ = [
    "PHASE_SPACE",
    "Hypothesis",
    "HypothesisTable",
    "Reweighted",
    "WeightSums",
    "allowed_hypotheses",
    "reweight",
]
