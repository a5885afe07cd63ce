"""The spin density matrix of a pair of spin-1/2 particles, as a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.effective import effective_events
from cascadespin.inference._sums.moments import MIN_EVENTS_FOR_ERROR, Measurement

#: The products of (1, k, r, n) of one analyser with (1, k, r, n) of the other.
LOW = 16


def _definitions() -> dict[str, Floats]:
    """Each coefficient as a linear form in the means of the first 16 products."""
    mean = np.eye(LOW).reshape(4, 4, LOW)
    axes = dict(enumerate("krn", start=1))
    forms = {f"B1_{a}": 3 * mean[i, 0] for i, a in axes.items()}
    forms |= {f"B2_{a}": 3 * mean[0, i] for i, a in axes.items()}
    forms |= {f"C_{a}{b}": -9 * mean[i, j] for i, a in axes.items() for j, b in axes.items()}
    forms["D"] = -(forms["C_kk"] + forms["C_rr"] + forms["C_nn"]) / 3
    return forms | {f"C_n{a}-C_{a}n": forms[f"C_n{a}"] - forms[f"C_{a}n"] for a in "rk"}


_FORMS = _definitions()


@dataclass(frozen=True, eq=False)
class SpinDensity:
    """Polarisations and spin correlations, over all pair masses and in bins of it.

    Each particle's spin is seen in the direction of one decay product, its analyser. With the
    direction cosines ``i1`` and ``j2`` of `spin_cosines`, the polarisations are ``B1_i = 3 <i1>``
    and ``B2_j = 3 <j2>``, and the correlations are ``C_ij = -9 <i1 j2>`` (Bernreuther, Heisler and
    Si, arXiv:1508.05271). ``D`` is ``-(C_kk + C_rr + C_nn) / 3``. The differences ``C_nr-C_rn``
    and ``C_nk-C_kn`` are odd under CP. ``density["D"]`` gives the inclusive value.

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
    """

    level: Literal["detector", "corrected", "truth"]
    mass_edges: tuple[float, ...]
    inclusive: dict[str, Measurement]
    binned: tuple[dict[str, Measurement], ...]
    covariance: Floats

    def __getitem__(self, name: str) -> Measurement:
        return self.inclusive[name]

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


def from_sums(
    level: Literal["detector", "corrected", "truth"],
    edges: Floats,
    members: Floats,
    sums: Floats,
    covariance: Floats,
    events: Floats,
) -> SpinDensity:
    """The coefficients of each group of cells: first the inclusive one, then the mass bins.

    The arguments are as for `events_in_groups`, and `events` says how many stand behind a group.
    """
    forms = np.pad(np.array(list(_FORMS.values())), ((0, 0), (0, sums.shape[1] - LOW)))
    totals = members @ sums
    norm = np.where(totals[:, :1] > 0, totals[:, :1], np.nan)
    values = totals @ forms.T / norm
    slopes = (forms - values[:, :, None] * np.eye(sums.shape[1])[0]) / norm[:, :, None]
    bessel = 1 - 1 / np.where(events >= MIN_EVENTS_FOR_ERROR, events, np.nan)
    slopes /= np.sqrt(bessel)[:, None, None]
    jacobian = np.einsum("gb,gcp->gcbp", members, slopes).reshape(values.size, sums.size)
    result = jacobian @ covariance @ jacobian.T
    errors = np.sqrt(np.maximum(np.diag(result), 0)).reshape(values.shape)
    inclusive, *binned = (
        dict(zip(_FORMS, map(Measurement, row.tolist(), error.tolist()), strict=True))
        for row, error in zip(values, errors, strict=True)
    )
    return SpinDensity(
        level, tuple(edges.tolist()), inclusive, tuple(binned), result.reshape(2 * values.shape)
    )
