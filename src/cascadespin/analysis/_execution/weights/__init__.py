"""Event weights, their normalisation, and the systematic variations of weights and momenta."""
