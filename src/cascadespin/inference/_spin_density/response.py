"""The linear response of reconstructed angular moments to the true ones, and its inverse."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from cascadespin.errors import CascadeSpinWarning
from cascadespin.events import Floats
from cascadespin.inference._spin_density.matrix import LOW, events_in_groups

#: The products of harmonics that reach degree 2. Their true means are zero for two spins of 1/2.
HIGH = 65

#: Simulated events that each cell needs, before the cuts and after reconstruction.
MIN_SIMULATED = 500
MIN_RECONSTRUCTED = 200
_AMPLE = 5000


class Gram:
    """Sums of w z z^T and of w^2 z z^T over events of weight w.

    An event's z is (g, F). g holds `width` moments for each cell, summed over the weighted
    solutions in that cell. F holds the same moments of the truth, the first of which is 1, and then
    the `HIGH` ones.

    Parameters
    ----------
    sums : array, shape (2, cells + 1, size of z, size of z)
        By the true cell. The last holds the events with no truth, for which F = (1, 0, ...).
    """

    def __init__(self, sums: Floats) -> None:
        self.linear, self.squared = sums
        self.cells = sums.shape[1] - 1
        self.width = (sums.shape[2] - HIGH) // (self.cells + 1)
        self.split = self.cells * self.width

    def merged(self, groups: Floats) -> Gram:
        """The sums for coarser cells; `groups` (new, old) says which old ones make up each."""
        to_z = block_diag(np.kron(groups, np.eye(self.width)), np.eye(self.width + HIGH))
        slots = block_diag(groups, 1)
        by_slot = [np.tensordot(slots, sums, 1) for sums in (self.linear, self.squared)]
        return Gram(to_z @ np.array(by_slot) @ to_z.T)

    def reconstructed(self) -> tuple[Floats, Floats]:
        """The sums of g, shape (cells, width), and their covariance."""
        at = self.split
        sums = self.linear[:, :at, at].sum(axis=0)
        return sums.reshape(self.cells, -1), self.squared[:, :at, :at].sum(axis=0)

    def true(self) -> tuple[Floats, Floats]:
        """The same for the truth."""
        low = slice(self.split, self.split + self.width)
        return self.linear[:-1, low, self.split], block_diag(*self.squared[:-1, low, low])

    def shortfall(self) -> str:
        """Why these events are too few to give a response; empty if they are not."""
        at, each = self.split, np.eye(self.cells)
        signal = self.linear[:-1, :at, at].sum(axis=0).reshape(self.cells, -1)
        simulated = events_in_groups(each, *self.true()).min()
        seen = events_in_groups(each, signal, self.squared[:-1, :at, :at].sum(axis=0)).min()
        if simulated < MIN_SIMULATED or seen < MIN_RECONSTRUCTED:
            return (
                f"a bin needs {MIN_SIMULATED} events with a matching decay record and "
                f"{MIN_RECONSTRUCTED} reconstructed ones, but has {simulated:.0f} and {seen:.0f}"
            )
        # The inverse of a noisy response blows up. With ample events, what is lost is resolution.
        if seen < _AMPLE and self._noise() > 2 * self.merged(np.ones((1, self.cells)))._noise():
            return "the noise of its response would more than double the inclusive variances"
        return ""

    def _noise(self) -> float:
        """The summed variances that the response brings to its own events' inclusive moments."""
        seen, covariance = self.reconstructed()
        _, noise = self.unfold(seen, np.zeros_like(covariance))
        inclusive = noise.reshape(2 * seen.shape).sum(axis=(0, 2))
        return float(np.diag(inclusive)[1:LOW].sum())

    def check_spins(self) -> None:
        """Warn if the truth has the moments of degree 2 that `unfold` takes to be zero."""
        sums = self.linear[:, -HIGH:, self.split].sum(axis=0)
        chi2 = sums @ np.linalg.solve(self.squared[:, -HIGH:, -HIGH:].sum(axis=0), sums)
        if chdtrc(HIGH, chi2) < 1e-5:
            warnings.warn(
                "The simulation's true angles have moments that two spins of 1/2 cannot have "
                f"(chi2 = {chi2:.0f} for {HIGH}), as after generator cuts or a skim. "
                "The correction may be biased.",
                CascadeSpinWarning,
                stacklevel=3,
            )

    def unfold(self, seen: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The true sums behind the reconstructed ones of other events, and their covariance.

        In each true cell, a linear regression of the reconstructed moments g on the true ones F
        gives the response K = sum(g F^T) sum(F F^T)^-1. Any sample then has sum(g) = K sum(F),
        which is solved for sum(F). The `HIGH` sums are zero for two spins of 1/2, so there are as
        many unknowns as equations. This is the same as reweighting the simulation linearly in F
        until it has the data's moments (calibration: Deville and Särndal, JASA 87 (1992) 376).
        """
        at, width, linear, squared = self.split, self.width, self.linear, self.squared
        inverses = np.linalg.inv(linear[:-1, at:, at:])
        slopes = linear[:-1, :at, at:] @ inverses
        response = np.hstack(list(slopes[:, :, :width]))
        signal = linear[:-1, at, at].sum()
        response[:, ::width] += linear[-1, :at, at, None] / signal
        inverse = np.linalg.inv(response)
        true = (inverse @ seen.ravel()).reshape(seen.shape)

        # The simulation's error: its residuals g - K F, weighted as it takes to look like the data.
        covariance = covariance + (true[:, 0].sum() / signal) ** 2 * squared[-1, :at, :at]
        for cell, slope in enumerate(slopes):
            square, reweight = squared[cell], inverses[cell][:, :width] @ true[cell]
            scale = reweight @ square[at:, at:] @ reweight / square[at, at]
            # Each fitted slope takes up some of the residuals' scatter.
            scale /= 1 - (width + HIGH) * square[at, at] / linear[cell, at, at] ** 2
            residual = np.hstack([np.eye(at), -slope])
            covariance += scale * residual @ square @ residual.T
        return true, inverse @ covariance @ inverse.T
