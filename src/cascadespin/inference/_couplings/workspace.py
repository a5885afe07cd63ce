"""A fit of couplings as a HistFactory workspace, in pyhf's JSON format."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from cascadespin.inference._couplings.fit import CouplingFit
from cascadespin.inference._sums.budget import SIMULATION

#: The events in each bin. They are so many that Poisson's distribution is Gaussian.
_COUNT = 10_000.0


def workspace(fit: CouplingFit) -> dict[str, Any]:
    """The likelihood of `fit`, with a prediction that is linear about the best couplings.

    Each bin is one combination of the observables' means, chosen to be independent of the others.
    It is shifted and scaled so that its Poisson error is its statistical one. There is a
    measurement for each coupling, and a nuisance parameter for each variation, under its name.
    """
    residuals, axes = fit.residuals, fit.prediction.grid.axes
    noise = residuals.statistical[SIMULATION]
    variances, vectors = linalg.eigh(noise, sum(residuals.statistical.values()) - noise)
    to_counts = np.sqrt(_COUNT) * vectors.T
    slopes, base = to_counts @ fit.slopes, np.full(len(variances), _COUNT)

    def sample(name: str, counts: Any, *modifiers: tuple[str, str, Any]) -> dict[str, Any]:
        listed = [{"name": called, "type": kind, "data": data} for called, kind, data in modifiers]
        return {"name": name, "data": counts.tolist(), "modifiers": listed}

    def shape(shift: Any) -> dict[str, Any]:
        return {"hi_data": (base - shift).tolist(), "lo_data": (base + shift).tolist()}

    samples = [
        sample(
            "best fit",
            base,
            ("simulation", "staterror", np.sqrt(_COUNT * variances.clip(0)).tolist()),
            *((name, "histosys", shape(to_counts @ x)) for name, x in residuals.shifts.items()),
        ),
        sample("to zero couplings", -slopes @ fit.best),
    ]
    parameters = []
    for axis, slope, best in zip(axes, slopes.T, fit.best.tolist(), strict=True):
        samples.append(sample(f"slope in {axis.name}", slope, (axis.name, "normfactor", None)))
        bounds = [best - 90, best + 90] if axis.ends == "periodic" else [axis.low, axis.high]
        parameters.append({"name": axis.name, "bounds": [bounds], "inits": [best]})
    counts = base + to_counts @ residuals.values
    return {
        "channels": [{"name": "optimal_observables", "samples": samples}],
        "observations": [{"name": "optimal_observables", "data": counts.tolist()}],
        "measurements": [
            {"name": axis.name, "config": {"poi": axis.name, "parameters": parameters}}
            for axis in axes
        ],
        "version": "1.0.0",
    }
