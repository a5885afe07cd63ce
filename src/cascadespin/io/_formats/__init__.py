"""File formats: how each is recognised and cut into chunks."""
