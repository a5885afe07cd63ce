"""What weighs a solution, none of which assumes a spin: priors, Jacobians and phase space."""
