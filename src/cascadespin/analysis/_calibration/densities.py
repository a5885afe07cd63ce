"""What reconstruction takes from a calibration: transfer functions, radiation, Gaussian errors."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture

from cascadespin.analysis._calibration.matching import FEWEST, Matched
from cascadespin.analysis._calibration.missing import Shares, fit_variances
from cascadespin.detector import Detector
from cascadespin.detector._learnt import Ranges, jet_terms
from cascadespin.detector._library import relative
from cascadespin.detector._particles import KINDS_IN, Particles, activity
from cascadespin.detector._record import BOTTOM, KINDS, LIGHT, MUON, TAU, WHOLE_TAU, sums
from cascadespin.events import Bools, Floats, Ints

_BIN, _MOST_BINS = 400, 12  # objects in a bin of pT, and bins
_LARGEST_SHIFT = 1.2  # in ln pT: beyond it an object is taken to be something else
_FINEST = 1e-3  # no error is taken to be smaller
_PROBES = 4  # uniform points an event, against which the density of radiation is measured


def _pairs(matched: Matched) -> tuple[Particles, Particles, Floats]:
    """Particles and their main objects, with `relative`'s shifts in ln pT, eta and phi."""
    found = np.flatnonzero(matched.main >= 0)
    true, seen = matched.true.select(found), matched.seen.select(matched.main[found])
    shifts = relative(seen, true)[2:5]
    near = abs(shifts[0]) < _LARGEST_SHIFT
    return true.select(near), seen.select(near), shifts[:, near]


