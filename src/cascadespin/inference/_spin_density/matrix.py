"""The spin density matrix of one or two particles, as a result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._spin_density.layout import TWO_FERMIONS, Binning, Spin
from cascadespin.inference._spin_density.operators import BOUNDS, Matrices, Operators
from cascadespin.inference._sums.budget import Budget
from cascadespin.inference._sums.moments import Measurement

Level = Literal["detector", "corrected", "truth"]
#: With fewer effective events, a mean is too far from Gaussian to quote its significance.
MIN_EVENTS_FOR_CLAIM = 20


@dataclass(frozen=True, eq=False, repr=False)
class SpinDensity:
    """Polarisations and spin correlations, over all events and in bins.

    Each particle's spin is seen in the direction of one decay product, its analyser, whose
    analysing power is divided out. ``density["D"]`` gives an inclusive value with its total error.

    For top pairs, with the direction cosines ``i1`` and ``j2`` of `spin_cosines`, the polarisations
    are ``B1_i = 3 <i1>`` and ``B2_j = 3 <j2>``, and the correlations are ``C_ij = -9 <i1 j2>``
    (Bernreuther, Heisler and Si, arXiv:1508.05271). Other particles of spin 1/2 follow them.
    ``D = -(C_kk + C_rr + C_nn) / 3`` and ``D3 = (C_nn - C_kk - C_rr) / 3`` mark entanglement. The
    differences ``C_nr-C_rn`` and ``C_nk-C_kn`` are odd under CP.

    A particle P of spin 1 has the helicity fractions ``fL_P``, ``f0_P`` and ``fR_P``. Two have the
    joint ones ``f00``, ``f0T``, ``fT0`` and ``fTT``, and the marker ``Q``. The names that start
    with ``S`` are the expectation values of all spin operators, which make up the `matrix`.

    Attributes
    ----------
    level : "detector", "corrected" or "truth"
    mass_edges : tuple of float
        The pair masses between the bins, in GeV.
    inclusive : dict of Measurement
    binned : tuple of dict of Measurement
        In the order of `mass_ranges`. The first and last bins of an observable are open.
    covariance : array, shape (1 + bins, coefficients, 1 + bins, coefficients)
        Between all of them, `inclusive` first.
    budget : Budget
        The same by source of error, for the flattened coefficients. See `breakdown`.
    spins : tuple
        Each particle's ``name``, ``spin`` and analysing ``power``.
    bins : tuple
        Each further observable that it is binned in, with the values between its bins.
    events : tuple of float
        The effective events behind the inclusive result, and behind each bin.
    """

    level: Level
    mass_edges: tuple[float, ...]
    inclusive: dict[str, Measurement]
    binned: tuple[dict[str, Measurement], ...]
    covariance: Floats
    budget: Budget | None = None
    spins: tuple[Spin, ...] = TWO_FERMIONS
    bins: Binning = ()
    events: tuple[float, ...] = ()

    def __getitem__(self, name: str) -> Measurement:
        return self.inclusive[name]

    @property
    def mass_ranges(self) -> list[str]:
        """The bins in words, in GeV, such as ``below 400`` and ``400 to 550``."""
        axes = [("mass ", self.mass_edges)] if self.mass_edges else []
        axes += [(f"{name} ", edges) for name, edges in self.bins]
        words = ([(name if self.bins else "") + r for r in _ranges(x)] for name, x in axes)
        return [", ".join(parts) or "all" for parts in itertools.product(*words)]

    def _group(self, mass_bin: int | None) -> int:
        return 0 if mass_bin is None else 1 + range(len(self.binned))[mass_bin]

    def breakdown(self, name: str, mass_bin: int | None = None) -> dict[str, float]:
        """The error of one coefficient from each source, over all events or in one bin."""
        index = self._group(mass_bin) * len(self.inclusive) + list(self.inclusive).index(name)
        return {source: float(errors[index]) for source, errors in self._sources.items()}

    @cached_property
    def _sources(self) -> dict[str, Floats]:
        return self.budget.breakdown if self.budget else {}

    @cached_property
    def _operators(self) -> Operators:
        return Operators(self.spins)

    def _means(self, mass_bin: int | None) -> tuple[Floats, Floats]:
        """The expectation values of all operators, and their covariance."""
        group, forms = self._group(mass_bin), np.array(list(self._operators.forms.values()))
        values = np.array([x.value for x in (self.inclusive, *self.binned)[group].values()])
        inverse = np.pad(np.linalg.pinv(forms[:, 1:]), ((1, 0), (0, 0)))
        means = np.eye(len(inverse))[0] + inverse @ (values - forms[:, 0])
        return means, inverse @ self.covariance[group, :, group] @ inverse.T

    def matrix(self, mass_bin: int | None = None) -> Matrices:
        """The complex density matrix, shape (states, states).

        The states run from the highest spin along k down, the second particle's fastest. It is not
        forced to be positive, so noise can give it negative eigenvalues.
        """
        return self._operators.matrix(self._means(mass_bin)[0])

    def matrix_errors(self, mass_bin: int | None = None) -> Matrices:
        """The total errors of the real and imaginary parts of `matrix`, as those of one matrix."""
        return self._operators.errors(self._means(mass_bin)[1])

    def _has_criteria(self, mass_bin: int | None) -> bool:
        events = self.events[self._group(mass_bin)] if self.events else math.inf
        is_known = all(particle.is_known for particle in self.spins)
        return is_known and self.level != "detector" and events >= MIN_EVENTS_FOR_CLAIM

    def entanglement(self, mass_bin: int | None = None) -> dict[str, float]:
        """By how many standard deviations each criterion for these spins shows entanglement.

        For two spins of 1/2, no separable state has ``D`` below -1/3 or ``D3`` above 1/3. ``D``
        finds the spin singlet of top pairs at threshold (Afik and de Nova, arXiv:2003.02280), and
        ``D3`` the triplet of boosted ones (Aguilar-Saavedra and Casas, arXiv:2205.00542). ``D3_k``
        and ``D3_r`` have k or r in place of n, and find tau pairs. For two spins of 1, no separable
        state has ``Q`` above 2/3; the singlet has 5/3. ``negativity`` is the criterion of Peres for
        any pair. It needs no guess of the state, and so more events.

        A negative number is no evidence. All are NaN at detector level, where the bounds do not
        hold, for particles of unknown spin, and for fewer than 20 effective events.
        """
        if len(self.spins) < 2:
            return {}
        found = (self.inclusive, *self.binned)[self._group(mass_bin)]
        sigmas = {
            name: math.copysign(1, bound) * (found[name] - Measurement(bound, 0)).significance
            for name, bound in BOUNDS.items()
            if name in found
        }
        if not self._has_criteria(mass_bin):
            return dict.fromkeys([*sigmas, "negativity"], math.nan)
        negativity = self._operators.negativity(*self._means(mass_bin), transposed=True)
        return sigmas | {"negativity": negativity}

    def derived(self, mass_bin: int | None = None) -> dict[str, Measurement]:
        """The measures of a pair's entanglement, less the bias that noise gives them.

        Two spins of 1/2 have the ``concurrence`` and the largest ``CHSH`` value, which is above 2
        if a Bell inequality is violated. They are NaN if a correlation has an error above 0.3. Any
        other pair has ``concurrence2_bound``, a lower bound on the squared concurrence. Take the
        significance from `entanglement`: near a pure state these errors are not Gaussian. There
        are none where `entanglement` is NaN.
        """
        if len(self.spins) < 2 or not self._has_criteria(mass_bin):
            return {}
        return self._operators.derived(*self._means(mass_bin))

    def _unphysical(self) -> float:
        """The significance by which the inclusive matrix is not that of any state."""
        return self._operators.negativity(*self._means(None), transposed=False)

    def __str__(self) -> str:
        lines = [f"{name:>10} = {x}" for name, x in self.inclusive.items() if name[0] != "S"]
        return "\n".join([f"Spin density matrix ({self.level})", *lines])

    def __repr__(self) -> str:
        names = " and ".join(particle.name for particle in self.spins)
        return f"<SpinDensity of {names} at {self.level} level: {len(self.inclusive)} quantities>"


def _ranges(edges: Sequence[float]) -> list[str]:
    words = [f"{edge:g}" for edge in edges]
    return [f"below {words[0]}", *map("{} to {}".format, words, words[1:]), f"above {words[-1]}"]


def coefficients(
    spins: Sequence[Spin], strengths: Floats, members: Floats, sums: Budget, events: Floats
) -> tuple[Budget, list[dict[str, Measurement]]]:
    """The named quantities of each group of cells, from the `sums` of the moments in each cell.

    `members` (groups, cells) says which cells are in a group, and `events` how many effective
    events. `strengths` (products,) are further factors of the analysing powers. A quantity that
    needs a harmonic without any power is NaN.
    """
    operators = Operators(spins)
    forms, gains = np.array(list(operators.forms.values())), operators.gains * strengths
    is_hidden = forms[:, ~(abs(gains) > 0)].any(axis=1)
    width = len(sums.values) // members.shape[1]
    forms = np.pad(forms / np.where(abs(gains) > 0, gains, 1), ((0, 0), (0, width - len(gains))))
    counts: Any = np.outer(~is_hidden, np.eye(width)[0])
    budget = sums.ratios(
        np.kron(members, forms), np.kron(members, counts), events.repeat(len(forms))
    )
    found = map(Measurement, budget.values.tolist(), budget.errors.tolist())
    return budget, [dict(zip(operators.forms, found, strict=False)) for _ in members]
