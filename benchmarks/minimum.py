"""The share of events within 0.01 of the lowest chi2 that an independent search finds."""

from collections.abc import Iterator

import awkward as ak
import numpy as np
import plain_chi2
from scipy.optimize import leastsq
from timing import Row

import cascadespin

EVENTS, RANDOM_STARTS = 500, 12


def search(problem: tuple[np.ndarray, ...], rng: np.random.Generator) -> float:
    """MINPACK on the plain chi2, from the four roots and from random momenta."""
    scattered = rng.normal(size=(RANDOM_STARTS, 2, 4)) * [150, 150, 400, 0]
    scattered[..., 3] = np.hypot(np.linalg.norm(scattered, axis=-1), plain_chi2.MASSES[0])
    starts = [*plain_chi2.four_starts(problem[0]), *scattered.reshape(-1, 8)]
    ends = [leastsq(plain_chi2.residuals, p, problem, full_output=True)[0] for p in starts]
    return min(plain_chi2.chi2(p, *problem) for p in ends)


def measure() -> Iterator[Row]:
    generated = cascadespin.simulation.Generator("kk-bottom-pair").events(EVENTS, seed=1)
    events, rng = plain_chi2.PAPER.smear(generated), np.random.default_rng(0)
    problems = plain_chi2.problems(events)
    events = events[[bool(event) for event in problems]]
    lowest = np.array([min(search(p, rng) for p in event) for event in problems if event])
    for engine in ("compiled", "minuit"):
        result = cascadespin.reconstruct(
            events, plain_chi2.TOPOLOGY, engine=engine, chi2_max=np.inf
        )
        ours = ak.to_numpy(ak.fill_none(ak.min(result.solutions.chi2, axis=1), np.inf))
        note = f"of {len(ours)} accepted events; {np.sum(ours < lowest - 0.01)} below the search"
        yield engine, np.mean(ours < lowest + 0.01), note
