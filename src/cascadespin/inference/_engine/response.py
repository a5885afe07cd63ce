"""How a simulation's reconstructed sums follow its true ones, and the inverse of that.

The true events have a density that is linear in the functions ``F`` of a basis. The sums ``g`` of
the same functions over the solutions are then linear in the wanted numbers. Solving for those is
the same as reweighting the simulation, linearly in ``F``, until it has the data's ``g``
(calibration: Deville and Särndal, JASA 87 (1992) 376).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.budget import SIMULATION, STATISTICAL, Budget, Sides
from cascadespin.inference._sums.gram import Gram
from cascadespin.inference._sums.moments import Moments

Sums = TypeVar("Sums")

# A response depends only weakly on the result, so each pass gains over a digit.
_PASSES = 4


class Response(ABC, Generic[Sums]):
    """The linear map from a sample's true numbers to its reconstructed sums."""

    #: The true numbers of the simulation itself.
    start: Floats

    @abstractmethod
    def matrix(self, like: Floats) -> Floats:
        """The reconstructed sums for each true number, in a sample whose truth is near `like`."""

    @abstractmethod
    def noise(self, true: Floats) -> Floats | None:
        """The covariance that the simulation's size gives the predicted reconstructed sums."""

    @abstractmethod
    def excess(self, varied: Sums, true: Floats) -> Floats:
        """How many more reconstructed sums a varied simulation predicts than this one."""

    def inverted(self, matrix: Floats) -> Floats:
        """The inverse of `matrix`, which is NaN if the simulation does not determine it."""
        is_regular = np.isfinite(matrix).all() and np.linalg.cond(matrix) < 1e10
        return np.asarray(np.linalg.inv(matrix) if is_regular else matrix * np.nan)

    def unfold(self, seen: Floats) -> tuple[Floats, Floats]:
        """The true numbers behind reconstructed sums, and the matrix that maps these to those."""
        true = self.start
        for _ in range(_PASSES):
            inverse = self.inverted(self.matrix(true))
            true = inverse @ seen
        return true, inverse

    def corrected(self, seen: Budget, variations: Sides[Sums] | None = None) -> Budget:
        """The true numbers, with the errors of `seen` and those of the simulation.

        A variation of the simulation that `seen` has too moves both together.
        """
        true, inverse = self.unfold(seen.values)
        changes = {name: dict(sides) for name, sides in seen.sides.items()}
        for name, sides in (variations or {}).items():
            moved = changes.setdefault(name, {})
            moved |= {k: moved.get(k, 0) - self.excess(varied, true) for k, varied in sides.items()}
        noise = self.noise(true)
        statistical = {**seen.statistical, **({} if noise is None else {SIMULATION: noise})}
        return replace(seen, statistical=statistical, changes=changes).mapped(true, inverse)


class Regression(Response[Gram]):
    """The response of sums over cells, from a simulation with all its events before any cut.

    In each true cell, a linear regression of the reconstructed moments ``g`` on the true ones ``F``
    gives ``K = sum(g F^T) sum(F F^T)^-1``. Any sample then has ``sum(g) = K sum(F)``. A basis with
    more true moments than reconstructed ones overrides `completed`.

    Parameters
    ----------
    gram : Gram
    used : array of bool, shape (cells, true moments), optional
        The moments to regress on. By default, all.
    """

    def __init__(self, gram: Gram, used: Any = True) -> None:
        self.gram, self.start, at = gram, gram.true.values, gram.split
        self.squares = gram.sums[0, :-1, at:, at:]
        used = np.broadcast_to(used, self.squares.shape[:2])
        self._regressors = used.sum(axis=1)
        masked = self.squares * used[:, :, None] * used[:, None, :]
        self._inverses = np.array([_inverse(squares) for squares in masked])
        self._slopes = gram.sums[0, :-1, :at, at:] @ self._inverses

    def completed(self, true: Floats, like: Floats) -> Floats:  # noqa: ARG002
        """The sums of all true moments, from the unfolded ones, shape (..., cells, width)."""
        return true

    def _events(self, true: Floats) -> float:
        return float(true[:: self.gram.width].sum())

    def matrix(self, like: Floats) -> Floats:
        gram, size = self.gram, self.gram.split
        unit = np.eye(size).reshape(size, gram.cells, -1)
        completed = self.completed(unit, like.reshape(gram.cells, -1))
        matrix: Floats = np.hstack(list(self._slopes)) @ completed.reshape(size, -1).T
        # Events with no truth are a background in proportion to the signal.
        matrix[:, :: gram.width] += gram.firsts[-1, :size, None] / self._events(self.start)
        return matrix

    def noise(self, true: Floats) -> Floats:
        """That of the residuals ``g - K F``, times the mean squared calibration weight."""
        at, (linear, squared) = self.gram.split, self.gram.sums
        covariance = (self._events(true) / self._events(self.start)) ** 2 * squared[-1, :at, :at]
        for cell, target in enumerate(self.completed(*2 * [true.reshape(self.gram.cells, -1)])):
            square, calibration = squared[cell], self._inverses[cell] @ target
            scale = calibration @ square[at:, at:] @ calibration / square[at, at]
            # Each fitted slope takes up some of the residuals' scatter.
            scale /= 1 - self._regressors[cell] * square[at, at] / linear[cell, at, at] ** 2
            residual = np.hstack([np.eye(at), -self._slopes[cell]])
            covariance += scale * residual @ square @ residual.T
        return np.asarray(covariance)

    def excess(self, varied: Gram, true: Floats) -> Floats:
        """What the varied simulation sees, less what this response predicts from its truth.

        If it was filled without its truth, it is taken to have this simulation's.
        """

        def unexplained(gram: Gram) -> Floats:
            own = gram.true.values
            if not own.any():
                weights = [g.firsts[:, g.split].sum() for g in (gram, self.gram)]
                own = self.start * weights[0] / weights[1]
            return np.asarray((gram.seen.values - self.matrix(own) @ own) / self._events(own))

        return self._events(true) * (unexplained(varied) - unexplained(self.gram))

    def fewest(self) -> tuple[float, float]:
        """The effective events of the emptiest cell: before the cuts, and reconstructed."""
        counts = np.eye(self.gram.split)[:: self.gram.width]
        is_matched = np.arange(len(counts) + 1)[:, None, None] < len(counts)
        signal = replace(self.gram, sums=self.gram.sums * is_matched)
        return self.gram.true.events(counts).min(), signal.seen.events(counts).min()


