"""Spin and CP without a model: Legendre moments, Fourier moments and triple products."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.special import gammaincc, ndtri

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._engine.response import Reweighting
from cascadespin.inference._sums.budget import shift
from cascadespin.inference._sums.moments import Measurement, Moments, for_json, signal_means
from cascadespin.kinematics import legendre

#: With fewer effective events, a moment is too far from Gaussian to quote its significance.
MIN_EVENTS_FOR_BOUND = 20


def legendre_quantities(
    name: str, cosine: Any, true_cosine: Any = None, order: int = 2
) -> dict[str, Any]:
    """The quantities that `spin_bound` needs, ready for `Moments.fill`.

    Parameters
    ----------
    name : str
        The angle's name. The quantities are ``P1_NAME``, ``P2_NAME`` and so on, and products
        such as ``P1P2_NAME``, whose means in a phase-space sample are the response.
    cosine : array, shape (events,) or (events, solutions)
        Of a helicity angle, times the daughter's charge if it has one: where both charges
        occur equally often, their opposite slopes would cancel.
    true_cosine : array, shape (events,), optional
        The same at truth level, for a phase-space sample. With it the correction undoes wrong
        solutions and the resolution as well as the acceptance.
    order : int
        The highest degree, twice the highest spin that can be shown.

    Examples
    --------
    >>> legendre_quantities("lepton", np.array([0.0, 1.0]))["P2_lepton"].tolist()
    [-0.5, 1.0]
    """
    seen = legendre(cosine, order)
    true = seen if true_cosine is None else legendre(true_cosine, order)
    pairs = itertools.product(range(order + 1), repeat=2)
    return {f"P{k}_{name}": seen[k] for k in range(1, order + 1)} | {
        f"P{k}P{j}_{name}": seen[k] * true[j] for k, j in pairs
    }


def fourier_quantities(name: str, azimuth: Any, order: int = 2) -> dict[str, Any]:
    """``cos1_NAME``, ``sin1_NAME``, ... of an angle in radians, ready for `Moments.fill`.

    For a density ``1 + sum(a_n cos(n phi) + b_n sin(n phi))`` their means are ``a_n / 2`` and
    ``b_n / 2``. For an angle between decay planes, the sines are odd under parity.

    Examples
    --------
    >>> list(fourier_quantities("phi", np.array([0.3, 2.0])))
    ['cos1_phi', 'sin1_phi', 'cos2_phi', 'sin2_phi']
    """
    waves = {"cos": np.cos, "sin": np.sin}
    return {
        f"{key}{n}_{name}": wave(n * azimuth)
        for n in range(1, order + 1)
        for key, wave in waves.items()
    }


@dataclass(frozen=True)
class SpinBound:
    """What the Legendre moments of a decay angle say about the parent's spin.

    The helicity cosine in the decay of a particle of spin S follows a polynomial of degree 2S at
    most (Jacob and Wick, Ann. Phys. 7 (1959) 404). A term of degree ``l`` therefore shows that
    ``S >= l / 2``. A flat distribution does not show spin 0, since the parent may be unpolarised.

    Attributes
    ----------
    spin : float
        The lower bound.
    significances : mapping
        For each spin, the standard deviations by which all lower ones are excluded.
    coefficients : tuple of Measurement
        ``c_1, c_2, ...`` of the density ``1 + sum(c_l P_l)``; ``<P_l> = c_l / (2 l + 1)``.
    errors : tuple of mappings
        The error of each coefficient, by source.
    """

    spin: float
    significances: Mapping[float, float]
    coefficients: tuple[Measurement, ...]
    errors: tuple[Mapping[str, float], ...] = field(default=(), compare=False)

    @property
    def slope(self) -> Measurement:
        """``c_1``. For spin 1/2 it is the polarisation times the chirality of the decay."""
        return self.coefficients[0]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None in place of NaN."""
        interval = self.slope.interval()
        return {
            "spin_at_least": self.spin,
            "significances": for_json({f"{s:g}": z for s, z in self.significances.items()}),
            "coefficients": {f"P{k}": c.to_dict() for k, c in enumerate(self.coefficients, 1)},
            "errors": {f"P{k}": for_json(errors) for k, errors in enumerate(self.errors, 1)},
            "slope_interval_95": list(interval) if math.isfinite(interval[0]) else None,
        }


