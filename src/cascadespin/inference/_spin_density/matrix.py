"""The spin density matrix of a pair of spin-1/2 particles, as a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._spin_density.moments import SPIN
from cascadespin.inference._sums.budget import Budget, shift
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.moments import MIN_EVENTS_FOR_ERROR, Measurement

Level = Literal["detector", "corrected", "truth"]


def _definitions() -> dict[str, Floats]:
    """Each coefficient as a linear form in the means of the first 16 products."""
    mean = np.eye(SPIN).reshape(4, 4, SPIN)
    axes = dict(enumerate("krn", start=1))
    forms = {f"B1_{a}": 3 * mean[i, 0] for i, a in axes.items()}
    forms |= {f"B2_{a}": 3 * mean[0, i] for i, a in axes.items()}
    forms |= {f"C_{a}{b}": -9 * mean[i, j] for i, a in axes.items() for j, b in axes.items()}
    forms["D"] = -(forms["C_kk"] + forms["C_rr"] + forms["C_nn"]) / 3
    forms |= {f"C_n{a}-C_{a}n": forms[f"C_n{a}"] - forms[f"C_{a}n"] for a in "rk"}
    return forms | {"D3": (forms["C_nn"] - forms["C_kk"] - forms["C_rr"]) / 3}


_FORMS = _definitions()


@dataclass(frozen=True, eq=False)
class SpinDensity:
    """Polarisations and spin correlations, over all pair masses and in bins of it.

    Each particle's spin is seen in the direction of one decay product, its analyser. With the
    direction cosines ``i1`` and ``j2`` of `spin_cosines`, the polarisations are ``B1_i = 3 <i1>``
    and ``B2_j = 3 <j2>``, and the correlations are ``C_ij = -9 <i1 j2>`` (Bernreuther, Heisler and
    Si, arXiv:1508.05271). ``D = -(C_kk + C_rr + C_nn) / 3`` and ``D3 = (C_nn - C_kk - C_rr) / 3``
    mark entanglement. The differences ``C_nr-C_rn`` and ``C_nk-C_kn`` are odd under CP.
    ``density["D"]`` gives the inclusive value, with its total error.

    Attributes
    ----------
    level : "detector", "corrected" or "truth"
    mass_edges : tuple of float
        The pair masses between the bins, in GeV.
    inclusive : dict of Measurement
    binned : tuple of dict of Measurement
        One more than there are edges: the first and last bins are open.
    covariance : array, shape (1 + bins, coefficients, 1 + bins, coefficients)
        Between all of them, `inclusive` first.
    budget : Budget
        The same by source of error, for the flattened coefficients. See `breakdown`.
    """

    level: Level
    mass_edges: tuple[float, ...]
    inclusive: dict[str, Measurement]
    binned: tuple[dict[str, Measurement], ...]
    covariance: Floats
    budget: Budget | None = None

    def __getitem__(self, name: str) -> Measurement:
        return self.inclusive[name]

    @property
    def mass_ranges(self) -> list[str]:
        """The bins in words, in GeV, such as ``below 400`` and ``400 to 550``."""
        if not (edges := [f"{edge:g}" for edge in self.mass_edges]):
            return ["all"]
        return [
            f"below {edges[0]}",
            *map("{} to {}".format, edges, edges[1:]),
            f"above {edges[-1]}",
        ]

    def breakdown(self, name: str, mass_bin: int | None = None) -> dict[str, float]:
        """The error of one coefficient from each source, over all masses or in one bin."""
        group = 0 if mass_bin is None else 1 + range(len(self.binned))[mass_bin]
        index = group * len(self.inclusive) + list(self.inclusive).index(name)
        sources = self.budget.breakdown if self.budget else {}
        return {source: float(errors[index]) for source, errors in sources.items()}

    def entanglement(self, mass_bin: int | None = None) -> dict[str, float]:
        """By how many total errors ``D`` is below -1/3, and ``D3`` above 1/3.

        No separable state passes either bound. ``D`` finds the spin singlet of top pairs at
        threshold (Afik and de Nova, arXiv:2003.02280), and ``D3`` the triplet of boosted ones
        (Aguilar-Saavedra and Casas, arXiv:2205.00542). A negative number is no evidence. At
        detector level the bounds do not hold, and both numbers are NaN.
        """
        found = self.inclusive if mass_bin is None else self.binned[mass_bin]
        bound = Measurement(np.nan if self.level == "detector" else 1 / 3, 0)
        markers = {"D": found["D"].scaled(-1), "D3": found["D3"]}
        return {name: (marker - bound).significance for name, marker in markers.items()}

    def __str__(self) -> str:
        lines = [f"{name:>10} = {value}" for name, value in self.inclusive.items()]
        return "\n".join([f"Spin density matrix ({self.level})", *lines])


def events_in_groups(members: Floats, sums: Floats, covariance: Floats) -> Floats:
    """The effective number of events in each group of cells.

    `members` (groups, cells) says which cells are in a group. `sums` (cells, moments) starts with
    the sum of weights, and `covariance` is that of all of them.
    """
    step = sums.shape[1]
    variances = np.diag(members @ covariance[::step, ::step] @ members.T)
    return np.array(list(map(effective_events, members @ sums[:, 0], variances)))


class Coefficients:
    """The coefficients of each group of cells, and their derivatives for propagating errors.

    Parameters
    ----------
    members, sums
        As for `events_in_groups`. The first group is the inclusive one, and the rest are mass bins.
    events : array, shape (groups,)
        The effective events behind each group.
    inverse : array, optional
        If the sums were unfolded, their derivatives in the reconstructed sums.
    """

    def __init__(
        self, members: Floats, sums: Floats, events: Floats, inverse: Floats | None = None
    ) -> None:
        forms = np.pad(np.array(list(_FORMS.values())), ((0, 0), (0, sums.shape[1] - SPIN)))
        totals = members @ sums
        norm = np.where(totals[:, :1] > 0, totals[:, :1], np.nan)
        self.values = totals @ forms.T / norm
        slopes = (forms - self.values[:, :, None] * np.eye(sums.shape[1])[0]) / norm[:, :, None]
        jacobian = np.einsum("gb,gcp->gcbp", members, slopes).reshape(self.values.size, sums.size)
        self.jacobian = jacobian if inverse is None else jacobian @ inverse
        bessel = 1 - 1 / np.where(events >= MIN_EVENTS_FOR_ERROR, events, np.nan)
        self.bessel = np.repeat(np.sqrt(bessel), len(forms))[:, None]

    def density(
        self,
        level: Level,
        edges: Floats,
        covariances: Mapping[str, Floats],
        changes: Mapping[str, Mapping[str, Floats]],
    ) -> SpinDensity:
        """The result, given the sums' covariances and their changes under each variation."""
        slopes = self.jacobian / self.bessel
        budget = Budget(
            self.values.ravel(),
            {source: slopes @ covariance @ slopes.T for source, covariance in covariances.items()},
            {
                name: shift(0, **{side: self.jacobian @ x.ravel() for side, x in sides.items()})
                for name, sides in changes.items()
            },
        )
        inclusive, *binned = (
            dict(zip(_FORMS, map(Measurement, row.tolist(), errors.tolist()), strict=True))
            for row, errors in zip(self.values, budget.errors.reshape(-1, len(_FORMS)), strict=True)
        )
        covariance = budget.covariance.reshape(2 * self.values.shape)
        return SpinDensity(
            level, tuple(edges.tolist()), inclusive, tuple(binned), covariance, budget
        )
