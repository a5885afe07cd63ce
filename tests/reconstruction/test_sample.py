from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st
from prior_events import from_prior

from cascadespin import Config, Detector, Processor, Status, read, reconstruct
from cascadespin.detector._response import with_factors
from cascadespin.events import flat
from cascadespin.observables import catalogue
from cascadespin.truth import match_truth

IDEAL = Detector.load("paper").without_cuts()
DELPHES = Path(__file__).parents[1] / "data" / "delphes"
TOP = toys.top_pair(1.4, 2.085)


def sample(events, topology=TOP, detector=IDEAL, **options):
    return reconstruct(events, topology, detector=detector, method="sample", **options)


def test_finds_what_the_solver_loses_to_smearing():
    exact, truth = toys.exact_events(TOP, 1500)
    events = IDEAL.smear(exact)
    solved, result = reconstruct(events, TOP, detector=IDEAL), sample(events)
    assert ak.mean(solved.status == Status.OK) < 0.9
    assert ak.all(result.status == Status.OK)
    found = result.solutions
    np.testing.assert_allclose(ak.sum(found.weight, axis=1), 1)
    mean = ak.sum((found.p4.top + found.p4.antitop).mass * found.weight, axis=1)
    low, high = np.percentile(mean / toys.mass(truth["top"] + truth["antitop"]), [16, 84])
    assert 0.88 < low < 1 < high < 1.12


def test_draws_keep_the_event_balanced_and_the_masses_in_their_widths():
    events, _ = toys.exact_events(TOP, 1500)
    p4 = sample(events).solutions.p4
    recoil = events.met.px + ak.sum(events.jets.px, axis=1) + ak.sum(events.leptons.px, axis=1)
    assert ak.max(abs(p4.top.px + p4.antitop.px - recoil)) < 1e-3
    # Half of a Breit-Wigner lies within half a width of its peak.
    assert np.median(abs(flat(p4.Wp.mass) - 80.4)) == pytest.approx(2.085 / 2, rel=0.15)


def test_a_sharp_detector_gives_the_posterior_of_the_roots():
    sharp = {"resolution": [{"constant": 1e-7}]}
    detector = IDEAL.with_cuts({"leptons": sharp, "photons": sharp})
    topology = toys.single_chain()
    events, _ = toys.exact_events(topology, 200)
    exact = reconstruct(events, topology, detector=detector, weights="posterior").solutions
    drawn = sample(events, topology, detector, max_solutions=1000).solutions
    means = [ak.sum(s.p4.N.pt * s.weight, axis=1) for s in (exact, drawn)]
    np.testing.assert_allclose(*means, rtol=0.02, atol=1)


def test_the_seed_matters():
    events, _ = toys.exact_events(TOP, 5)
    first, second = (sample(events, seed=seed).solutions.p4.nu.pz.tolist() for seed in (0, 1))
    assert first != second


@pytest.fixture(scope="module")
def top_pairs():
    return Processor("ttbar").select(read(DELPHES / "ttbar.root", truth=True)).events


def spread(ratio):
    low, median, high = np.nanpercentile(ak.fill_none(ratio, np.nan), [16, 50, 84])
    return median, (high - low) / 2 / median


def test_the_first_solution_of_a_top_pair_is_as_good_as_the_mean(top_pairs):
    result = reconstruct(top_pairs, "ttbar")
    true = ak.firsts(match_truth(top_pairs, Config.load("ttbar").topology))
    first, mass = ak.firsts(result.solutions), (true.top + true.antitop).mass
    assert spread(first.pair_mass / mass)[0] == pytest.approx(1, abs=0.04)
    off = ak.drop_none(abs(first.pair_mass - result.mean_pair_mass) / result.std_pair_mass)
    assert np.median(off) < 0.25  # a random draw has 0.67
    assert ak.max(abs(first.p4.top.mass - 172.5)) < 1.4 * 17
    assert ak.max(abs(first.pair_mass - (first.p4.top + first.p4.antitop).mass)) < 1e-6
    best = ak.firsts(reconstruct(top_pairs, "ttbar", keep="best").solutions)
    assert best.pair_mass.tolist() == first.pair_mass.tolist()


def test_the_first_solution_of_a_tau_pair_is_as_good_as_the_mean():
    topology = Config.load("ditau").topology
    exact, momenta = from_prior(topology, 500, lightest=60)
    detector = IDEAL.with_cuts({"soft_term": 10})
    result = sample(detector.smear(exact), topology, detector, observables=catalogue(topology))
    mass = toys.mass(momenta["X"])
    first, mean = (
        spread(m / mass) for m in (ak.firsts(result.solutions.pair_mass), result.mean_pair_mass)
    )
    assert first == pytest.approx(mean, abs=0.02)


def test_the_kept_solutions_follow_the_posterior(top_pairs):
    result = reconstruct(ak.concatenate([top_pairs] * 2), "ttbar", max_solutions=6)
    result = result[result.status == Status.OK]
    pulls = (result.solutions.pair_mass - result.mean_pair_mass) / result.std_pair_mass
    pulls = ak.nan_to_num(pulls, posinf=0, neginf=0)
    moments = [ak.mean(ak.sum(result.solutions.weight * pulls**k, axis=1)) for k in (1, 2)]
    assert moments == pytest.approx([0, 1], abs=0.2)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(
    what=st.sampled_from(["jets", "leptons", "met"]),
    axes=st.sampled_from([("px", "py", "pz", "E"), ("px",)]),
    shift=st.floats(-1e-3, 1e-3).filter(lambda x: abs(x) > 1e-6),
)
def test_a_small_change_of_the_input_is_a_small_change_of_the_result(top_pairs, what, axes, shift):
    def arrays(events):  # as a user has them, with no entry number
        return {name: events[name] for name in ("leptons", "jets", "met")}

    shifted = top_pairs
    for axis in set(axes) & set(top_pairs[what].fields):
        shifted = ak.with_field(shifted, top_pairs[what][axis] * (1 + shift), (what, axis))
    before, after = (
        reconstruct(arrays(e), "ttbar", observables=["pair_mass"]) for e in (top_pairs, shifted)
    )
    for estimate in (
        lambda r: r.mean_pair_mass,
        lambda r: ak.firsts(r.solutions.pair_mass),
        lambda r: ak.sum(r.solutions.pair_mass * r.solutions.weight, axis=1),
    ):
        solved = before.status == Status.OK
        change = abs(estimate(after[solved]) / estimate(before[solved]) - 1)
        assert np.nanmedian(ak.fill_none(change, np.nan)) < 5 * abs(shift)


def test_the_effect_of_the_jet_scale_is_in_proportion_to_it():
    events = IDEAL.smear(toys.exact_events(TOP, 3000)[0])
    wanted = {"pair_mass": catalogue(TOP)["pair_mass"]}

    def slope(shift):
        up, down = (
            sample(with_factors(events, "jets", 1 + sign * shift), observables=wanted)
            for sign in (1, -1)
        )
        means = [np.log(flat(result.mean_pair_mass)) for result in (up, down)]
        slopes = (means[0] - means[1]) / (2 * shift)
        return np.nanmean(slopes), np.nanstd(slopes) / np.sqrt(len(slopes))

    large, _ = slope(0.03)
    for found, error in map(slope, (0.001, 0.01)):
        assert found == pytest.approx(large, abs=3 * error)
        assert error < 0.5 * large  # new random numbers would bury the effect