def spin_bound(
    name: str,
    data: Moments,
    phase_space: Moments | None = None,
    *,
    method: Literal["subtract", "correct"] = "correct",
    threshold: float = 3.0,
    background: Moments | None = None,
    variations: Mapping[str, Mapping[str, tuple[Moments, Moments | None]]] | None = None,
    joint: tuple[Moments, str, str] | None = None,
) -> SpinBound:
    """A lower bound on the spin from the Legendre moments of one angle.

    The method of moments gives the density ``1 + sum(c_l P_l)`` as ``c_l = (2 l + 1) <P_l>``
    (Beaujean et al., arXiv:1503.04100, who also treat the acceptance). Spins below S are excluded
    by the chi2 of the coefficients of degree 2S and above against zero.

    Parameters
    ----------
    name : str
        As given to `legendre_quantities`.
    data : Moments
    phase_space : Moments, optional
        Events with the same production, isotropic decays, and the same selection
        and reconstruction. Without them the angle must be undistorted, as at truth level.
    method : {"correct", "subtract"}
        ``"correct"`` finds the polynomial by which the phase-space events must be weighted to
        have the data's moments. ``"subtract"`` takes the difference of the moments, as the paper
        does with histograms; an uneven acceptance then leaks a large slope into higher degrees.
    threshold : float
        The significance that counts as shown, in standard deviations.
    background : Moments, optional
        It is subtracted from the data, so its weights must add up to its predicted events.
    variations : mapping, optional
        By name, and then by ``"up"`` or ``"down"``: the data less its background, and the
        phase-space sample, under that systematic variation.
    joint : (Moments, str, str), optional
        If the phase-space sample is a reweighting of the data's own events: the result of
        `Moments.fill_joint`, and the names in it of the data's weighting and of that one. Their
        fluctuations then largely cancel, and the errors are smaller.

    Examples
    --------
    A polarised fermion, whose decay follows ``1 + cos``:

    >>> cosine = 2 * np.random.default_rng(1).power(2, 10_000) - 1
    >>> bound = spin_bound("lepton", Moments.fill(legendre_quantities("lepton", cosine)))
    >>> bound.spin, round(bound.slope.value, 1)
    (0.5, 1.0)
    """
    if method not in {"correct", "subtract"}:
        raise InputError(f"The method is 'correct' or 'subtract', not {method!r}.")
    order = next(k for k in itertools.count(1) if f"P{k + 1}_{name}" not in data.names)
    names = [f"P{k}_{name}" for k in range(1, order + 1)]

    def element(k: int, j: int) -> str | float:
        """``<P_k P_j>`` in phase space, or else what it is with no distortion."""
        if phase_space is not None and method == "correct" and k + j:
            return f"P{k}P{j}_{name}"
        return names[k - 1] if k and not j else (k == j) / (2 * k + 1)

    elements = list(itertools.starmap(element, itertools.product(range(order + 1), repeat=2)))
    response, shared = Reweighting(phase_space, elements), None
    if phase_space is not None and joint is not None:
        both, first, second = joint
        keys = [f"{first}/{key}" for key in names] + [f"{second}/{key}" for key in response.names]
        shared = both.means(keys)[1][:order, order:]
        if background is not None:  # subtracting it enlarges each data event's influence
            shared /= 1 - background.sums[-1] / data.sums[-1]
    budget = response.coefficients(signal_means(data, background, names), shared=shared)
    values = budget.values

    def solved(signal: Moments, isotropic: Moments | None) -> Floats:
        means = signal_means(signal, None, names)
        return Reweighting(isotropic, elements).coefficients(means).values

    shifts = {
        variation: shift(values, **{side: solved(*sums) for side, sums in sides.items()})
        for variation, sides in (variations or {}).items()
    }
    budget = replace(budget, shifts=shifts)
    covariance = budget.covariance
    events = min(m.effective_events(names[0]) for m in (data, phase_space) if m is not None)
    usable = events >= MIN_EVENTS_FOR_BOUND and np.isfinite(covariance).all()
    significances = {
        (k + 1) / 2: _significance(values[k:], covariance[k:, k:]) if usable else math.nan
        for k in range(order)
    }
    return SpinBound(
        max((spin for spin, z in significances.items() if z >= threshold), default=0.0),
        significances,
        tuple(map(Measurement, values.tolist(), budget.errors.tolist())),
        tuple(budget.entry(k)["errors"] for k in range(order)),
    )


def _significance(values: Floats, covariance: Floats) -> float:
    """The two-sided Gaussian equivalent of the chi2 of `values` against zero."""
    # The floor is for data whose weights are those of its phase-space sample, with no error left.
    chi2 = float(values @ np.linalg.pinv(covariance + 1e-14 * np.eye(len(values))) @ values)
    p = gammaincc(len(values) / 2, chi2 / 2)
    return float(abs(ndtri(p / 2))) if p > 1e-300 else math.sqrt(chi2)
