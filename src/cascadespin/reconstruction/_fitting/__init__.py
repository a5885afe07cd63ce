"""Minimising the chi2, and integrating around its minima."""
