"""Importance sampling of an exactly solvable tree: one draw, many, and the few that are kept."""
