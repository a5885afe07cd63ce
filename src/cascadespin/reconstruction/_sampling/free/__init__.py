"""Sampling of a tree that has fewer constraints than unknowns.

The posterior of an assignment is the prior times the detector's likelihood, on the surface where
all constraints hold. It is sampled by importance, and no step knows any particular tree:

- `plan` puts the invisible particles in an order in which each can be placed given the others.
- `surfaces` draws one momentum on its mass shell, under up to three further constraints.
- `point` builds a whole draw from these, and `prior` weighs it.
- `sampler` repeats that until an event has enough effective draws, and `vegas` aims them.
- `shares` says how much of each spread is the prior's.
"""

from cascadespin.reconstruction._sampling.free.plan import check_priors, plan_for
from cascadespin.reconstruction._sampling.free.prior import facts
from cascadespin.reconstruction._sampling.free.sampler import draws

__all__ = ["check_priors", "draws", "facts", "plan_for"]