class Reweighting(Response[Moments | None]):
    """The response of means, from the accepted events of a simulation with the density ``p0``.

    The data have the density ``p0 sum(c_l F_l)``, with ``F_0 = 1``. Their means of ``g`` are then
    ``R c``, where ``R_kl = <g_k F_l>`` in the simulation and ``g_0 = 1``.

    Parameters
    ----------
    simulation : Moments or None
    elements : sequence of str or float
        ``R``, row by row. Each is the name of a mean in the simulation, or an exact number.
    """

    def __init__(self, simulation: Moments | None, elements: Sequence[str | float]) -> None:
        self.names = [x for x in elements if isinstance(x, str)]
        self._named = np.array([isinstance(x, str) for x in elements])
        self._exact = np.array([0.0 if isinstance(x, str) else x for x in elements])
        self._simulation, self.start = simulation, np.eye(math.isqrt(len(elements)))[0]

    def _elements(self, simulation: Moments | None) -> Floats:
        elements = self._exact.copy()
        elements[self._named] = simulation.means(self.names)[0] if simulation else 0
        return elements.reshape(len(self.start), -1)

    def _slopes(self, true: Floats) -> Floats:
        """The derivatives of the predicted means in the named elements."""
        return np.asarray(np.kron(np.eye(len(true)), true)[:, self._named])

    def matrix(self, like: Floats) -> Floats:  # noqa: ARG002
        return self._elements(self._simulation)

    def noise(self, true: Floats) -> Floats | None:
        slopes, simulation = self._slopes(true), self._simulation
        return slopes @ simulation.means(self.names)[1] @ slopes.T if simulation else None

    def excess(self, varied: Moments | None, true: Floats) -> Floats:
        return np.asarray((self._elements(varied) - self.matrix(true)) @ true)

    def coefficients(
        self, means: Budget, variations: Sides[Moments] | None = None, shared: Any = None
    ) -> Budget:
        """The ``c_l / c_0`` behind the data's `means` of ``g_1, g_2, ...``, with all errors.

        If the simulation has the data's own events, `shared` is the covariance of those means with
        the named elements. The simulation's error is then part of the statistical one.
        """
        unit = np.eye(len(self.start))
        true = self.corrected(means.mapped(np.append(1, means.values), unit[:, 1:]), variations)
        if shared is not None:
            inverse = self.unfold(true.values)[1]
            cross = inverse[:, 1:] @ shared @ (inverse @ self._slopes(true.values)).T
            sources = dict(true.statistical)
            sources[STATISTICAL] = sources[STATISTICAL] + sources.pop(SIMULATION) - cross - cross.T
            true = replace(true, statistical=sources)
        return true.ratios(unit[1:], unit[:1])


def _inverse(squares: Floats) -> Floats:
    """The pseudoinverse of sums of products, whatever the units of the moments."""
    scale = np.sqrt(abs(np.diag(squares)))
    scale = np.outer(*2 * [np.where(scale > 0, scale, 1)])
    return np.asarray(np.linalg.pinv(squares / scale, 1e-10, hermitian=True) / scale)