def _bins(rows: Ints, pt: Floats) -> list[Ints]:
    """The `rows` in bins of pT of equal content. The last is halved often, to follow the tail."""
    bins = np.array_split(rows[np.argsort(pt[rows])], np.clip(len(rows) // _BIN, 1, _MOST_BINS))
    for _ in range(3):
        if len(bins[-1]) >= 2 * _BIN:
            bins[-1:] = np.array_split(bins[-1], 2)
    return bins


def _width(values: Floats) -> float:
    """Half the central 68% range."""
    return max(float(np.diff(np.percentile(values, [15.87, 84.13]))[0]) / 2, _FINEST)


def transfers(matched: Matched, shares: Shares) -> dict[str, Floats]:
    """The table of two-Gaussian transfer functions for each kind of object with enough of them."""
    true, seen, shifts = _pairs(matched)
    tables = {}
    for number, name in enumerate(KINDS):
        if len(rows := np.flatnonzero(seen.kind == number)) < FEWEST:
            continue
        # Weights that flatten the true spectrum make the result independent of the process.
        family = (LIGHT, BOTTOM) if number >= LIGHT else (number,)
        everyone = np.isin(matched.true.kind, family) & (abs(matched.true.eta) < 2.5)
        spectrum, edges = np.histogram(np.log(matched.true.pt[everyone].clip(5)), 20)
        rarity = 1 / np.interp(np.log(true.pt), (edges[1:] + edges[:-1]) / 2, spectrum + 1)
        columns = []
        for part in _bins(rows, seen.pt):
            part = part[np.argsort(shifts[0, part])]  # noqa: PLW2901
            weights = np.cumsum(rarity[part].clip(0, 10 * np.median(rarity[part])))
            u = -shifts[0, part[np.searchsorted(weights, np.linspace(0, weights[-1], 1002)[1:-1])]]
            width = _width(u)
            mixture = GaussianMixture(
                2,
                covariance_type="spherical",
                reg_covar=(0.2 * width) ** 2,
                init_params="random_from_data",
                weights_init=[0.8, 0.2],
                means_init=[[np.median(u)], [u.mean()]],
                precisions_init=[width**-2, (width + 2 * u.std()) ** -2],
            )
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                mixture.fit(u[:, None])
            gaussians = np.column_stack([mixture.means_, np.sqrt(mixture.covariances_)]).ravel()
            missing = shares.slopes[true.kind[part]].mean().clip(0, 1) if number >= TAU else 1
            node, angles = np.log(np.median(seen.pt[part])), map(_width, shifts[1:, part])
            columns.append([node, mixture.weights_[0], *gaussians, *angles, missing])
        tables[name] = np.array(columns).T
    return tables


def jet_coefficients(
    matched: Matched, ranges: Ranges, default: Floats, rng: np.random.Generator
) -> Floats:
    """`Learnt.jets`, with the `default` for each row that has too few jets.

    The density comes from a logistic regression of radiated jets against uniform points
    (Baddeley et al., Biometrika 101 (2014) 377).
    """

    def regress(terms: Floats, outcome: Bools) -> Floats:
        model = LogisticRegression(C=10, fit_intercept=False, solver="newton-cholesky")
        return np.asarray(model.fit(terms.T, outcome).coef_[0])

    seen, size, total = matched.seen, matched.record.size, activity(matched.events)
    rest = (total[seen.event] - seen.pt).clip(*ranges["activity"])
    terms = jet_terms(seen.pt.clip(*ranges["jets"]), seen.eta, rest)
    origin = np.full(len(seen.pt), -1)
    origin[matched.main[matched.main >= 0]] = matched.true.kind[matched.main >= 0]
    from_quark = np.isin(matched.true.kind[matched.owner], (LIGHT, BOTTOM))
    radiated = (seen.kind >= LIGHT) & (origin < 0) & ((matched.owner < 0) | from_quark)

    coefficients = default.copy()
    if radiated.sum() >= FEWEST:
        low, high = np.log(ranges["jets"])
        reach = abs(seen.eta[radiated]).max()
        pt, eta = np.exp(rng.uniform(low, high, _PROBES * size)), reach * rng.random(_PROBES * size)
        probes = jet_terms(pt, eta, np.repeat(total, _PROBES).clip(*ranges["activity"]))
        is_jet = np.arange(radiated.sum() + len(pt)) < radiated.sum()
        coefficients[0] = regress(np.hstack([terms[:, radiated], probes]), is_jet)
        coefficients[0, 0] += np.log(_PROBES / ((high - low) * 2 * reach * 2 * np.pi))
    for row, jets in enumerate((radiated, origin == BOTTOM, origin == LIGHT), start=1):
        tagged = seen.kind[jets] == BOTTOM
        if len(tagged) >= FEWEST:
            # One jet of each outcome at the centre keeps the fit finite if no jet is tagged.
            centre = np.eye(len(terms) - 3)[:, [0, 0]]
            own = regress(np.hstack([terms[:-3, jets], centre]), np.append(tagged, [False, True]))
            coefficients[row] = np.pad(own, (0, 3))
    return coefficients


def subdetectors(matched: Matched) -> dict[str, dict[str, Any]]:
    """The median response and the 68% widths of each collection with enough objects."""
    true, seen, shifts = _pairs(matched)
    tables = {}
    for name, kinds in KINDS_IN.items():
        is_own = np.isin(seen.kind, kinds)
        # Near the threshold, only upward fluctuations are seen.
        rows = np.flatnonzero(is_own & (true.pt > 1.5 * seen.pt[is_own].min(initial=np.inf)))
        if len(rows) < FEWEST:
            continue
        ratio, bins = np.exp(shifts[0]), _bins(rows, true.pt)
        response = float(np.median(ratio[rows]))
        pt = np.array([np.median(true.pt[part]) for part in bins])
        widths = np.array([_width(ratio[part] / response) for part in bins])
        powers = {"constant": 0} | ({"stochastic": -1} if kinds[0] >= TAU else {"linear": 2})
        powers = powers if len(bins) > 2 else {"constant": 0}
        design = pt[:, None] ** np.array(list(powers.values())) / widths[:, None] ** 2
        terms = dict(zip(powers, np.sqrt(nnls(design, np.ones(len(pt)))[0]), strict=True))
        terms |= {"eta": _width(shifts[1, rows]), "phi": _width(shifts[2, rows])}
        resolution = {key: float(f"{value:.3g}") for key, value in terms.items()}
        tables[name] = {"response": round(response, 3), "resolution": [resolution]}
    return tables


def soft_terms(matched: Matched, detector: Detector) -> dict[str, float]:
    """The error of the missing pT beyond that of the objects, as ``a^2 + b^2 HT``."""
    size, true, error = matched.record.size, matched.true, matched.missing_error
    known = np.zeros((3, size))
    for name in ("leptons", "photons", "jets"):  # taus are counted as jets
        seen = matched.seen.select(np.isin(matched.seen.kind, KINDS_IN[name]))
        pz = seen.pt * np.sinh(seen.eta)
        p4 = np.array([*seen.transverse, pz, np.hypot(seen.pt, pz)])
        true_p4 = detector[name].corrected(p4)
        x, y = detector[name].error_vectors(true_p4).swapaxes(0, 1)[:2]
        known += sums(seen.event, np.sum([x * x, x * y, y * y], axis=1), size)
        error = error - sums(seen.event, (true_p4 - p4)[:2], size)
    # A lost muon, or a tau's unlisted neutrinos, are missing pT that is no error of measurement.
    escapes = (true.kind == WHOLE_TAU) | ((true.kind == MUON) & (matched.main < 0))
    clean = np.bincount(true.event, escapes, size) == 0
    clean |= clean.sum() < FEWEST
    unit = np.array([[1.0], [0.0], [1.0]])
    terms = np.array([unit * np.ones(size), unit * activity(matched.events)])[..., clean]
    strengths, known = np.array([100.0, 0.0]), known[:, clean]
    for _ in range(5):
        covariance = known + np.tensordot(strengths, terms, 1) + 0.1 * unit
        strengths = fit_variances(error[:, clean], terms, covariance, known)
    constant, stochastic = np.sqrt(strengths).round(3).tolist()
    return {"soft_term": constant, "soft_stochastic": stochastic}
