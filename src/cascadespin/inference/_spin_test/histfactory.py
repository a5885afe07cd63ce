"""The likelihood with backgrounds and systematic errors, as a HistFactory model.

HistFactory is described by Cranmer et al., CERN-OPEN-2012-016. The workspaces are in the JSON
format of pyhf (Heinrich et al., JOSS 6 (2021) 2823), which finds the same likelihood in them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from cascadespin.events import Floats
from cascadespin.inference._spin_test.binning import effective_size, shares_of
from cascadespin.inference._spin_test.hypotheses import Expectation
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.moments import Measurement

_CHANNEL = "discriminant"
_SIGNAL = "signal_strength"
_STATISTICS = "template_statistics"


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


def profile(
    templates: Expectation[Distribution], hypothesis: str, counts: Floats
) -> tuple[float, dict[str, Measurement]]:
    """The profile log-likelihood less the saturated model's (NaN if MIGRAD fails), and the pulls.

    The likelihood is ``L = prod_b Poisson(n_b | mu s_b(a) + b_b(a)) prod_k Gauss(a_k)``, maximised
    over the signal strength ``mu`` and the nuisance parameters ``a``.
    """
    from iminuit import Minuit

    prediction = _Prediction(workspace(templates, hypothesis, counts)["channels"][0]["samples"])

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
        return math.nan, {}
    pulls = map(Measurement, minuit.values[1:], minuit.errors[1:])
    return -minuit.fval / 2, dict(zip(prediction.nuisances, pulls, strict=False))
