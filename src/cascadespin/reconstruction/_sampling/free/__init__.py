"""Sampling of a tree that has fewer constraints than unknowns.

The posterior of an assignment is the prior times the detector's likelihood, on the surface where
all constraints hold. It is sampled by importance, and no step knows any particular tree:

- `plan` puts the invisible particles in an order in which each can be placed given the others.
- `_mathematics.surfaces` draws one momentum on its shell, under up to three more constraints.
- `point` builds a whole draw from these, and `prior` weighs it.
"""
