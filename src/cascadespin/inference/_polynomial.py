"""Polynomial fits of a distribution, in closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.moments import Measurement


@dataclass(frozen=True, eq=False)
class PolynomialFit:
    """A fit of ``sum(a_k x^k)``. Calling it with ``x`` gives the curve.

    Attributes
    ----------
    values, covariance : arrays, shapes (degree + 1,) and (degree + 1, degree + 1)
        The ``a_k``, in entries a bin of the mean width, from the constant up.
    chi2 : float
    degrees_of_freedom : int
    """

    values: Floats
    covariance: Floats
    chi2: float
    degrees_of_freedom: int

    def __call__(self, x: ArrayLike) -> Floats:
        """The fitted entries a bin at `x`."""
        return np.asarray(polyval(np.asarray(x, dtype=np.float64), self.values))

    @property
    def coefficients(self) -> tuple[Measurement, ...]:
        """The ``a_k`` with their errors."""
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return tuple(map(Measurement, self.values.tolist(), errors.tolist()))

    @property
    def p_value(self) -> float:
        """The probability of a larger chi2; NaN without a degree of freedom."""
        freedom = self.degrees_of_freedom
        return float(chdtrc(freedom, self.chi2)) if freedom else math.nan


def fit_polynomial(distribution: Distribution, degree: int) -> PolynomialFit:
    """Fit a polynomial to a histogram, allowing for the correlations between its bins.

    The method is generalised least squares: ``a = (X^T W X)^-1 X^T W y``. Here ``y`` holds the
    bin contents, and ``X`` the integral of each power over each bin. A normalised or subtracted
    histogram has a fixed sum, so its covariance ``V`` has no inverse. ``W`` is therefore the
    pseudoinverse of ``V + X X^T``, which keeps that sum exactly and otherwise gives the same fit
    (C. R. Rao, Unified theory of linear estimation, 1971). The errors come from the entries, so
    each bin should hold some tens of events.

    Parameters
    ----------
    distribution : Distribution
    degree : int
        1 for a line, 2 for a parabola.

    Raises
    ------
    InputError
        If a bin is empty, or there are fewer bins than coefficients.

    Examples
    --------
    >>> import hist
    >>> rising = Distribution.fill(hist.axis.Regular(3, 0, 3), [0.5, 1.5, 2.5], [10, 20, 30])
    >>> fit_polynomial(rising, 1).values.round(6).tolist()
    [5.0, 10.0]
    """
    edges, errors = np.asarray(distribution.axis.edges), distribution.errors
    if not 0 <= degree < len(errors) or not errors.all():
        raise InputError(
            f"A polynomial of degree {degree} cannot be fitted to {distribution.axis.name!r}, with "
            f"{np.count_nonzero(errors)} of {len(errors)} bins filled. It needs entries in every "
            "bin and more bins than its degree: change the bins, or give more events."
        )
    powers, reach = np.arange(1, degree + 2), abs(edges).max()
    integrals = np.diff((edges[:, None] / reach) ** powers / powers, axis=0)
    design = integrals * reach / np.diff(edges).mean() / errors[:, None]
    pulls = distribution.values / errors
    correlation = distribution.covariance / np.outer(errors, errors)
    span = np.linalg.qr(design).Q
    weight = np.linalg.pinv(correlation + span @ span.T, 1e-10, hermitian=True)
    estimator = np.linalg.solve(design.T @ weight @ design, design.T @ weight)
    residuals = pulls - design @ estimator @ pulls
    estimator /= (reach ** (powers - 1))[:, None]
    return PolynomialFit(
        estimator @ pulls,
        estimator @ correlation @ estimator.T,
        float(residuals @ weight @ residuals),
        len(errors) - degree - 1,
    )
