"""Learning a detector from simulated events with a decay record."""
