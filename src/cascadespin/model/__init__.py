"""Spin hypotheses: their particles, their amplitudes and their rates. Nothing here is random."""
