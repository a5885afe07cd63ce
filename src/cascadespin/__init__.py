"""Invisible momenta and spins in cascade decays at hadron colliders."""
