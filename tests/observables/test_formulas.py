"""Bin edges, formulas of other observables, and the lab's delta phi."""

import pickle

import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import Config, Detector, Processor, reconstruct
from cascadespin.errors import ConfigError
from cascadespin.events import flat
from cascadespin.observables import catalogue

UNCUT = Detector.load("paper").without_cuts()
TOP = Config.load("ttbar").topology


def solved(topology, specs, **options):
    found = pickle.loads(pickle.dumps(catalogue(topology, specs)))
    events = toys.exact_events(topology, 30)[0]
    options |= {"detector": UNCUT, "observables": found, "weights": "posterior"}
    return found, reconstruct(events, topology, **options)


def test_a_formula_is_computed_for_each_solution_and_then_averaged():
    specs = {
        "twice": {"expression": "2 * kk + excess - excess"},
        "kk": {"expression": "cos_k_lp * cos_k_lm"},
        "excess": {"expression": "pair_mass - seen"},
        "seen": {"kind": "mass", "particles": ["lp", "lm"], "momenta": "measured"},
        "dphi": {"kind": "delta_phi", "particles": ["lp", "lm"]},
    }
    found, result = solved(TOP, specs)
    s = result.solutions
    product = s.cos_k_lp * s.cos_k_lm
    np.testing.assert_allclose(flat(s.twice), 2 * flat(product), atol=1e-9)
    np.testing.assert_allclose(flat(s.excess), flat(s.pair_mass - (s.p4.lp + s.p4.lm).mass), 1e-6)
    np.testing.assert_allclose(flat(s.dphi), flat(abs(s.p4.lp.deltaphi(s.p4.lm))))
    has = ak.num(s) > 0
    for name, values in {"kk": product, "dphi": s.dphi}.items():
        mean = ak.sum(s.weight * values, axis=1)
        np.testing.assert_allclose(flat(result[f"mean_{name}"][has]), flat(mean[has]), 1e-9)
    assert (found["kk"].range, found["kk"].is_angle) == ((-1, 1), True)
    assert not found["excess"].is_angle


def test_a_formula_follows_the_labelling_of_identical_particles():
    topology = toys.double_chain()
    first, second = [o for o in catalogue(topology).values() if len(o.terms) == 2][:2]
    specs = {
        "each": {"expression": f"{first.name} * {second.name}"},
        "both": {"expression": " + ".join(first.columns)},
    }
    found, result = solved(topology, specs)
    assert (found["each"].columns, found["both"].columns) == (("each_1", "each_2"), ("both",))
    s = result.solutions
    np.testing.assert_allclose(flat(s.each_2), flat(s[first.columns[1]] * s[second.columns[1]]))


def test_edges_reach_the_histograms_of_solutions_and_of_means():
    edges = [300, 400, 550, 3000]
    changes = {"observables.pair_mass.edges": edges, "run.means": ["pair_mass"], "run.cuts": False}
    config = Config.load("ttbar", changes | {"samples": {}, "spin_density": None})
    tally = Processor(config).process(toys.exact_events(TOP, 30)[0])["data"]
    for name in ("pair_mass", "mean_pair_mass"):
        assert tally.distributions[name].axis.edges.tolist() == edges


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ({"pair_mass": {"edges": [1, 1, 2]}}, "do not rise"),
        ({"pair_mass": {"edges": [1, 2], "bins": 3}}, "take the place of"),
        ({"pair_mass": {"expression": "pair_mass / 1000"}}, "uses itself"),
        ({"a": {"expression": "b"}, "b": {"expression": "a"}}, "uses itself"),
        ({"a": {"expression": "pair_mas"}}, "observables.a: no observable.*'pair_mass'"),
        ({"a": {"expression": "1 +"}}, "observables.a: .*not a formula"),
        ({"a": {"expression": "2"}}, "constant"),
        ({"a": {"expression": "pair_mass[0]"}}, "observables.a: "),
        ({"a": {"expression": "pair_mass", "kind": "pt"}}, "has no 'kind'"),
    ],
)
def test_refusals(specs, message):
    with pytest.raises(ConfigError, match=message):
        catalogue(TOP, specs)
