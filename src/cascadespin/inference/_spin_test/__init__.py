"""The likelihood-ratio test between spin hypotheses.

The steps, in order: `features` expands the observables in polynomials, `discriminant` learns a
score from them and bins it, and `counting` or `histfactory` gives the likelihood of the bins.
`goodness` checks the fit, and `separation` finds the events needed. `likelihood_ratio` joins them.
"""
