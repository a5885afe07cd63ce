"""The likelihood-ratio test between spin hypotheses, and the scan over many of them.

The steps, in order: `features` expands the observables in polynomials, `discriminant` learns a
score from them, and `comparison` holds the data's mean score against the templates'. That gives
every p-value, with `goodness` to check the fit and `separation` to find the events needed. `scan`
shows this for many hypotheses. `likelihood_ratio` adds the likelihood of the score's bins for a
few, from `binning` or `histfactory`.
"""
