"""How a pair or a resonance is made: the parton densities, channels and amplitudes."""
