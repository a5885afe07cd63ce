"""The couplings at which the predicted means of the observables match the data's."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from cascadespin.events import Floats
from cascadespin.inference._couplings.intervals import Scan
from cascadespin.inference._couplings.prediction import Prediction
from cascadespin.inference._sums.budget import BACKGROUND, SIMULATION, STATISTICAL, Budget

# The covariance depends only weakly on the couplings.
_PASSES = 3
_STARTS, _SCAN_POINTS = 3000, 41


@dataclass(frozen=True, eq=False)
class CouplingFit:
    """A fit of couplings to the means of optimal observables.

    The means ``g`` are Gaussian, so ``-2 ln L = (g - m)^T C^-1 (g - m)``. ``m`` is the prediction
    at the couplings. ``C`` is the covariance from all sources at the best fit, which is the same as
    profiling a nuisance parameter for each (Diehl and Nachtmann, Z. Phys. C 62 (1994) 397).

    Attributes
    ----------
    prediction : Prediction
    data : Budget
        The means of the observables, less any background.
    events : float
        The effective events of the data.
    best : array, shape (couplings,)
    """

    prediction: Prediction
    data: Budget
    events: float
    best: Floats

    @classmethod
    def of(cls, prediction: Prediction, data: Budget, events: float) -> CouplingFit:
        """Find the best couplings within their ranges."""
        fit = cls(prediction, data, events, prediction.grid.start)
        for _ in range(_PASSES):
            fit = replace(fit, best=fit._lowest()[0])
        lows, highs = fit._ranges.T
        is_periodic = [axis.ends == "periodic" for axis in prediction.grid.axes]
        return replace(
            fit, best=np.where(is_periodic, highs - (highs - fit.best) % (highs - lows), fit.best)
        )

    @classmethod
    def expected(cls, prediction: Prediction, events: float) -> CouplingFit:
        """The fit of so many events whose means are exactly the hypothesis's."""
        start = prediction.grid.start
        return cls(prediction, Budget(prediction.means(start[None])[0], {}), events, start)

    @cached_property
    def residuals(self) -> Budget:
        """The data less the best fit with all errors, in independent combinations."""
        prediction, statistical = self.prediction, dict(self.data.statistical)
        if BACKGROUND not in statistical:  # a few events tell their scatter badly
            statistical[STATISTICAL] = prediction.scatter(self.best) / self.events
        changes = {name: dict(sides) for name, sides in self.data.sides.items()}
        for name, sides in prediction.changes(self.best).items():
            moved = changes.setdefault(name, {})
            moved |= {side: moved.get(side, 0) - change for side, change in sides.items()}
        values = self.data.values - prediction.means(self.best[None])[0]
        whole = Budget(values, statistical | {SIMULATION: prediction.noise(self.best)}, {}, changes)
        # From here on, each variation is one linear shift.
        return replace(whole.mapped(self._combined @ values, self._combined), changes={})

    @cached_property
    def _combined(self) -> Floats:
        return self.prediction.combinations()

    @cached_property
    def _whitening(self) -> Floats:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.residuals.covariance)))

    @property
    def _ranges(self) -> Floats:
        return np.array([(axis.low, axis.high) for axis in self.prediction.grid.axes], float)

    def _pulls(self, points: Floats) -> Floats:
        differences = self.data.values - self.prediction.means(points)
        return np.asarray(differences @ (self._whitening @ self._combined).T)

    def _lowest(self, held: int | None = None, value: float = 0) -> tuple[Floats, float]:
        """The point of the least chi2, and that chi2. One coupling may be `held` at a value."""
        axes, ranges = self.prediction.grid.axes, self._ranges
        free = [number for number in range(len(axes)) if number != held]
        steps = min(round(_STARTS ** (1 / len(axes))), _SCAN_POINTS)

        def points(values: Any) -> Floats:
            whole = np.full((len(values), len(axes)), value, float)
            whole[:, free] = values
            return whole

        lattice = itertools.product(*(np.linspace(low, high, steps) for low, high in ranges[free]))
        starts = points([self.best[free], *lattice])
        start = starts[np.nanargmin((self._pulls(starts) ** 2).sum(axis=1))]
        if free:
            bounds = [(-np.inf, np.inf) if axes[n].ends == "periodic" else ranges[n] for n in free]
            found = optimize.least_squares(
                lambda values: self._pulls(points([values]))[0],
                start[free],
                bounds=np.transpose(bounds),
                method="dogbox",
                x_scale=np.ptp(ranges[free], axis=1),
                ftol=1e-6,
            )
            start = points([found.x])[0]
        return start, float((self._pulls(start[None]) ** 2).sum())

    @property
    def chi2(self) -> float:
        """That of the best fit."""
        return float((self._pulls(self.best[None]) ** 2).sum())

    @property
    def goodness_of_fit(self) -> float:
        """The p-value of `chi2`, or NaN without a degree of freedom.

        A coupling at the end of its range takes none, so data beyond that end fit badly.
        """
        inside = [
            axis.ends == "periodic" or axis.low < value < axis.high
            for axis, value in zip(self.prediction.grid.axes, self.best, strict=True)
        ]
        freedom = len(self._combined) - sum(inside)
        return float(special.chdtrc(freedom, self.chi2)) if freedom > 0 else np.nan

    @cached_property
    def slopes(self) -> Floats:
        """The derivatives of the predicted combinations, shape (combinations, couplings).

        Each is a secant over about one standard deviation, as the prediction can have a kink.
        """
        axes, ranges = self.prediction.grid.axes, self._ranges
        is_periodic = np.array([[axis.ends == "periodic"] for axis in axes])
        lows, highs = np.where(is_periodic, [-np.inf, np.inf], ranges).T
        steps = widest = np.ptp(ranges, axis=1) / 20
        for _ in range(2):
            above, below = (
                (self.best + sign * np.diag(steps)).clip(lows, highs) for sign in (1, -1)
            )
            rise = self.prediction.means(above) - self.prediction.means(below)
            slopes = self._combined @ rise.T / np.diag(above - below)
            steps = 1 / np.maximum(np.linalg.norm(self._whitening @ slopes, axis=0), 1 / widest)
        return np.asarray(slopes)

    @cached_property
    def budget(self) -> Budget:
        """The couplings with their errors by source, from linear propagation."""
        jacobian = np.linalg.pinv(self._whitening @ self.slopes) @ self._whitening
        return self.residuals.mapped(self.best, jacobian)

    def scan(self, number: int) -> Scan:
        """The profile likelihood of one coupling: over its range, and closely near its best."""
        axis, best = self.prediction.grid.axes[number], self.best[number]
        low, high = (best - 90, best + 90) if axis.ends == "periodic" else (axis.low, axis.high)
        error = min(float(self.budget.errors[number]) or np.inf, (high - low) / 2)
        near = best + error * np.linspace(-4, 4, _SCAN_POINTS)
        values = np.union1d(np.linspace(low, high, _SCAN_POINTS), near.clip(low, high))
        rise = np.array([self._lowest(number, value)[1] for value in values]) - self.chi2
        return Scan(values, rise.clip(0), float(best), error, axis.ends == "physical")

    def entry(self, number: int, scan: Scan) -> dict[str, Any]:
        """One coupling's value, errors and intervals, for a summary."""
        linear = self.budget.entry(number)
        stretch = scan.error / linear["error"] if linear["error"] else 0.0
        covariance, errors = self.budget.covariance[number], self.budget.errors
        correlations = self.prediction.grid.named(
            covariance / (errors[number] * errors).clip(1e-300)
        )
        return {
            "value": scan.best,
            "error": scan.error,
            "errors": {source: stretch * error for source, error in linear["errors"].items()},
            "interval_68": scan.interval(0.6827),
            "interval_95": scan.interval(0.95),
            "correlations": correlations,
            "scan": {"values": scan.values, "rise": scan.rise},
        }
