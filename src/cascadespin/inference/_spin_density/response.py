"""The response of the reconstructed angular moments to the true ones, and its inverse."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Floats
from cascadespin.inference._spin_density.gram import Gram
from cascadespin.inference._spin_density.matrix import events_in_groups
from cascadespin.inference._spin_density.moments import SPIN

#: Simulated events that each cell needs, before the cuts and after reconstruction.
MIN_SIMULATED = 500
MIN_RECONSTRUCTED = 200
_ENOUGH_TO_SPLIT = 2000
_AMPLE = 5000
# By how much the mass bins, and then their split in the production angle, may multiply the
# variances of the inclusive result. The split costs more where the angle is poorly resolved.
_COST_OF_BINS = 3
_COST_OF_SPLIT = 1.6
# The response depends only weakly on the decay moments, so each pass gains over a digit.
_PASSES = 4


class Response:
    """How a simulation turns true moments into reconstructed ones.

    In each true cell, a linear regression of the reconstructed moments ``g`` on the true ones ``F``
    gives ``K = sum(g F^T) sum(F F^T)^-1``. Any sample then has ``sum(g) = K sum(F)``. Solving
    that is the same as reweighting the simulation, linearly in ``F``, until it has the data's
    reconstructed moments (calibration: Deville and Särndal, JASA 87 (1992) 376).

    There are more true moments than reconstructed ones. The further ones follow from the unfolded
    ones (see `_completed`), and are never taken from the simulation.

    Parameters
    ----------
    simulation : Gram
    split : sequence of bool, optional
        For each mass bin, whether its central and forward cells stay apart. By default, all cells
        of all bins are merged into one.
    """

    def __init__(self, simulation: Gram, split: Sequence[bool] = ()) -> None:
        blocks = [np.eye(2) if apart else np.ones((1, 2)) for apart in split]
        #: Which of the simulation's cells make up each cell here, shape (cells, finest cells).
        self.groups: Floats = block_diag(*blocks or [np.ones(simulation.cells)])
        self.gram = gram = simulation.merged(self.groups)
        layout, at = gram.layout, gram.split
        # These sum the cells of each mass bin, and give its forward cell less its central one.
        self._bins = block_diag(*(np.ones(len(block)) for block in blocks or [np.eye(1)]))
        self._across = block_diag(*([[-1, 1]] * 2 if apart else 0 for apart in split or [False]))

        used = np.ones((gram.cells, layout.size), bool)
        if layout.slopes:  # a slope needs two cells; without one, the simulation's own stays
            used[:, layout.slope(0)] = len(split) > 1
            used[:, layout.slope(1)] = self._across.any(axis=1, keepdims=True)
        self._regressors = used.sum(axis=1)
        self._squares = gram.sums[0, :-1, at:, at:]
        masked = self._squares * used[:, :, None] * used[:, None, :]
        self._inverses = np.array([_inverse(squares) for squares in masked])
        self._slopes = gram.sums[0, :-1, :at, at:] @ self._inverses

    @classmethod
    def finest(cls, simulation: Gram) -> Response:
        """The response with as many cells as the simulation's size and the resolution allow."""
        if not simulation.has_errors:
            raise InputError("The simulation's sums hold no products. Fill them with errors.")
        inclusive = cls(simulation)
        if shortfall := inclusive._shortfall():
            raise InputError(f"The simulation is too small: {shortfall}. Simulate more events.")
        inclusive._check_spins()
        split = [False] * (simulation.cells // 2)
        by_mass = cls(simulation, split)
        shortfall = by_mass._shortfall()
        # The inverse of a noisy response blows up. With ample events, what is lost is resolution.
        is_small = not shortfall and by_mass._fewest()[1] < _AMPLE
        if is_small and by_mass._own_variance() > _COST_OF_BINS * inclusive._own_variance():
            shortfall = "the noise of its response would more than treble the inclusive variances"
        if shortfall:
            warnings.warn(
                f"The simulation is too small for corrected mass bins: {shortfall}. "
                "Simulate more events, or use fewer mass edges.",
                CascadeSpinWarning,
                stacklevel=3,
            )
            return inclusive
        # The production angle matters most, and is best resolved, at the highest masses.
        best, limit = by_mass, _COST_OF_SPLIT * by_mass._own_variance()
        for number in reversed(range(len(split))):
            split[number] = True
            trial = cls(simulation, split)
            is_filled = trial._fewest()[1] >= _ENOUGH_TO_SPLIT
            split[number] = is_filled and trial._own_variance() < limit
            best = trial if split[number] else best
        return best

    def unfold(self, seen: Floats) -> tuple[Floats, Floats]:
        """The true sums behind reconstructed ones, and the matrix that maps these to those."""
        true = self.gram.true
        for _ in range(_PASSES):
            inverse = np.asarray(np.linalg.pinv(self._matrix(true), 1e-10), np.float64)
            true = (inverse @ seen.ravel()).reshape(seen.shape)
        return true, inverse

    def excess(self, varied: Gram, true: Floats) -> Floats:
        """How many more reconstructed moments a varied simulation expects than this one.

        It is the difference between the varied simulation's reconstructed sums and what this
        response predicts from its truth, scaled to a sample whose true sums are `true`. If it was
        filled without its truth, it is taken to have this simulation's.
        """
        varied, own = varied.merged(self.groups), self.gram
        if not varied.true.any():
            change = varied.seen * own.total / varied.total - own.seen
            return np.asarray(change * true[:, 0].sum() / own.true[:, 0].sum())

        def per_event(gram: Gram) -> Floats:
            predicted = self._matrix(gram.true) @ gram.true.ravel()
            return np.asarray((gram.seen - predicted.reshape(true.shape)) / gram.true[:, 0].sum())

        return np.asarray(true[:, 0].sum() * (per_event(varied) - per_event(own)))

    def noise(self, true: Floats) -> Floats:
        """The covariance that the simulation's size gives the predicted reconstructed sums.

        It is that of the residuals ``g - K F``, times the mean squared calibration weight.
        """
        at, (linear, squared) = self.gram.split, self.gram.sums
        covariance = (true[:, 0].sum() / self.gram.true[:, 0].sum()) ** 2 * squared[-1, :at, :at]
        for cell, target in enumerate(self._completed(true, true)):
            square, calibration = squared[cell], self._inverses[cell] @ target
            scale = calibration @ square[at:, at:] @ calibration / square[at, at]
            # Each fitted slope takes up some of the residuals' scatter.
            scale /= 1 - self._regressors[cell] * square[at, at] / linear[cell, at, at] ** 2
            residual = np.hstack([np.eye(at), -self._slopes[cell]])
            covariance += scale * residual @ square @ residual.T
        return np.asarray(covariance)

    def _matrix(self, like: Floats) -> Floats:
        """The reconstructed sums for each unfolded sum, with the decay moments of `like`."""
        gram, size = self.gram, self.gram.split
        completed = self._completed(np.eye(size).reshape(size, gram.cells, -1), like)
        matrix: Floats = np.hstack(list(self._slopes)) @ completed.reshape(size, -1).T
        # Events with no truth are a background in proportion to the signal.
        matrix[:, :: gram.layout.width] += gram.firsts[-1, :size, None] / gram.true[:, 0].sum()
        return matrix

    def _completed(self, true: Floats, like: Floats) -> Floats:
        """The sums of all true moments, from the unfolded ones, shape (..., cells, width).

        - An analyser's direction is independent of its decay angle, so their moments factorise.
          The decay moments are those of `like`.
        - Within a cell, each spin moment is linear in 1 / M^2 and in cos^2(Theta), with the
          slope that the neighbouring cells give.
        - The harmonics of degree 2 vanish.
        """
        layout, total = self.gram.layout, like.sum(axis=0)
        decays = (total[layout.decays] / (total[0] or 1)).clip(-1, 1)
        parts = [true, *(decay * true[..., 1:SPIN] for decay in decays)]
        count, spin = self._squares[:, 0, :1], true[..., :SPIN]
        for variable in range(layout.slopes):
            at = layout.slope(variable).start
            mean = self._squares[:, 0, at, None] / count
            variance = self._squares[:, at, at, None] / count - mean**2
            if variable == 1:
                rise, run = self._across @ (spin / count), self._across @ mean
            elif len(self._bins) > 1:
                pooled = (self._bins @ x / (self._bins @ count) for x in (spin, count * mean))
                rise, run = (self._bins.T @ np.gradient(x, axis=-2) for x in pooled)
            else:
                rise, run = 0 * spin, 0 * mean
            parts.append(mean * spin + count * variance * rise / np.where(run == 0, 1, run))
        return np.concatenate([*parts, np.zeros((*true.shape[:-1], layout.harmonics))], axis=-1)

    def _fewest(self) -> tuple[float, float]:
        """The effective events of the emptiest cell: before the cuts, and reconstructed."""
        gram, at, each = self.gram, self.gram.split, np.eye(self.gram.cells)
        signal = gram.firsts[:-1, :at].sum(axis=0).reshape(gram.cells, -1)
        simulated = events_in_groups(each, gram.true, gram.true_covariance)
        seen = events_in_groups(each, signal, gram.sums[1, :-1, :at, :at].sum(axis=0))
        return simulated.min(), seen.min()

    def _shortfall(self) -> str:
        """Why these events are too few to give a response; empty if they are not."""
        simulated, seen = self._fewest()
        if simulated >= MIN_SIMULATED and seen >= MIN_RECONSTRUCTED:
            return ""
        return (
            f"a bin needs {MIN_SIMULATED} events with a matching decay record and "
            f"{MIN_RECONSTRUCTED} reconstructed ones, but has {simulated:.0f} and {seen:.0f}"
        )

    def _own_variance(self) -> float:
        """The summed variances that the response brings to its own events' inclusive moments."""
        true = self.gram.true
        inverse = np.linalg.pinv(self._matrix(true), 1e-10)
        inclusive = inverse.reshape(*true.shape, -1).sum(axis=0)[1:SPIN]
        return float(np.trace(inclusive @ self.noise(true) @ inclusive.T))

    def _check_spins(self) -> None:
        """Warn if the truth has the moments of degree 2 that are taken to be zero."""
        size = self.gram.layout.harmonics
        sums = self.gram.firsts[:, -size:].sum(axis=0)
        chi2 = sums @ np.linalg.solve(self.gram.sums[1, :, -size:, -size:].sum(axis=0), sums)
        if chdtrc(size, chi2) < 1e-5:
            warnings.warn(
                "The simulation's true angles have moments that two spins of 1/2 cannot have "
                f"(chi2 = {chi2:.0f} for {size}), as after generator cuts or a skim. "
                "The correction may be biased.",
                CascadeSpinWarning,
                stacklevel=4,
            )


def _inverse(squares: Floats) -> Floats:
    """The pseudoinverse of sums of products, whatever the units of the moments."""
    scale = np.sqrt(abs(np.diag(squares)))
    scale = np.outer(*2 * [np.where(scale > 0, scale, 1)])
    return np.asarray(np.linalg.pinv(squares / scale, 1e-10, hermitian=True) / scale)
