"""The likelihood with backgrounds and systematic errors, as HistFactory models in pyhf.

HistFactory is described by Cranmer et al., CERN-OPEN-2012-016, and pyhf by Heinrich et al.,
JOSS 6 (2021) 2823.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cascadespin.errors import require
from cascadespin.events import Floats
from cascadespin.inference._spin_test.counting import effective_size, shares_of
from cascadespin.inference._spin_test.features import mixed
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.moments import Measurement

_CHANNEL = "discriminant"
_SIGNAL = "signal_strength"
_STATISTICS = "template_statistics"
_NUISANCE_DRAWS = 4000


def workspace(
    templates: Expectation[Distribution], hypothesis: str, counts: Floats
) -> dict[str, Any]:
    """The HistFactory workspace of one hypothesis, scaled to the observed `counts` in each bin."""
    samples = []
    for name, share in templates.mixture(hypothesis).items():
        template, events = templates.nominal[name], share * float(counts.sum())
        # An empty bin holds a quarter of an event, with an error of one: data may fall in it.
        one_event = 1 / effective_size(template)
        nominal = np.maximum(shares_of(template), one_event / 4)
        errors = np.maximum(template.errors / template.total, one_event)
        modifiers = [_modifier(_STATISTICS, "staterror", (events * errors).tolist())]
        if name == hypothesis:
            modifiers.append(_modifier(_SIGNAL, "normfactor", None))
        elif error := templates.backgrounds[name].error:
            factors = {"hi": 1 + error, "lo": 1 / (1 + error)}
            modifiers.append(_modifier(f"{name}_normalisation", "normsys", factors))
        for variation in templates.variations:
            if sides := templates.sides(variation, name):
                shifts = {side: shares_of(h) - shares_of(template) for side, h in sides.items()}
                shapes = {}
                for key, side in (("hi_data", 1), ("lo_data", -1)):
                    shift = shifts[side] if side in shifts else -shifts[-side]
                    shapes[key] = (events * np.maximum(nominal + shift, one_event / 4)).tolist()
                modifiers.append(_modifier(variation, "histosys", shapes))
        samples.append({"name": name, "data": (events * nominal).tolist(), "modifiers": modifiers})
    bounds = [{"name": _SIGNAL, "bounds": [[0, 10 / templates.mixture(hypothesis)[hypothesis]]]}]
    return {
        "version": "1.0.0",
        "channels": [{"name": _CHANNEL, "samples": samples}],
        "observations": [{"name": _CHANNEL, "data": counts.tolist()}],
        "measurements": [{"name": hypothesis, "config": {"poi": _SIGNAL, "parameters": bounds}}],
    }


def _modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


@dataclass(frozen=True)
class Fit:
    """The log-likelihood less the saturated model's (NaN if the fit failed), and the pulls."""

    log_likelihood: float
    pulls: dict[str, Measurement]


