"""The normalised distribution of an observable before any cut, with bins as the basis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._engine.response import Regression
from cascadespin.inference._sums.budget import Budget, Sides
from cascadespin.inference._sums.gram import Gram

MAX_BINS = 60
#: The effective simulated events that a bin needs, both before the cuts and reconstructed.
MIN_SIMULATED = 30
# Bins that are chosen here keep at least this share of their reconstructed events.
_STABLE = 0.5
# Beyond this relative error from the simulation's size, an inverse is not linear in its noise.
_MOST_NOISE = 0.25
# By how much all further angles together may multiply the variances of the bins.
_COST_OF_ANGLES = 2


def bin_moments(x: Floats, edges: Floats, angles: Sequence[Floats], *, true: bool) -> Floats:
    """The basis at some entries, shape (moments, entries).

    It is 1; an indicator of the underflow, of each bin and of the overflow; and further `angles`.
    The truth also has the position within the range, times each bin's indicator. It ends with the
    first two powers of the position counted in bins, alone and times each angle.

    Parameters
    ----------
    x : array, shape (labellings, entries)
        The observable for each labelling of identical particles. NaN counts as underflow.
    """
    places = np.searchsorted(edges, np.nan_to_num(x, nan=-np.inf), side="right")
    places[x == edges[-1]] = len(edges) - 1
    inside = places == np.arange(len(edges) + 1)[:, None, None]
    moments = [np.ones((1, x.shape[1])), inside.mean(axis=1), *(angle[None] for angle in angles)]
    if true:
        moments.append(np.where(inside[1:-1], (x - edges[0]) / np.ptp(edges), 0).mean(axis=1))
        rank = np.interp(np.nan_to_num(x, nan=edges[0]), edges, np.linspace(-1, 1, len(edges)))
        ranks = np.array([rank, rank**2]).mean(axis=1)
        moments += [ranks, *(angle * ranks for angle in angles)]
    return np.vstack(moments)


@dataclass(frozen=True, eq=False)
class Unfolded:
    """Each bin's share of all events before cuts, and how the bins migrate.

    Attributes
    ----------
    edges : array, shape (bins + 1,)
    budget : Budget
        The shares, with their errors by source.
    response : array, shape (reconstructed bins, true bins)
        The chance that an event of a true bin is selected, and reconstructed in each bin.
    efficiency, stability, purity : arrays, shape (bins,)
        The share of a true bin that is selected; of that, the share which stays in the bin; and the
        share of a reconstructed bin that comes from the same true one.
    """

    edges: Floats
    budget: Budget
    response: Floats
    efficiency: Floats
    stability: Floats
    purity: Floats

    def test(self, prediction: Budget) -> dict[str, float]:
        """The chi2 of the difference from predicted shares, with the covariances of both."""
        covariance = self.budget.covariance + prediction.covariance
        scale = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        # Shares that add up to 1 have no freedom in that direction.
        free = np.linalg.eigvalsh(self.budget.covariance / np.outer(scale, scale)) > 1e-9
        pulls = ((self.budget.values - prediction.values) / scale) @ vectors[:, free]
        chi2, freedom = float((pulls**2 / values[free]).sum()), int(free.sum())
        return {
            "chi2": chi2,
            "degrees_of_freedom": freedom,
            "p_value": float(chdtrc(freedom, chi2)),
        }


class Unfolder(Regression):
    """The response of the bins of `bin_moments`, which is inverted without regularisation.

    A plain response matrix would copy the simulation's own physics into the result. So the further
    angles, which set the acceptance, are unfolded along with the bins. The ratio of the data to the
    simulation is taken to be a function of the angles times one of the observable. Within a bin,
    that one is linear, with the slope that the neighbouring bins give.

    Parameters
    ----------
    simulation : Gram
    edges : array, shape (bins + 1,)
        Those with which it was filled.
    step : int
        How many neighbouring bins are merged.
    angles : sequence of int
        Which of the further angles are unfolded.
    """

    def __init__(
        self, simulation: Gram, edges: Floats, step: int = 1, angles: Sequence[int] = ()
    ) -> None:
        filled, width = len(edges) - 1, simulation.width
        self.edges, self.angles, self._simulation = edges[::step], angles, simulation
        # Each row below is a linear form in the filled moments.
        unit = np.eye(simulation.sums.shape[-1] - width)
        cells, turns = unit[1 : filled + 3], unit[filled + 3 : width][list(angles)]
        bins = cells[1:-1].reshape(-1, step, len(unit)).sum(axis=1)
        self._bins = bins[:, :width]
        self._cells = np.vstack([cells[0], bins, cells[-1]])[:, :width]
        events = np.minimum(*(s.events(self._cells) for s in (simulation.true, simulation.seen)))
        self.fewest_events = events[1:-1]
        # A nearly empty underflow or overflow goes with its neighbour, in the simulated proportion.
        groups = bins.copy()
        for side in (0, -1):
            if events[side] >= MIN_SIMULATED:
                groups = np.vstack([groups, cells[side]])
            else:
                groups[side % len(bins)] += cells[side]
        # The response needs a first moment of 1, so the first group is all events less the others.
        self._seen = np.vstack([unit[0], groups[1:], turns])[:, :width]
        self._counts = np.eye(len(groups), len(self._seen))
        self._counts[0, 1 : len(groups)] = -1
        self._true = np.vstack([unit[0], groups[1:], turns, *self._further(bins, groups, turns)])
        super().__init__(self._projected(simulation))

    def _further(self, bins: Floats, groups: Floats, turns: Floats) -> tuple[Floats, Floats]:
        """The true moments that are not unfolded. It also finds what `completed` needs of them."""
        width, filled = self._simulation.width, int(bins.sum())
        products, unit = self._simulation.sums[0, 0, width:, width:], np.eye(bins.shape[1])
        contents, totals = ((x @ products[0]).clip(1e-300) for x in (bins, groups))
        ratios = self._counts / totals[:, None]
        self._contents = contents[:, None] * ratios[: len(bins)]
        positions = unit[width : width + filled].reshape(len(bins), -1, len(unit)).sum(axis=1)
        centres = positions @ products[0] / contents
        offsets, slopes = positions - centres[:, None] * bins, np.zeros_like(self._contents)
        if self.fewest_events.min() > 0:
            slopes = np.gradient(ratios[: len(bins)], centres, axis=0)
        # The sums of all moments, if the simulation is weighted by the observable alone.
        weighted = products @ (groups.T @ ratios + offsets.T @ slopes)
        ranks, *by_angle = unit[width + filled :].reshape(-1, 2, len(unit))
        mixed = np.reshape([by_angle[angle] for angle in self.angles], (-1, len(unit)))
        self._expected = [x @ weighted for x in (offsets, turns, ranks, mixed)]
        return offsets, mixed

    @classmethod
    def best(cls, simulation: Gram, edges: Floats, *, may_merge: bool) -> Unfolder:
        """The unfolder with all further angles that cost little, and if allowed with stable bins.

        Raises
        ------
        InputError
            If the simulation is too small for the bins, or they are too narrow for the resolution.
        """
        bins = len(edges) - 1
        steps = [s for s in range(1, bins // 2 + 1) if not bins % s] if may_merge else []
        for step in steps or [1]:
            best = cls(simulation, edges, step)
            if not best._fault() and best._migration()[2].min() >= _STABLE:
                break
        if fault := best._fault():
            raise InputError(f"{fault}. Simulate more events, or give wider bins as its edges.")
        limit = _COST_OF_ANGLES * best._variances().sum()
        for angle in range(simulation.width - bins - 3):
            trial = cls(simulation, edges, step, [*best.angles, angle])
            if trial._is_new() and trial._variances().sum() < limit and not trial._fault():
                best = trial
        return best

    def _projected(self, gram: Gram) -> Gram:
        return gram.transformed(block_diag(self._seen, self._true), len(self._seen))

    def completed(self, true: Floats, like: Floats) -> Floats:
        """The sums of all true moments. An angle's mean moves by as much in every bin."""
        offsets, angles, ranks, mixed = self._expected
        moved = true[..., len(self._counts) :] - true @ angles.T
        more = np.kron(moved, ranks @ like[0] / like[0, 0])
        return np.concatenate([true, true @ offsets.T, true @ mixed.T + more], axis=-1)

    def _by_bin(self, factors: Floats) -> Floats:
        """The matrix that multiplies each group's content by its factor."""
        counts, matrix = self._counts, np.eye(self.gram.width)
        matrix[: len(counts)] = np.linalg.solve(counts[:, : len(counts)], factors[:, None] * counts)
        return matrix

    def _ratios(self, true: Floats) -> Floats:
        """By reconstructed group, the share of a sample with this truth over the simulation's."""
        simulated = self._counts @ self.gram.seen.values / self.start[0]
        return np.asarray(self._counts @ self.matrix(true) @ true / true[0] / simulated)

    def excess(self, varied: Gram, true: Floats) -> Floats:
        """A variation changes each reconstructed bin by the same factor as in the simulation."""
        return self._by_bin(self._ratios(true)) @ super().excess(varied, true)

    def noise(self, true: Floats) -> Floats:
        """The simulation's events weigh more in the bins in which the data have more."""
        ratios, simulated = self._ratios(true), self._counts @ self.start
        scale = self._by_bin(ratios / np.sqrt(np.average(ratios**2, weights=simulated)))
        return np.asarray(scale @ super().noise(true) @ scale.T)

    def _is_new(self) -> bool:
        """Whether less than half the variance of the last angle follows from the other moments."""
        last = self.gram.width - 1
        squares = self.squares[0, : last + 1, : last + 1]
        known = squares[last, :last] @ np.linalg.pinv(squares[:last, :last]) @ squares[last, :last]
        variance = squares[last, last] - squares[0, last] ** 2 / squares[0, 0]
        return bool(squares[last, last] - known > variance / 2)

    def _shares(self, true: Budget) -> Budget:
        return true.ratios(self._contents, np.eye(self.gram.width)[:1])

    def _variances(self) -> Floats:
        """The squared relative errors of the shares, in data as many as the simulation."""
        own = self._shares(self.gram.seen.mapped(*self.unfold(self.gram.seen.values)))
        return np.asarray((own.errors / own.values) ** 2)

    def _fault(self) -> str:
        """Why these bins cannot be unfolded; empty if they can."""
        if (events := self.fewest_events.min()) < MIN_SIMULATED:
            low, high = self.edges[self.fewest_events.argmin() :][:2]
            return (
                f"A bin needs {MIN_SIMULATED} effective simulated events, before the cuts and "
                f"reconstructed, but that from {low:g} to {high:g} has {events:.0f}"
            )
        if not self._variances().max() < _MOST_NOISE**2:
            return (
                "The bins are too narrow for the resolution: the simulation's own size gives one "
                f"an error above {_MOST_NOISE:.0%}"
            )
        return ""

    def _migration(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The response matrix, efficiency, stability and purity of `Unfolded`."""
        width, cells = self._simulation.width, self._cells
        sums = self._simulation.sums[0, 0, : 2 * width, width : 2 * width]
        matrix = cells @ sums[:width] @ cells.T @ np.linalg.pinv(cells @ sums[width:] @ cells.T)
        true, efficiency = cells @ self._simulation.true.values, matrix.sum(axis=0)[1:-1]
        staying = np.diag(matrix)[1:-1]
        purity = staying * true[1:-1] / (matrix @ true)[1:-1]
        return matrix[1:-1, 1:-1], efficiency, staying / efficiency, purity

    def truth(self, sample: Gram) -> Budget:
        """The shares in a sample's own decay records."""
        return sample.true.ratios(self._bins, np.eye(sample.width)[:1])

    def unfolded(
        self,
        data: Gram,
        variations: Sides[Gram],
        background: Gram | None = None,
        background_variations: Sides[Gram] | None = None,
    ) -> Unfolded:
        """The data's true shares. The arguments are as for `SpinSums.corrected`."""
        seen = data.signal(background, background_variations or {})
        varied: Mapping[str, Mapping[str, Gram]] = {
            name: {side: self._projected(sums) for side, sums in sides.items()}
            for name, sides in variations.items()
        }
        true = self.corrected(seen.mapped(self._seen @ seen.values, self._seen), varied)
        return Unfolded(self.edges, self._shares(true), *self._migration())
