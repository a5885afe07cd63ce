import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import CascadeSpinError, CascadeSpinWarning, Detector, Topology, fit_masses
from cascadespin.detector._response import with_factors
from cascadespin.errors import ConfigError
from cascadespin.inference._mass_fit import inputs as mass_input
from cascadespin.inference._mass_fit.calibration import _bounded, _metric
from cascadespin.inference._mass_fit.likelihood import Scores
from cascadespin.reconstruction import Options

DETECTOR = Detector.load("paper")
TRUE = {"P0": 600, "P1": 400, "P2": 250, "P3": 100}


def one_chain(masses):
    """Four steps, with two leptons, two photons and a massless end: one constraint to spare."""
    decays, invisible, visible, entries = toys.chain([*masses, 0])
    visible |= {"v1": {"from": "leptons"}, "v2": {"from": "leptons"}}
    return Topology(
        decays, [invisible], visible, entries, opposite_sign_same_flavour=[["v1", "v2"]]
    )


TRUTH = one_chain(TRUE.values())
START = one_chain([690, 340, 287, 85])


@pytest.fixture(scope="module")
def events():
    return DETECTOR.smear(toys.exact_events(TRUTH, 300)[0])


@pytest.fixture(scope="module")
def fit(events):
    return fit_masses(events, START)


def test_masses_are_found_from_a_rough_start(fit):
    assert list(fit.masses) == list(TRUE)  # the massless one stays
    for name, mass in fit.masses.items():
        assert abs(mass.value - TRUE[name]) < 3.5 * mass.error < 0.08 * TRUE[name]
        assert fit.topology.masses[name].value == mass.value
    assert fit.chi2 == pytest.approx(TRUTH.count.degrees_of_freedom, abs=0.3)


def test_profiles_rise_on_both_sides(fit):
    for name, (masses, rise) in fit.profiles.items():
        assert abs(masses[rise.argmin()] - fit.masses[name].value) < 2.5 * fit.masses[name].error
        assert min(rise[0], rise[-1]) > 4


def test_fixed_masses_and_negative_weights(events, fit):
    # Another spectrum is added and taken away again, so that it must leave no trace.
    other = DETECTOR.smear(toys.exact_events(one_chain([603, 400, 250, 100]), 100, seed=1)[0])
    mixed = ak.concatenate([events, other, ak.with_field(other, -other.weight, "weight")])
    held = fit_masses(mixed, TRUTH, fixed=["P1", "P2", "P3"], profiles=False)
    assert list(held.masses) == ["P0"]
    assert abs(held.masses["P0"].value - 600) < 3.5 * held.masses["P0"].error
    assert held.masses["P0"].error < fit.masses["P0"].error
    assert held.topology.masses["P1"].value == 400


def test_a_wrong_detector_is_noticed():
    coarse = DETECTOR.with_cuts({"leptons": {"resolution": [{"constant": 0.05}]}})
    events = coarse.smear(toys.exact_events(TRUTH, 300)[0])
    with pytest.warns(CascadeSpinWarning, match="not as assumed"):
        fit = fit_masses(events, TRUTH, fixed=["P1", "P2", "P3"], profiles=False)
    assert not fit.valid


def test_events_that_are_no_such_decay_fail(events):
    shuffled = ak.with_field(events, events.leptons[::-1], "leptons")
    with pytest.raises(CascadeSpinError, match="mass fit failed"):
        fit_masses(shuffled, TRUTH, fixed=["P1", "P2", "P3"], profiles=False)


@pytest.mark.parametrize("size", [0, 1, 25])
def test_too_few_events(events, size):
    with pytest.raises(CascadeSpinError, match="needs 30 accepted events"):
        fit_masses(events[:size], START)


@pytest.mark.parametrize("weights", [-np.ones(300), np.resize([1, -0.9], 300)])
def test_weights_that_cancel(events, weights):
    with pytest.raises(CascadeSpinError, match="weights make worth"):
        fit_masses(ak.with_field(events, weights, "weight"), START)


@pytest.mark.parametrize(
    ("topology", "fixed", "message"),
    [
        (toys.single_chain(), [], "only in an over-constrained"),
        (toys.top_pair(), [], "only in an over-constrained"),
        (START, ["P9"], "no mass entry 'P9'"),
        (START, list(TRUE), "nothing to fit"),
    ],
)
def test_refusals(events, topology, fixed, message):
    with pytest.raises(ConfigError, match=message):
        fit_masses(events, topology, fixed=fixed)


def test_the_pick_is_bounded_and_independent_of_chunks(events, monkeypatch):
    def pick(events):
        return mass_input.pick_events(events, TRUTH, DETECTOR, Options(), 50)

    whole = pick(events)
    assert len(whole) == 50
    chunked = pick(ak.concatenate([pick(events[200:]), pick(events[:200])]))
    assert chunked.entry.tolist() == whole.entry.tolist()
    shifted = pick(with_factors(events, "jets", 1.001))
    assert len(set(shifted.entry.tolist()) - set(whole.entry.tolist())) <= 1
    monkeypatch.setattr(mass_input, "_MAX_ASSIGNMENTS", 40)
    assert len(pick(events)) == 10  # of four assignments each


def test_one_diverging_gradient_is_bounded_and_the_others_are_kept():
    rng = np.random.default_rng(0)
    gradient = rng.normal(size=(900, 4)) @ rng.normal(size=(4, 4)) * [1e-5, 1e-4, 1, 3]
    spoilt = gradient * np.where(np.arange(900) == 7, 1e5, 1)[:, None]
    bounded = _bounded(Scores(None, spoilt, None, None, None), _metric(spoilt)).gradient
    np.testing.assert_array_equal(np.delete(bounded, 7, 0), np.delete(gradient, 7, 0))
    length2 = bounded[7] @ np.linalg.solve(np.cov(gradient.T), bounded[7])
    assert np.sqrt(length2) == pytest.approx(25, rel=0.02)
