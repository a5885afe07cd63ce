"""Trees with no invisible particle."""

import awkward as ak
import numpy as np
import pytest
import toys

import cascadespin
from cascadespin import Config, Detector, Topology, reconstruct
from cascadespin.errors import ConfigError
from cascadespin.events import flat
from cascadespin.observables import catalogue

UNCUT = Detector.load("paper").without_cuts()
Z = {
    "topology": {
        "decays": ["Z -> lm lp"],
        "invisible": [],
        "opposite_sign_same_flavour": [["lm", "lp"]],
    },
    "visible": {"lm": {"from": "leptons", "charge": -1}, "lp": {"from": "leptons", "charge": 1}},
    "masses": {"Z": {"value": 91.19, "width": 2.5}},
}
ZZ = {
    "topology": {
        "decays": ["H -> Z Zstar", "Z -> am ap", "Zstar -> bm bp"],
        "invisible": [],
        "opposite_sign_same_flavour": [["am", "ap"], ["bm", "bp"]],
    },
    "visible": {
        name: {"from": "leptons", "charge": 1 if name[1] == "p" else -1}
        for name in ("am", "ap", "bm", "bp")
    },
    "masses": {"H": 125, "Z": {"value": 91.19, "width": 2.5}},
}


def four_leptons(size):
    topology = Topology.from_dict(ZZ)
    momenta = toys.decay(topology, size, masses={"Zstar": 25})
    return topology, UNCUT.smear(toys.as_events(topology, momenta)), momenta


def test_the_known_mass_picks_the_pairing_of_four_leptons():
    topology, events, momenta = four_leptons(300)
    solutions = reconstruct(events, topology, detector=UNCUT).solutions
    assert ak.all(ak.num(solutions) >= 2)
    np.testing.assert_allclose(flat(ak.sum(solutions.weight, axis=1)), 1)
    assert ak.mean(abs(solutions.p4.Z.pz[:, 0] - momenta["Z"][2]) < 0.05 * momenta["Z"][3]) > 0.93


def test_a_fit_imposes_the_masses_and_has_unit_pulls():
    topology, events, _ = four_leptons(500)
    best = ak.drop_none(
        ak.firsts(reconstruct(events, topology, detector=UNCUT, method="fit").solutions)
    )
    assert len(best) > 480
    assert ak.std(best.p4.H.mass) > 0.5
    np.testing.assert_allclose(flat(best.fitted.H.mass), 125, atol=1e-3)
    assert ak.std(best.pulls.am.pt) == pytest.approx(1, abs=0.15)


def test_the_collins_soper_angle_is_the_textbook_one():
    topology = Topology.from_dict(Z)
    events, _ = toys.exact_events(topology, 50)
    s = reconstruct(events, topology, detector=UNCUT, observables=catalogue(topology)).solutions
    a, b, z = s.p4.lm, s.p4.lp, s.p4.Z
    expected = ((a.E + a.pz) * (b.E - b.pz) - (a.E - a.pz) * (b.E + b.pz)) / (z.mass * z.mt)
    np.testing.assert_allclose(flat(s.cos_collins_soper), flat(np.sign(z.pz) * expected), atol=1e-6)


def test_the_spin_test_tells_a_vector_from_a_scalar():
    config = Z | {
        "hypotheses": {"vector": {"spins": {"Z": 1}}, "scalar": {"spins": {"Z": 0}}},
        "samples": {
            "data": {"hypothesis": "vector", "events": 1500, "role": "data"},
            "vector": {"hypothesis": "vector", "events": 4000},
            "scalar": {"hypothesis": "scalar", "events": 4000},
        },
        "spin_test": {},
        "detector": {"name": "paper"},
        "run": {"cuts": False},
    }
    result = cascadespin.run(Config.load(config))
    assert "prefer vector" in (text := result.summary["conclusions"][0]["text"])
    assert "not exclude" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "sample"}, "has none"), ({"method": "fit", "hesse": True}, "has none")],
)
def test_refusals(options, message):
    topology, events, _ = four_leptons(5)
    with pytest.raises(ConfigError, match=message):
        reconstruct(events, topology, detector=UNCUT, **options)
