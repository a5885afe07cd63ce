"""Lepton colliders, where the sum of all final particles is known."""

import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import Detector, Topology
from cascadespin.kinematics import total
from cascadespin.reconstruction import reconstruct

UNCUT = Detector.load("paper").without_cuts()


def tree(first, second, free=(), **momentum):
    """Two chains with these masses, of which those named `free` are left out; and all masses."""
    a, b = toys.chain(first, "a"), toys.chain(second, "b")
    masses = a[3] | b[3]
    known = {name: mass for name, mass in masses.items() if name not in free}
    whole = {"E": 500} | momentum
    return Topology(a[0] + b[0], [a[1], b[1]], a[2] | b[2], known, total_momentum=whole), masses


def collide(topology, masses, size, spread=0.0):
    whole = np.array(topology.total_momentum.value.parts)[:, None] * np.ones(size)
    whole[3] += spread * np.random.default_rng(1).normal(size=size)
    momenta = toys.decay(topology, size, masses=masses, whole=whole)
    return toys.as_events(topology, momenta), momenta


@pytest.mark.parametrize(
    "chains",
    [
        ((180, 97), (180, 97)),
        ((200, 150, 60), (180, 97), ["P0b"]),
        ((180, 97), (220, 170, 120, 50), ["P0a", "P1a"]),
    ],
    ids=["2+2", "3+1", "0+4"],
)
def test_the_truth_is_a_root(chains):
    topology, masses = tree(*chains, pz=40)
    events, momenta = collide(topology, masses, 2000)
    result = reconstruct(events, topology, detector=UNCUT)
    assert topology.method == "solve"
    assert toys.share_found(result, momenta, topology) > 0.999


def test_both_roots_of_a_scalar_pair_weigh_the_same_whatever_the_protons_energy():
    topology, masses = tree((180, 97), (180, 97), pz=40)
    events, _ = collide(topology, masses, 100)
    result = reconstruct(events, topology, detector=UNCUT, weights="posterior", sqrt_s=600)
    np.testing.assert_allclose(np.asarray(ak.ravel(result.solutions.weight)), 0.5, rtol=1e-6)


def test_a_recoil_mass():
    topology = Topology(
        ["Z -> a b", "X -> Z H"],
        ["H"],
        {"a": {"from": "photons"}, "b": {"from": "photons"}},
        {},
        total_momentum={"E": 250},
    )
    events, _ = collide(topology, {"X": 250, "Z": 91, "H": 125}, 50)
    recoil = reconstruct(events, topology, detector=UNCUT).solutions.p4.H.mass
    np.testing.assert_allclose(np.asarray(recoil), np.full((50, 1), 125))


def test_draws_spread_as_the_beams_do():
    topology, masses = tree((180, 97), (180, 97), errors={"E": 2})
    events, _ = collide(topology, masses, 300, spread=2)
    found = reconstruct(UNCUT.smear(events), topology, detector=UNCUT, method="sample").solutions
    assert ak.mean(ak.num(found) > 0) > 0.99
    whole = total(found.p4[name] for name in topology.roots)
    assert ak.max(whole.p) < 1e-6
    assert ak.std(whole.E, weight=found.weight) == pytest.approx(2, rel=0.1)
    assert ak.max(abs(found.p4.P0a.mass - 180)) < 1e-4


@pytest.mark.parametrize("spread", [0, 2])
def test_the_fit_has_the_chi2_of_its_degrees_of_freedom(spread):
    topology, masses = tree((200, 150, 60), (220, 140, 70), errors={"E": spread})
    events, momenta = collide(topology, masses, 400, spread)
    assert (topology.method, topology.count.degrees_of_freedom) == ("fit", 2)
    result = reconstruct(UNCUT.smear(events), topology, detector=UNCUT, chi2_max=30)
    assert ak.mean(ak.num(result.solutions)) > 0.98
    assert ak.mean(result.solutions.chi2) == pytest.approx(2, abs=0.35)
    assert toys.share_found(result, momenta, topology, within=15) > 0.85
