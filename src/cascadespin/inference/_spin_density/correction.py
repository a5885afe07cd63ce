"""The response of a spin state's moments: its cells, and the moments that are not unfolded."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Bools, Floats
from cascadespin.inference._engine.response import Regression
from cascadespin.inference._spin_density.layout import Layout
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
# A singular value below this share of the largest is rounding, also of sums that were stored.
_SINGULAR = 1e-6


class SpinResponse(Regression):
    """How a simulation turns true angular moments into reconstructed ones.

    There are more true moments than reconstructed ones. The further ones follow from the unfolded
    ones (see `completed`), and are never taken from the simulation.

    Parameters
    ----------
    simulation : Gram
    layout : Layout
    split : sequence of bool, optional
        For each mass bin, whether its central and forward cells stay apart. By default, all cells
        of all bins are merged into one.
    """

    def __init__(self, simulation: Gram, layout: Layout, split: Sequence[bool] = ()) -> None:
        blocks = [np.eye(2) if apart else np.ones((1, layout.parts)) for apart in split]
        #: Which of the simulation's cells make up each cell here, shape (cells, finest cells).
        self.groups: Floats = block_diag(*blocks or [np.ones((1, simulation.cells))])
        self.layout = layout
        # These sum the cells of each mass bin, and give its forward cell less its central one.
        self._bins = block_diag(*(np.ones(len(block)) for block in blocks or [np.eye(1)]))
        self._across = block_diag(*([[-1, 1]] * 2 if apart else 0 for apart in split or [False]))

        used = np.ones((len(self.groups), layout.size), bool)
        used[:, layout.vanishing.stop :] = False
        if layout.slopes:  # a slope needs two cells; without one, the simulation's own stays
            used[:, layout.slope(0)] = len(split) > 1
            used[:, layout.slope(1)] = self._across.any(axis=1, keepdims=True)
        super().__init__(simulation.merged(self.groups), used)

    @classmethod
    def finest(cls, simulation: Gram, layout: Layout) -> SpinResponse:
        """The response with as many cells as the simulation's size and the resolution allow."""
        if not simulation.has_errors:
            raise InputError("The simulation's sums hold no products. Fill them with errors.")
        inclusive = cls(simulation, layout)
        if shortfall := inclusive._shortfall():
            raise InputError(f"The simulation is too small: {shortfall}. Simulate more events.")
        if text := higher_harmonics(simulation, layout):
            text = f"The simulation's {text}. The correction may be biased."
            warnings.warn(text, CascadeSpinWarning, stacklevel=3)
        split = [False] * (simulation.cells // layout.parts)
        by_mass = cls(simulation, layout, split)
        shortfall = by_mass._shortfall()
        # The inverse of a noisy response blows up. With ample events, what is lost is resolution.
        is_small = not shortfall and by_mass.fewest()[1] < _AMPLE
        if is_small and by_mass._own_variance() > _COST_OF_BINS * inclusive._own_variance():
            shortfall = "the noise of its response would more than treble the inclusive variances"
        if shortfall:
            warnings.warn(
                f"The simulation is too small for corrected {'' if layout.bins else 'mass '}bins: "
                f"{shortfall}. "
                "Simulate more events, or use fewer bins.",
                CascadeSpinWarning,
                stacklevel=3,
            )
            return inclusive
        # The production angle matters most, and is best resolved, at the highest masses.
        best, limit = by_mass, _COST_OF_SPLIT * by_mass._own_variance()
        for number in reversed(range(len(split))) if layout.parts > 1 else ():
            split[number] = True
            trial = cls(simulation, layout, split)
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
        - The harmonics of too high a degree vanish.
        """
        layout, total = self.layout, like.sum(axis=0)
        decays = (total[list(layout.decays)] / (total[0] or 1)).clip(-1, 1)
        parts = [true, *(decay * true[..., 1 : layout.products] for decay in decays)]
        count, spin = self.squares[:, 0, :1], true[..., : layout.products]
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
        rest = np.zeros((*true.shape[:-1], layout.harmonics + layout.strengths))
        return np.concatenate([*parts, rest], axis=-1)

    def inverted(self, matrix: Floats) -> Floats:
        # A moment that is zero for every event, as that of a jet's charge is, stays zero.
        return np.asarray(np.linalg.pinv(matrix, _SINGULAR))

    def blind(self) -> Bools:
        """Which spin products are part of a combination that no solution shows.

        Two mirror solutions of equal weight, as at a lepton collider, cancel what is odd under it.
        """
        vectors, values, _ = np.linalg.svd(self.matrix(self.start))
        shares = (vectors[:, values < _SINGULAR * values[0]] ** 2).sum(axis=1)
        return np.asarray(shares.reshape(self.gram.cells, -1).sum(axis=0) > 1e-3)[
            : self.layout.products
        ]

    def _shortfall(self) -> str:
        """Why these events are too few to give a response; empty if they are not."""
        simulated, seen = self.fewest()
        factor = max(1, self.layout.products // 16)
        needed = factor * MIN_SIMULATED, factor * MIN_RECONSTRUCTED
        if simulated >= needed[0] and seen >= needed[1]:
            return ""
        return (
            f"a bin needs {needed[0]} effective events with a matching decay record and "
            f"{needed[1]} reconstructed ones, but has {simulated:.0f} and {seen:.0f}"
        )

    def _own_variance(self) -> float:
        """The summed variances that the response brings to its own events' inclusive moments."""
        inverse = self.inverted(self.matrix(self.start))
        inclusive = inverse.reshape(self.gram.cells, self.gram.width, -1).sum(axis=0)
        inclusive = inclusive[1 : self.layout.products]
        return float(np.trace(inclusive @ self.noise(self.start) @ inclusive.T))


def higher_harmonics(gram: Gram, layout: Layout) -> str:
    """What is wrong if the true angles have harmonics of a higher degree than the spins allow."""
    if not gram.has_errors:
        return ""
    at = slice(gram.split + layout.vanishing.start, gram.split + layout.vanishing.stop)
    sums = gram.firsts[:, at].sum(axis=0)
    chi2 = sums @ np.linalg.pinv(gram.sums[1, :, at, at].sum(axis=0)) @ sums
    if chdtrc(len(sums), chi2) >= 1e-5:
        return ""
    spins = " and ".join("1" if particle.spin == 1 else "1/2" for particle in layout.spins)
    return (
        f"true angles have moments that particles of spin {spins} cannot have (chi2 = {chi2:.0f} "
        f"for {len(sums)}), as after generator cuts or a skim"
    )
