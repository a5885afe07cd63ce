"""The response of a spin state's moments: its cells, and the moments that are not unfolded."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Floats
from cascadespin.inference._engine.response import Regression
from cascadespin.inference._spin_density.basis import SPIN, Layout
from cascadespin.inference._sums.gram import Gram

#: Simulated events that each cell needs, before the cuts and after reconstruction.
MIN_SIMULATED = 500
MIN_RECONSTRUCTED = 200
_ENOUGH_TO_SPLIT = 2000
_AMPLE = 5000
# By how much the mass bins, and then their split in the production angle, may multiply the
# variances of the inclusive result. The split costs more where the angle is poorly resolved.
_COST_OF_BINS = 3
_COST_OF_SPLIT = 1.6


class SpinResponse(Regression):
    """How a simulation turns true angular moments into reconstructed ones.

    There are more true moments than reconstructed ones. The further ones follow from the unfolded
    ones (see `completed`), and are never taken from the simulation.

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
        self.groups: Floats = block_diag(*blocks or [np.ones((1, simulation.cells))])
        self.layout = layout = Layout.of(simulation.cells, simulation.sums.shape[-1])
        # These sum the cells of each mass bin, and give its forward cell less its central one.
        self._bins = block_diag(*(np.ones(len(block)) for block in blocks or [np.eye(1)]))
        self._across = block_diag(*([[-1, 1]] * 2 if apart else 0 for apart in split or [False]))

        used = np.ones((len(self.groups), layout.size), bool)
        if layout.slopes:  # a slope needs two cells; without one, the simulation's own stays
            used[:, layout.slope(0)] = len(split) > 1
            used[:, layout.slope(1)] = self._across.any(axis=1, keepdims=True)
        super().__init__(simulation.merged(self.groups), used)

    @classmethod
    def finest(cls, simulation: Gram) -> SpinResponse:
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
        is_small = not shortfall and by_mass.fewest()[1] < _AMPLE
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
            is_filled = trial.fewest()[1] >= _ENOUGH_TO_SPLIT
            split[number] = is_filled and trial._own_variance() < limit
            best = trial if split[number] else best
        return best

    def completed(self, true: Floats, like: Floats) -> Floats:
        """The sums of all true moments, from the unfolded ones, shape (..., cells, width).

        - An analyser's direction is independent of its decay angle, so their moments factorise.
          The decay moments are those of `like`.
        - Within a cell, each spin moment is linear in 1 / M^2 and in cos^2(Theta), with the
          slope that the neighbouring cells give.
        - The harmonics of degree 2 vanish.
        """
        layout, total = self.layout, like.sum(axis=0)
        decays = (total[layout.decays] / (total[0] or 1)).clip(-1, 1)
        parts = [true, *(decay * true[..., 1:SPIN] for decay in decays)]
        count, spin = self.squares[:, 0, :1], true[..., :SPIN]
        for variable in range(layout.slopes):
            at = layout.slope(variable).start
            mean = self.squares[:, 0, at, None] / count
            variance = self.squares[:, at, at, None] / count - mean**2
            if variable == 1:
                rise, run = self._across @ (spin / count), self._across @ mean
            elif len(self._bins) > 1:
                pooled = (self._bins @ x / (self._bins @ count) for x in (spin, count * mean))
                rise, run = (self._bins.T @ np.gradient(x, axis=-2) for x in pooled)
            else:
                rise, run = 0 * spin, 0 * mean
            parts.append(mean * spin + count * variance * rise / np.where(run == 0, 1, run))
        return np.concatenate([*parts, np.zeros((*true.shape[:-1], layout.harmonics))], axis=-1)

    def _shortfall(self) -> str:
        """Why these events are too few to give a response; empty if they are not."""
        simulated, seen = self.fewest()
        if simulated >= MIN_SIMULATED and seen >= MIN_RECONSTRUCTED:
            return ""
        return (
            f"a bin needs {MIN_SIMULATED} events with a matching decay record and "
            f"{MIN_RECONSTRUCTED} reconstructed ones, but has {simulated:.0f} and {seen:.0f}"
        )

    def _own_variance(self) -> float:
        """The summed variances that the response brings to its own events' inclusive moments."""
        inverse = np.linalg.pinv(self.matrix(self.start), 1e-10)
        inclusive = inverse.reshape(self.gram.cells, self.gram.width, -1).sum(axis=0)[1:SPIN]
        return float(np.trace(inclusive @ self.noise(self.start) @ inclusive.T))

    def _check_spins(self) -> None:
        """Warn if the truth has the moments of degree 2 that are taken to be zero."""
        size = self.layout.harmonics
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
