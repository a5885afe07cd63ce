"""The likelihood with backgrounds and systematic errors, as a HistFactory model.

HistFactory is described by Cranmer et al., CERN-OPEN-2012-016. The workspaces are in the JSON
format of pyhf (Heinrich et al., JOSS 6 (2021) 2823), which finds the same likelihood in them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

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
    templates: Expectation[Distribution],
    hypothesis: str,
    counts: Floats,
    yields: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """The HistFactory workspace of one hypothesis, with the observed `counts` in each bin.

    The samples in `yields` have those numbers of events, and the others their share of the counts.
    """
    samples, yields = [], yields or {}
    for name, share in templates.mixture(hypothesis).items():
        template, events = templates.nominal[name], yields.get(name, share * float(counts.sum()))
        one_event = 1 / effective_size(template)
        nominal = _filled(template, one_event)
        errors = np.maximum(template.errors / template.total, one_event)
        modifiers = [_modifier(_STATISTICS, "staterror", (events * errors).tolist())]
        if name == hypothesis:
            modifiers.append(_modifier(_SIGNAL, "normfactor", None))
            bounds = [[0, 10 * max(1, float(counts.sum()) / events)]]
        elif error := templates.backgrounds[name].error:
            factors = {"hi": 1 + error, "lo": 1 / (1 + error)}
            modifiers.append(_modifier(f"{name}_normalisation", "normsys", factors))
        for variation in templates.variations:
            sides = {}
            for side, histogram in templates.sides(variation, name).items():
                counted = name in yields or templates.is_absolute(name)
                rate = templates.rates[variation, name, side] if counted else 1
                sides[side] = rate * _filled(histogram, one_event)
                sides.setdefault(-side, np.maximum(2 * nominal - sides[side], one_event / 4))
            if sides:
                shapes = {"hi_data": events * sides[1], "lo_data": events * sides[-1]}
                data = {key: shape.tolist() for key, shape in shapes.items()}
                modifiers.append(_modifier(variation, "histosys", data))
        samples.append({"name": name, "data": (events * nominal).tolist(), "modifiers": modifiers})
    config = {"poi": _SIGNAL, "parameters": [{"name": _SIGNAL, "bounds": bounds}]}
    return {
        "version": "1.0.0",
        "channels": [{"name": _CHANNEL, "samples": samples}],
        "observations": [{"name": _CHANNEL, "data": counts.tolist()}],
        "measurements": [{"name": hypothesis, "config": config}],
    }


def _filled(histogram: Distribution, one_event: float) -> Floats:
    """The bins' shares, with a quarter of an event in an empty one: data may fall in it."""
    shares = np.maximum(shares_of(histogram), one_event / 4)
    return np.asarray(shares / shares.sum())


def _modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


class _Prediction:
    """The expected counts of a workspace's samples, of which the first is the signal.

    The parameters are the signal strength, then the `nuisances`, then one for each bin's
    statistical error. All but the first are in standard deviations. This is what pyhf computes,
    but fast enough that dozens of variations add little to a run.
    """

    def __init__(self, samples: Sequence[Mapping[str, Any]]) -> None:
        self._nominal = np.array([sample["data"] for sample in samples])
        modifiers = [(i, m) for i, sample in enumerate(samples) for m in sample["modifiers"]]
        names = (m["name"] for _, m in modifiers if m["type"] in {"normsys", "histosys"})
        self.nuisances = list(dict.fromkeys(names))
        self._odd, self._even = np.zeros((2, len(self.nuisances), *self._nominal.shape))
        self._log_factors = np.zeros((len(self.nuisances), len(samples)))
        variances = np.zeros(self._nominal.shape[1])
        for sample, modifier in modifiers:
            data = modifier["data"]
            if modifier["type"] == "staterror":
                variances += np.square(data)
            elif modifier["type"] == "normsys":
                index = self.nuisances.index(modifier["name"])
                self._log_factors[index, sample] = math.log(data["hi"])
            elif modifier["type"] == "histosys":
                index = self.nuisances.index(modifier["name"])
                up, down = np.array([data["hi_data"], data["lo_data"]]) - self._nominal[sample]
                self._odd[index, sample] = (up - down) / 2
                self._even[index, sample] = (up + down) / 2
        self._errors = np.sqrt(variances) / self._nominal.sum(axis=0)
        self.nominal = np.append(1.0, np.zeros(len(self.nuisances) + len(variances)))

    def __call__(self, parameters: Floats) -> Floats:
        """The counts, shape (..., bins), at parameters of shape (..., parameters)."""
        count, shape = len(self.nuisances), (*parameters.shape[:-1], *self._nominal.shape)
        a, by_bin = parameters[..., 1 : 1 + count], parameters[..., 1 + count :]
        # HistFactory's interpolation "code4p": |a|, with its kink smoothed by a polynomial.
        smooth = np.where(abs(a) < 1, a**2 * (15 + a**2 * (3 * a**2 - 10)) / 8, abs(a))
        flat = (count, self._nominal.size)
        change = a @ self._odd.reshape(flat) + smooth @ self._even.reshape(flat)
        factors = np.exp(a @ self._log_factors)
        factors[..., 0] *= parameters[..., 0]
        counts = (factors[..., None] * (self._nominal + change.reshape(shape))).sum(axis=-2)
        return np.asarray(np.maximum(counts * (1 + self._errors * by_bin), 1e-9))


