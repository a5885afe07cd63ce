"""The likelihood-ratio test between spin hypotheses, and the scan over many of them.

The steps, in order: `features` expands the observables in polynomials, `discriminant` learns a
score from them, and `comparison` holds the data's mean score against the templates'. `counting` or
`histfactory` gives the likelihood of the score's bins, `goodness` checks the fit, and `separation`
finds the events needed. `likelihood_ratio` and `scan` are the two public tests.
"""
