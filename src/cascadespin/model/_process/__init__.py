"""A process as the generator takes it: its decays, its settings and its description."""
