"""Importance sampling: one draw, many, and the few that are kept."""
