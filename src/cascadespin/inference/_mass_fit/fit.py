"""Fit the masses of an over-constrained tree to its events: search, maximise, calibrate."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin._tables import validate
from cascadespin.detector import Detector
from cascadespin.errors import CascadeSpinError, CascadeSpinWarning
from cascadespin.events import Floats, Level, flat
from cascadespin.inference._checks import Check, valid
from cascadespin.inference._mass_fit import inputs
from cascadespin.inference._mass_fit.calibration import Calibration, calibrate
from cascadespin.inference._mass_fit.likelihood import Candidates, MassLikelihood
from cascadespin.inference._mass_fit.search import maximise, search
from cascadespin.inference._mass_fit.toys import Toys
from cascadespin.inference._sums.moments import Measurement
from cascadespin.io import as_events
from cascadespin.reconstruction._fitting.likelihood import Integrator
from cascadespin.reconstruction._options import Options
from cascadespin.topology import Topology

_SEARCH_EVENTS = 100
_POOL = 3000  # toys
_PROFILE_SIGMAS = (-4, -3, -2, -1, 0, 1, 2, 3, 4)


class Profile(NamedTuple):
    """Values of one mass in GeV, and the rise of -2 ln L at each, for statistical errors."""

    masses: Floats
    rise: Floats


@dataclass(frozen=True, eq=False)
class MassFit:
    """What `fit_masses` found.

    Attributes
    ----------
    masses : dict of Measurement
        The fitted entries, in GeV. Errors include the detector's own uncertainties.
    covariance : shape (fitted entries, fitted entries)
        In GeV^2, in the order of `masses`.
    topology : Topology
        The given one, with the fitted values.
    events : int
        How many were used.
    described : float
        The share of them that are no outliers, over that share among toys.
    chi2, expected_chi2 : float
        The mean chi2 of those that are described, and that of toys.
    profiles : dict of Profile
    warnings : tuple of str
    errors : dict of dict
        For each entry, its error in GeV by source: ``statistical``, and ``detector_NAME``.
    checks : tuple of Check
        The conditions under which the fit holds, each with `name`, `passed` and `text`.
    """

    masses: dict[str, Measurement]
    covariance: Floats
    topology: Topology
    events: int
    described: float
    chi2: float
    expected_chi2: float
    profiles: dict[str, Profile]
    warnings: tuple[str, ...]
    errors: dict[str, dict[str, float]] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()

    @property
    def valid(self) -> bool:
        """Whether it has passed all its `checks`."""
        return valid(self.checks)

    @property
    def correlation(self) -> Floats:
        """The correlation matrix, in the order of `masses`."""
        errors = np.sqrt(np.diag(self.covariance))
        return np.asarray(self.covariance / np.outer(errors, errors))

    def __repr__(self) -> str:
        masses = ", ".join(f"{name} = {mass}" for name, mass in self.masses.items())
        state = "" if self.valid else "invalid "
        return f"<{state}MassFit of {self.events} events: {masses} GeV>"


def fit_masses(
    events: Any,
    topology: Topology,
    *,
    detector: Detector | str | os.PathLike[str] | None = None,
    fixed: Iterable[str] = (),
    limits: Mapping[str, int] | None = None,
    selection: Callable[[ak.Array], ak.Array] | None = None,
    max_events: int = inputs.MAX_EVENTS,
    profiles: bool = True,
    seed: int = 0,
) -> MassFit:
    """Fit the masses of an over-constrained topology, assuming no spin or production model.

    Parameters
    ----------
    events : ak.Array or mapping
        As for `reconstruct`. Parton-level events must have been smeared with `detector`.
    topology : Topology
        Its mass values are the start, and may be about 15% off. Their errors are not used.
    detector : Detector or str, optional
        The acceptance and resolutions; by default as for `reconstruct`.
    fixed : names of mass entries
        Held at their values, as are massless entries and those of visible particles.
    limits : mapping, optional
        The most candidates to take from a source, as in ``{"jets": 2}``.
    selection : function, optional
        Takes events and returns those that pass all cuts beyond the acceptance. It is applied to
        the events and to the fit's toys, so that the cuts do not bias the masses.
    max_events : int
        The most accepted events to use, picked at random. The time grows in proportion.
    profiles : bool
        Whether to scan the likelihood along each mass.
    seed : int
        For the pick of events, further starts and the toys.

    Raises
    ------
    CascadeSpinError
        If there are too few events, or the fit finds no masses that describe most of them.

    Examples
    --------
    >>> fit = fit_masses(read("events.root"), topology, limits={"jets": 2})  # doctest: +SKIP
    >>> fit.masses["N"].value, fit.masses["N"].error  # doctest: +SKIP
    """
    integrator = Integrator(topology, inputs.free_entries(topology, fixed))
    options = validate(Options, {"limits": limits or {}}, "fit_masses").resolved(topology)
    events = as_events(events)
    if detector is None:
        detector = Detector.default(flat(events["level"]).max(initial=Level.PARTON))
    detector = Detector.load(detector)
    select = selection or (lambda events: events)
    events = select(events)
    picked = inputs.pick_events(events, integrator.topology, detector, options, max_events, seed)
    data = Candidates(picked, integrator, detector, options)
    inputs.normalise_weights(data)

    likelihood = MassLikelihood(integrator, data)
    start = np.array([topology.masses[name].value ** 2 for name in integrator.free])
    few = data.like(picked[:_SEARCH_EVENTS])
    few.weights = np.ones(len(few.weights))
    squares = search(likelihood, few, start, np.random.default_rng(seed))
    first = likelihood.scores(data, squares)
    _require_described(np.average(first.signal, weights=data.weights), 0.2, integrator, squares)
    toys = Toys(data, first.shares, select, seed)
    likelihood.pool = toys.draw(squares, _POOL).features
    parameters = np.concatenate([squares, np.zeros(likelihood.pool.shape[1])])
    maximum = maximise(likelihood, data, parameters)[0]
    end = calibrate(likelihood, data, maximum, toys)
    _require_converged(integrator, end)
    outside, correction = toys.simulated.out_of_range(), end.parameters - maximum
    fit = _result(topology, likelihood, data, end, correction, outside, profiles=profiles)
    _require_described(fit.described, 0.5, integrator, end.parameters)
    for message in fit.warnings:
        warnings.warn(message, CascadeSpinWarning, stacklevel=2)
    return fit


def _spectrum(integrator: Integrator, parameters: Floats) -> str:
    masses = zip(integrator.free, np.sqrt(parameters.clip(0)), strict=False)
    return ", ".join(f"{name} = {mass:.3g}" for name, mass in masses) + " GeV"


def _require_described(share: Any, least: float, integrator: Integrator, at: Floats) -> None:
    if not share >= least:
        raise CascadeSpinError(
            f"The mass fit failed: its best masses, {_spectrum(integrator, at)}, describe only "
            f"{share:.0%} of the events. Check the topology, the detector and any fixed masses, "
            "start nearer, or cut the background."
        )


def _require_converged(integrator: Integrator, end: Calibration) -> None:
    if not integrator.allows(end.parameters[: len(integrator.free)]):
        raise CascadeSpinError(
            f"The mass fit failed: it ran to {_spectrum(integrator, end.parameters)}, where a mass "
            "vanishes or a decay is forbidden. Give more events, or hold the lightest mass fixed."
        )
    if not end.stable:
        raise CascadeSpinError(
            f"The mass fit failed: there is no stable maximum near "
            f"{_spectrum(integrator, end.parameters)}, so these events do not fix every mass. "
            "Give more events, or hold a mass fixed."
        )


def _result(
    topology: Topology,
    likelihood: MassLikelihood,
    data: Candidates,
    end: Calibration,
    correction: Floats,
    outside: str | None,
    *,
    profiles: bool,
) -> MassFit:
    free, weights = likelihood.integrator.free, data.weights
    values = np.sqrt(end.parameters[: len(free)])
    signal = weights @ end.data.signal
    described = float(signal / weights.sum() / end.toys.signal.mean())
    chi2 = float(weights @ end.data.chi2 / signal)
    expected = float(end.toys.chi2.sum() / end.toys.signal.sum())
    chance = 3 * end.toys.chi2.std() / math.sqrt(signal)

    fits = described >= 0.9 and abs(chi2 - expected) <= max(chance, 0.15 * expected)
    quality = (
        f"The mass fit describes {min(described, 1):.0%} of the events, with a mean chi2 of "
        f"{chi2:.2f} where its toys have {expected:.2f}."
    )
    if not fits:
        quality += (
            " The detector, a background or a fixed mass is not as assumed. Check those, or cut "
            "the background."
        )
        end = replace(end, covariance=end.covariance + np.outer(correction, correction))
    checks = (
        Check("goodness of fit", bool(fits), quality),
        Check("detector range", not outside, outside or "The detector holds at the fitted masses."),
    )
    notes = [check.text for check in checks if not check.passed]
    parts = {f"detector_{name}": np.outer(shift, shift) for name, shift in end.shifts.items()}
    parts = {
        source: part[: len(free), : len(free)] / np.outer(2 * values, 2 * values)
        for source, part in ({"statistical": end.covariance} | parts).items()
    }
    covariance = np.sum(list(parts.values()), axis=0)
    errors = np.sqrt(np.diag(covariance))
    if loose := [name for name, m, e in zip(free, values, errors, strict=True) if e > 0.2 * m]:
        notes.append(
            f"The mass of {', '.join(loose)} is known to no better than 20%, so its error is only "
            "a guide. Read its profile."
        )
    return MassFit(
        {n: Measurement(float(m), float(e)) for n, m, e in zip(free, values, errors, strict=True)},
        covariance,
        topology.with_masses(dict(zip(free, values.tolist(), strict=True))),
        len(weights),
        described,
        chi2,
        expected,
        {n: _profile(likelihood, data, end, i) for i, n in enumerate(free) if profiles},
        tuple(notes),
        {n: {k: math.sqrt(part[i, i]) for k, part in parts.items()} for i, n in enumerate(free)},
        checks,
    )


def _profile(likelihood: MassLikelihood, data: Candidates, end: Calibration, which: int) -> Profile:
    """The likelihood along one mass, with the other parameters at their best to second order."""
    column, variance = end.covariance[which], end.covariance[which, which]
    masses, costs = [], []
    for sigmas in _PROFILE_SIGMAS:
        step = sigmas * column / math.sqrt(variance)
        point = end.parameters + step
        if likelihood.integrator.allows(point[: len(likelihood.integrator.free)]):
            log = data.weights @ likelihood.scores(data, point).log - end.offset @ step
            masses.append(math.sqrt(point[which]))
            costs.append(likelihood.prior(point) @ point**2 - 2 * log)
    rise = (np.array(costs) - min(costs)) * end.inverse[which, which] / variance
    return Profile(np.array(masses), rise)
