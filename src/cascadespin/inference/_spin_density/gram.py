"""The sums of products of reconstructed and true moments, and what can be read from them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from cascadespin.events import Floats
from cascadespin.inference._spin_density.moments import Layout


class Gram:
    """Sums of ``w z F^T`` and of ``w^2 z z^T`` over events of weight ``w``.

    An event's ``z`` is ``(g, F)``. ``g`` holds the reconstructed moments in each cell, summed over
    the weighted solutions in that cell. ``F`` holds the true moments, the first of which is 1.

    Parameters
    ----------
    sums : array, shape (2, cells + 1, size of z, size of z)
        By the true cell. The last holds the events with no truth, for which F = (1, 0, ...).
        Without errors it is only the sums of ``w z``, shape (cells + 1, size of z).
    """

    def __init__(self, sums: Floats) -> None:
        self.sums, self.has_errors = sums, sums.ndim > 2
        self.cells = sums.shape[self.has_errors] - 1
        self.layout = Layout.of(self.cells, sums.shape[-1])
        #: Where F starts in z.
        self.split = self.cells * self.layout.width
        self.firsts = sums[0, :, :, self.split] if self.has_errors else sums

    def merged(self, groups: Floats) -> Gram:
        """The sums for coarser cells; `groups` (new, old) says which old ones make up each."""
        if len(groups) == self.cells:
            return self
        to_z = block_diag(np.kron(groups, np.eye(self.layout.width)), np.eye(self.layout.size))
        slots = block_diag(groups, 1)
        if not self.has_errors:
            return Gram(slots @ self.sums @ to_z.T)
        return Gram(to_z @ np.array([np.tensordot(slots, s, 1) for s in self.sums]) @ to_z.T)

    @property
    def total(self) -> float:
        """The sum of the weights of all events."""
        return float(self.firsts[:, self.split].sum())

    @property
    def seen(self) -> Floats:
        """The sums of the reconstructed moments, shape (cells, width)."""
        return np.reshape(self.firsts[:, : self.split].sum(axis=0), (self.cells, -1))

    @property
    def true(self) -> Floats:
        """The sums of the same moments of the truth, shape (cells, width)."""
        return self.firsts[:-1, self.split : self.split + self.layout.width]

    @property
    def seen_covariance(self) -> Floats:
        """The covariance of the flattened `seen`."""
        if not self.has_errors:
            return np.full((self.split, self.split), np.nan)
        return np.asarray(self.sums[1, :, : self.split, : self.split].sum(axis=0))

    @property
    def true_covariance(self) -> Floats:
        """The covariance of the flattened `true`."""
        if not self.has_errors:
            return self.seen_covariance
        unfolded = slice(self.split, self.split + self.layout.width)
        return np.asarray(block_diag(*self.sums[1, :-1, unfolded, unfolded]))
