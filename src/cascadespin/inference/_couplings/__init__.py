"""Fits of couplings to the means of optimal observables."""