@dataclass(frozen=True)
class Fit:
    """The log-likelihood less the saturated model's (NaN if the fit failed), and the pulls."""

    log_likelihood: float
    pulls: dict[str, Measurement]


class HistFactoryModel:
    """Profile likelihoods, and pseudo-experiments drawn from the same models.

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
        self._templates, self._centres = templates, centres
        self._draws = np.array([self._drawn(name, rng) for name in templates.hypotheses])

    def _prediction(self, hypothesis: str, counts: Floats) -> _Prediction:
        return _Prediction(workspace(self._templates, hypothesis, counts)["channels"][0]["samples"])

    def _drawn(self, hypothesis: str, rng: np.random.Generator) -> Floats:
        """The bins' probabilities for random nuisance parameters, shape (draws, bins)."""
        prediction = self._prediction(hypothesis, np.ones(1))
        # Mirrored pairs keep the mean of the draws from wandering off the nominal template.
        steps = rng.normal(size=(_NUISANCE_DRAWS // 2, len(prediction.nominal)))
        steps[:, 0] = 0
        expected = prediction(prediction.nominal + np.concatenate([steps, -steps]))
        return np.asarray(expected / expected.sum(axis=1, keepdims=True))

    def fit(self, hypothesis: str, data: Distribution) -> Fit:
        """Maximise the likelihood of one hypothesis with MIGRAD."""
        from iminuit import Minuit

        counts = effective_size(data) * shares_of(data)
        prediction = self._prediction(hypothesis, counts)

        def deviance(parameters: Floats) -> Floats:
            expected = prediction(parameters)
            poisson = 2 * (expected - counts + xlogy(counts, counts / expected)).sum(axis=-1)
            return np.asarray(poisson + np.square(parameters[..., 1:]).sum(axis=-1))

        def gradient(parameters: Floats) -> Floats:
            steps = 1e-6 * np.eye(len(parameters))
            return (deviance(parameters + steps) - deviance(parameters - steps)) / 2e-6

        minuit = Minuit(lambda at: float(deviance(at)), prediction.nominal, grad=gradient)
        minuit.limits[0] = (0, None)
        minuit.migrad()
        if not minuit.valid:
            return Fit(math.nan, {})
        pulls = map(Measurement, minuit.values[1:], minuit.errors[1:])
        return Fit(-minuit.fval / 2, dict(zip(prediction.nuisances, pulls, strict=False)))

    def excesses(
        self, hypothesis: int, data: Distribution, trials: int, rng: np.random.Generator
    ) -> Floats:
        """Bin shares of pseudo-data less the nominal expectation, shape (trials, bins)."""
        events, shares = max(1, round(effective_size(data))), self._templates.map(shares_of)
        name, draws = shares.hypotheses[hypothesis], self._draws[hypothesis]
        counts = rng.multinomial(events, draws[np.arange(trials) % _NUISANCE_DRAWS])
        # The share of a predicted background is taken from the observed total, which fluctuates.
        contrast = sum(
            background.fraction * (shares.nominal[key] - shares.nominal[name])
            for key, background in shares.backgrounds.items()
            if background.absolute
        )
        fluctuation = rng.normal(size=(trials, 1)) * contrast / math.sqrt(events)
        return np.asarray(counts / events + fluctuation - mixed(shares, name))

    def experiments(self, events: int, trials: int, rng: np.random.Generator) -> Floats:
        """Log-likelihoods of pseudo-data, shape (true hypothesis, trials, hypotheses)."""
        counts = _counts(events, self._draws[:, np.arange(trials) % _NUISANCE_DRAWS], rng)
        scores = counts @ self._centres / events
        expected = self._draws.mean(axis=1) @ self._centres
        residuals = scores - expected[:, None]
        covariance = np.mean(residuals.mT @ residuals, axis=0) / trials
        covariance += 1e-9 * np.diag(self._centres.var(axis=0))  # templates that never overlap
        gaps = scores[:, :, None] - expected
        return np.asarray(-((gaps @ np.linalg.pinv(covariance)) * gaps).sum(axis=-1) / 2)


def _counts(events: int, probabilities: Floats, rng: np.random.Generator) -> Floats:
    """Multinomial counts for probabilities of shape (..., bins), to be summed over the bins.

    Such a sum is Gaussian from some tens of events on, and Gaussian counts are quicker to draw.
    """
    if events < 30:
        return rng.multinomial(events, probabilities).astype(np.float64)
    scatter = np.sqrt(events * probabilities) * rng.standard_normal(probabilities.shape, np.float32)
    return np.asarray(scatter + probabilities * (events - scatter.sum(axis=-1, keepdims=True)))
