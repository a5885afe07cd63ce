"""Find the highest maximum of the mass likelihood, starting from rough masses.

The maximum is a narrow ridge. It is first widened by giving the masses an artificial spread, which
is then reduced in steps (graduated optimisation). Each step is a run of MIGRAD (James and Roos,
Comput. Phys. Commun. 10 (1975) 343).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._mass_fit.likelihood import Candidates, MassLikelihood
from cascadespin.reconstruction._fitting.likelihood import SHARP, Integrator

# Blurred masses widen the likelihood's ridge until a rough start feels it.
_BLURS = (0.06, 0.02)
_LAST_BLUR = 0.006
_MOST_STARTS = 8
_SCATTER = 0.2  # of further starts around the first, in ln m
_SAME = 0.05  # in ln m, between neighbouring masses' ratios at one maximum


def search(
    likelihood: MassLikelihood, data: Candidates, start: Floats, rng: np.random.Generator
) -> Floats:
    """Squared masses near the highest maximum. Starts are added until two have reached it."""
    scattered = (start * np.exp(2 * _SCATTER * rng.uniform(-1, 1, len(start))) for _ in range(1000))
    starts = filter(likelihood.integrator.allows, itertools.chain([start], scattered))
    ends: list[tuple[float, Floats]] = []
    for squares in itertools.islice(starts, _MOST_STARTS):
        end = squares
        for blur in _BLURS:
            end, height = maximise(likelihood, data, end, blur)
        ends.append((height, end))
        best = max(ends, key=lambda found: found[0])[1]
        if sum(np.ptp(np.log(other / best)) < 2 * _SAME for _, other in ends) > 1:
            break
    best, height = maximise(likelihood, data, best, _LAST_BLUR)
    for mirror in _mirrors(likelihood.integrator, best):
        end, other = maximise(likelihood, data, mirror, _LAST_BLUR)
        if other > height:
            best, height = maximise(likelihood, data, end, _LAST_BLUR)
    return best


def _mirrors(integrator: Integrator, squares: Floats) -> Iterator[Floats]:
    """Spectra nearby that fit if two successive visible particles are mistaken for each other.

    In A -> B -> C their invariant mass ends at ``(A^2 - B^2) (B^2 - C^2) / B^2``, which is the same
    for B and for A C / B. Blurred masses do not tell these two apart.
    """
    topology = integrator.topology
    values = dict(zip(integrator.free, squares, strict=True))
    known = {p: values.get(k, m.value**2) for k, m in topology.masses.items() for p in m.particles}
    for i, name in enumerate(integrator.free):
        particle = topology.masses[name].particles[0]
        below = max((known.get(d, 0) for d in topology.daughters.get(particle, ())), default=0)
        mirror = squares.copy()
        mirror[i] = known.get(topology.mother(particle) or "", 0) * below / squares[i]
        if 0.4 < mirror[i] / squares[i] < 2.5 and integrator.allows(mirror):
            yield mirror


def maximise(
    likelihood: MassLikelihood, data: Candidates, start: Floats, blur: float = SHARP
) -> tuple[Floats, float]:
    """The parameters at which MIGRAD ends, and the log-likelihood there."""
    from iminuit import Minuit

    count, weights, prior = len(likelihood.integrator.free), data.weights, likelihood.prior(start)
    first = likelihood.scores(data, start, blur)
    # The valley is narrow, so MIGRAD gets coordinates in which the Hessian is near 1.
    # Where the events say nothing, a unit is 2.5% of a mass.
    scale = np.where(prior, 1.0, 0.05 * start)
    gradients = first.gradient * scale
    values, axes = np.linalg.eigh(gradients.T * abs(weights) @ gradients)
    basis = scale[:, None] * axes / np.sqrt(1 + values)

    @functools.cache
    def cost(*x: float) -> tuple[float, Floats]:
        point = start + basis @ x
        if not likelihood.integrator.allows(point[:count]):
            return 0.0, np.zeros(len(x))  # every event is an outlier
        scores = likelihood.scores(data, point, blur) if any(x) else first
        value = prior @ point**2 / 2 - weights @ scores.log
        return float(value), (prior * point - weights @ scores.gradient) @ basis

    minuit = Minuit(
        lambda x: cost(*x)[0],
        np.zeros(len(start)),
        grad=lambda x: cost(*x)[1],
        g2=lambda x: np.ones(len(x)),
    )
    # Minima of the chi2 come and go as the masses move, so the likelihood is rough at about 0.3.
    minuit.errordef, minuit.strategy, minuit.tol, minuit.errors = Minuit.LIKELIHOOD, 0, 300, 1
    minuit.migrad(ncall=25, iterate=1)
    return start + basis @ minuit.values, -minuit.fval
