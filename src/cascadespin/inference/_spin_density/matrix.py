"""The spin density matrix of a pair of spin-1/2 particles, as a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._spin_density.basis import SPIN
from cascadespin.inference._sums.budget import Budget
from cascadespin.inference._sums.moments import Measurement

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


def density(
    level: Level, edges: Floats, members: Floats, sums: Budget, events: Floats
) -> SpinDensity:
    """The coefficients from the `sums` of the moments in each cell.

    `members` (groups, cells) says which cells are in the inclusive group, and in each mass bin.
    `events` are the effective events behind each group.
    """
    width = len(sums.values) // members.shape[1]
    forms = np.pad(np.array(list(_FORMS.values())), ((0, 0), (0, width - SPIN)))
    counts = np.tile(np.eye(width)[0], (len(forms), 1))
    budget = sums.ratios(
        np.kron(members, forms), np.kron(members, counts), events.repeat(len(forms))
    )
    found = map(Measurement, budget.values.tolist(), budget.errors.tolist())
    inclusive, *binned = (dict(zip(_FORMS, found, strict=False)) for _ in members)
    covariance = budget.covariance.reshape(2 * (len(members), len(forms)))
    return SpinDensity(level, tuple(edges.tolist()), inclusive, tuple(binned), covariance, budget)
