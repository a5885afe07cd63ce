"""Results with the sources of their errors kept apart."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.effective import effective_events

#: The statistical sources of error: a sample's own size, and that of the samples that correct it.
STATISTICAL = "statistical"
BACKGROUND = "background statistics"
SIMULATION = "simulation statistics"
#: With fewer effective events, their scatter says too little about the error of a mean.
MIN_EVENTS_FOR_ERROR = 5

_Sums = TypeVar("_Sums")
#: By name and then by ``"up"`` or ``"down"``, what each systematic variation gives.
Sides = Mapping[str, Mapping[str, _Sums]]


def shift(nominal: Any, up: Any = None, down: Any = None) -> Floats:
    """The signed change of a result for one standard deviation of a systematic variation.

    It is ``(up - down) / 2``. Where both variations move the result the same way, that would hide
    them, so the size is the mean of the two changes' sizes. With one side only, it is that side's
    change from the nominal result.

    Examples
    --------
    >>> float(shift(10, up=13, down=9)), float(shift(10, up=12, down=12)), float(shift(10, down=9))
    (2.0, 2.0, 1.0)
    """
    if up is None or down is None:
        return np.asarray(np.subtract(up, nominal) if down is None else np.subtract(nominal, down))
    rise, fall = np.subtract(up, nominal), np.subtract(nominal, down)
    return np.asarray(np.copysign((abs(rise) + abs(fall)) / 2, rise + fall))


@dataclass(frozen=True, eq=False)
class Budget:
    """Some values with their statistical and systematic errors, by source.

    The sources are independent, and each systematic one moves all values together. The total
    covariance is therefore ``sum(V) + sum(s s^T)``, over the statistical covariances ``V`` and the
    shifts ``s`` (linear error propagation, as in the Particle Data Group's review of statistics).

    Attributes
    ----------
    values : array, shape (n,)
    statistical : mapping of arrays, shape (n, n)
    shifts : mapping of arrays, shape (n,)
        From `shift`.
    changes : mapping, optional
        By name and side, the changes behind those shifts that are yet to be propagated.

    Examples
    --------
    >>> budget = Budget(np.array([50.0]), {"data": np.array([[9.0]])}, {"jets": np.array([-4.0])})
    >>> budget.entry(0)
    {'value': 50.0, 'error': 5.0, 'errors': {'data': 3.0, 'jets': 4.0}}
    """

    values: Floats
    statistical: Mapping[str, Floats]
    shifts: Mapping[str, Floats] = field(default_factory=dict)
    changes: Sides[Floats] = field(default_factory=dict)

    @property
    def sides(self) -> dict[str, Mapping[str, Floats]]:
        """By name and then by ``"up"`` or ``"down"``, how each variation changes the values."""
        return {name: {"up": x} for name, x in self.shifts.items()} | dict(self.changes)

    def mapped(self, values: Floats, jacobian: Floats, inflation: Any = 1.0) -> Budget:
        """A function of the values, from its derivatives. `inflation` scales statistical errors."""
        slopes = (jacobian.T * inflation).T
        changes = {
            name: {k: jacobian @ x for k, x in by.items()} for name, by in self.sides.items()
        }
        statistical = {source: slopes @ v @ slopes.T for source, v in self.statistical.items()}
        return Budget(values, statistical, {k: shift(0, **x) for k, x in changes.items()}, changes)

    def events(self, counts: Floats) -> Floats:
        """The effective events of each sum of weights ``counts @ values``."""
        variances = ((counts @ sum(self.statistical.values())) * counts).sum(axis=1)
        return np.array(list(map(effective_events, counts @ self.values, variances)))

    def ratios(self, numerators: Floats, denominators: Floats, events: Any = np.inf) -> Budget:
        """The ratios of two sets of linear forms in the values, as weighted means are.

        A ratio is NaN if its denominator is not positive. Errors that come from the scatter of so
        many effective `events` get Bessel's correction, or are NaN if those are too few.
        """
        totals = denominators @ self.values
        totals = np.where(totals > 0, totals, np.nan)
        ratios = numerators @ self.values / totals
        jacobian = (numerators - ratios[:, None] * denominators) / totals[:, None]
        usable = np.where(events >= MIN_EVENTS_FOR_ERROR, events, np.nan)
        return self.mapped(ratios, jacobian, (1 - 1 / usable) ** -0.5)

    def less(self, background: Budget | None) -> Budget:
        """These sums less those of a background, whose errors become sources of their own."""
        if background is None:
            return self
        taken = background.mapped(background.values, -np.eye(len(self.values)))
        sources = {**self.statistical, BACKGROUND: taken.statistical[STATISTICAL]}
        return replace(taken, values=self.values - background.values, statistical=sources)

    @property
    def covariance(self) -> Floats:
        """The total covariance, shape (n, n)."""
        shifts = np.reshape(list(self.shifts.values()), (len(self.shifts), len(self.values)))
        return np.asarray(sum(self.statistical.values()) + shifts.T @ shifts)

    @property
    def breakdown(self) -> dict[str, Floats]:
        """The error of each value from each source."""
        errors = {name: np.sqrt(np.diag(v).clip(0)) for name, v in self.statistical.items()}
        return errors | {name: abs(change) for name, change in self.shifts.items()}

    @property
    def errors(self) -> Floats:
        """The total error of each value."""
        return np.asarray(np.linalg.norm(list(self.breakdown.values()), axis=0))

    def entry(self, index: int) -> dict[str, Any]:
        """One value with its total ``error``, and its ``errors`` by source."""
        errors = {name: float(error[index]) for name, error in self.breakdown.items()}
        total = float(np.linalg.norm(list(errors.values())))
        return {"value": float(self.values[index]), "error": total, "errors": errors}
