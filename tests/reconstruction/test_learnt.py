"""Reconstruction with a learnt detector's transfer functions and radiation."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from scipy import integrate, stats

from cascadespin import Config, Detector, Processor, read
from cascadespin.reconstruction._core import reconstruct_events
from cascadespin.reconstruction._inputs.transfer import Tails
from cascadespin.reconstruction._sampling.fluctuations import normal
from cascadespin.truth import is_right, match_truth

DELPHES = Path(__file__).parents[1] / "data" / "delphes"
TAILS = Tails(0.7, -0.03, 0.1, 0.07, 0.3, 0.7)


def selected(name, file):
    config = Config.load(name)
    chosen = Processor(config).select(read(DELPHES / file, truth=True))
    return config, chosen.events, chosen.detector


def test_draws_follow_the_two_gaussians():
    mean, width, quantile = TAILS.choose(np.random.default_rng(0).random(20_000))
    u = mean + width * normal(quantile)
    core, tail = stats.norm(-0.03, 0.1), stats.norm(0.07, 0.3)
    assert stats.kstest(u, lambda x: 0.7 * core.cdf(x) + 0.3 * tail.cdf(x)).pvalue > 0.01


@pytest.mark.parametrize(("seen", "width"), [(0.0, 0.5), (3.0, 0.4), (-1.5, 2.0)])
def test_the_fits_correction_is_the_ratio_of_two_integrals(seen, width):
    error, others = 0.15, stats.norm(seen, width).pdf
    variance = 1 / (1 + width**-2)

    def both(z):
        core, tail = (
            stats.norm.pdf(z, np.expm1(m) / error, np.exp(m) * s / error)
            for m, s in ((-0.03, 0.1), (0.07, 0.3))
        )
        return (0.7 * core + 0.3 * tail) * np.exp(2 * error * z)

    z = np.linspace(-15, 15, 3001)
    ratio = integrate.simpson(both(z) * others(z)) / integrate.simpson(
        stats.norm.pdf(z) * others(z)
    )
    assert TAILS.correction(error, seen * variance / width**2, variance) == pytest.approx(ratio)


def test_sampling_finds_the_top_pairs_mass_whatever_the_chunks():
    config, events, detector = selected("ttbar", "ttbar.root")
    assert detector.learnt
    method, wanted = config.options.method_for(config.topology), config.catalogue

    def run(part):
        return reconstruct_events(events[part], method, detector, observables=wanted)

    whole, part = run(slice(None)), run(slice(11, None))
    for name in ("mean_pair_mass", "std_cos_opening"):
        np.testing.assert_array_equal(np.asarray(whole[name][11:]), np.asarray(part[name]))
    assert whole.solutions.p4.nu.pz[11:].tolist() == part.solutions.p4.nu.pz.tolist()
    true = ak.firsts(match_truth(events, config.topology))
    ratio = ak.drop_none(whole.mean_pair_mass / (true.top + true.antitop).mass).to_numpy()
    low, median, high = np.nanpercentile(ratio, [16, 50, 84])
    assert np.isfinite(ratio).mean() > 0.95
    assert median == pytest.approx(1, abs=0.04)
    assert high - low < 0.32


def test_the_fit_keeps_its_likeliest_minimum_and_offers_the_others():
    config, events, detector = selected("double-chain", "sbottom.root")
    topology = config.topology
    result = reconstruct_events(
        events, config.options.method_for(topology), detector, candidates=True
    )
    assert ak.max(ak.num(result.solutions)) == 1
    solved = result[ak.num(result.solutions) > 0]
    np.testing.assert_allclose(np.asarray(ak.sum(solved.candidates.weight, axis=1)), 1)
    likeliest = solved.candidates[ak.argmax(solved.candidates.weight, axis=1, keepdims=True)]
    assert likeliest.p4.N1.pz.tolist() == solved.solutions.p4.N1.pz.tolist()

    gaussian = Detector.load("delphes-cms")
    plain = reconstruct_events(
        events, config.options.method_for(topology), gaussian, candidates=True
    )
    assert "candidates" not in plain.fields
    assert len(solved) > ak.sum(ak.num(plain.solutions))
    right = is_right(result.candidates, match_truth(events, topology), topology)
    assert ak.mean(ak.any(right, axis=1)) > 0.45
