"""Writers of particle records."""
