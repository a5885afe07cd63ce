import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import Detector, Status, reconstruct
from cascadespin.events import flat

IDEAL = Detector.load("paper").without_cuts()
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