class HistFactoryModel:
    """Profile likelihoods from pyhf, and pseudo-experiments drawn from the same models.

    The likelihood is ``L = prod_b Poisson(n_b | mu s_b(a) + b_b(a)) prod_k Gauss(a_k)``, maximised
    over the signal strength ``mu`` and the nuisance parameters ``a``. A pseudo-experiment first
    draws ``a`` from its constraints, and then the counts (Cousins and Highland, Nucl. Instrum.
    Meth. A 320 (1992) 331). Fitting each one would take hours. Their log-likelihood is therefore
    the Gaussian limit ``-d^T V^-1 d / 2``, where ``d`` is the mean score less its expectation, and
    ``V`` is its covariance, the nuisance parameters' part included.

    Parameters
    ----------
    templates : Expectation of Distribution
    centres : array, shape (bins, axes)
        The mean score in each bin.
    rng : numpy.random.Generator
    """

    def __init__(
        self, templates: Expectation[Distribution], centres: Floats, rng: np.random.Generator
    ) -> None:
        self._pyhf = require("pyhf", "A spin test with backgrounds or systematic errors")
        self._templates, self._centres = templates, centres
        self._draws = np.array([self._drawn(name, rng) for name in templates.hypotheses])

    def _model(self, hypothesis: str, counts: Floats, batch_size: int | None = None) -> Any:
        spec = workspace(self._templates, hypothesis, counts)
        parameters = spec["measurements"][0]["config"]["parameters"]
        return self._pyhf.Model(
            {"channels": spec["channels"], "parameters": parameters},
            poi_name=_SIGNAL,
            batch_size=batch_size,
            validate=False,
        )

    def _drawn(self, hypothesis: str, rng: np.random.Generator) -> Floats:
        """The bins' probabilities for random nuisance parameters, shape (draws, bins)."""
        model = self._model(hypothesis, np.ones(1), _NUISANCE_DRAWS)
        widths = np.zeros(model.config.npars)
        for name in model.config.auxdata_order:
            widths[model.config.par_slice(name)] = model.config.param_set(name).width()
        # Mirrored pairs keep the mean of the draws from wandering off the nominal template.
        steps = rng.normal(size=(_NUISANCE_DRAWS // 2, len(widths))) * widths
        parameters = model.config.suggested_init() + np.concatenate([steps, -steps])
        expected = np.maximum(np.asarray(model.expected_actualdata(parameters)), 1e-9)
        return np.asarray(expected / expected.sum(axis=1, keepdims=True))

    def fit(self, hypothesis: str, data: Distribution) -> Fit:
        """Maximise the likelihood of one hypothesis with MIGRAD."""
        from iminuit import Minuit

        counts = effective_size(data) * shares_of(data)
        model = self._model(hypothesis, counts)
        config = model.config
        observed, start = (
            np.concatenate([counts, config.auxdata]),
            np.array(config.suggested_init()),
        )
        saturated = (
            self._pyhf.probability.Poisson(np.maximum(counts, 1e-300)).log_prob(counts).sum()
        )
        saturated += model.constraint_logpdf(np.array(config.auxdata), start)

        def deviance(parameters: Floats) -> float:
            with np.errstate(invalid="ignore", divide="ignore"):
                value = 2 * float(saturated - model.logpdf(parameters, observed)[0])
            return value if math.isfinite(value) else 1e30  # a variation gave a negative yield

        minuit = Minuit(deviance, start, name=config.par_names)
        minuit.limits = config.suggested_bounds()
        minuit.migrad()
        if not minuit.valid:
            return Fit(math.nan, {})
        pulls = {
            name: Measurement(minuit.values[name], minuit.errors[name])
            for name in config.auxdata_order
            if name != _STATISTICS
        }
        return Fit(-minuit.fval / 2, pulls)

    def excesses(
        self, hypothesis: int, data: Distribution, trials: int, rng: np.random.Generator
    ) -> Floats:
        """Bin shares of pseudo-data less the nominal expectation, shape (trials, bins)."""
        events = max(1, round(effective_size(data)))
        counts = rng.multinomial(
            events, self._draws[hypothesis, np.arange(trials) % _NUISANCE_DRAWS]
        )
        return counts / events - mixed(
            self._templates.map(shares_of), self._templates.hypotheses[hypothesis]
        )

    def experiments(self, events: int, trials: int, rng: np.random.Generator) -> Floats:
        """Log-likelihoods of pseudo-data, shape (true hypothesis, trials, hypotheses)."""
        counts = rng.multinomial(events, self._draws[:, np.arange(trials) % _NUISANCE_DRAWS])
        scores = counts @ self._centres / events
        expected = self._draws.mean(axis=1) @ self._centres
        residuals = scores - expected[:, None]
        covariance = np.mean(residuals.mT @ residuals, axis=0) / trials
        covariance += 1e-9 * np.diag(self._centres.var(axis=0))  # templates that never overlap
        gaps = scores[:, :, None] - expected
        return np.asarray(-((gaps @ np.linalg.pinv(covariance)) * gaps).sum(axis=-1) / 2)
