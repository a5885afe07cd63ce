"""From lists of generated particles to objects and decay records."""
