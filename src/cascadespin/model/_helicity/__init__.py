"""Rest frames, spin states and wave functions: the algebra under every amplitude."""
