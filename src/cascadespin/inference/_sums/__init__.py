"""Sums over events that add from chunk to chunk."""
