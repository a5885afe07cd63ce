"""The sampler of under-constrained trees."""

import awkward as ak
import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st
from prior_events import from_prior, ranks

from cascadespin import Config, Detector, Topology
from cascadespin.errors import ConfigError
from cascadespin.events import flat
from cascadespin.kinematics import P4
from cascadespin.reconstruction import Options, reconstruct
from cascadespin.reconstruction._free import surfaces

SOURCES = {"e": "electrons", "m": "muons", "g": "photons", "j": "jets", "h": "taus"}
SHARP = [{"constant": 0.01, "eta": 0.001, "phi": 0.001}]
DETECTOR = (
    Detector.load("paper")
    .without_cuts()
    .with_cuts({"soft_term": 5, "jets": {"resolution": SHARP}, "taus": {"resolution": SHARP}})
)


def tree(decays, masses, **rules):
    """Final particles whose names start with n are invisible, and massless unless told."""
    decays = decays.split("; ")
    parents = [decay.split()[0] for decay in decays]
    final = [name for decay in decays for name in decay.split()[2:] if name not in parents]
    invisible = [name for name in final if name[0] == "n"]
    masses = {k: v for k, v in (dict.fromkeys(invisible, 0) | masses).items() if v is not None}
    visible = {name: {"from": SOURCES[name[0]]} for name in final if name not in invisible}
    return Topology(decays, invisible, visible, masses, **(rules or {"missing_pt": True}))


WW = "H -> W V; W -> n1 e; V -> n2 m"
TAUS = "Z -> A B; A -> e n1 n2; B -> m n3 n4"
TAU_MASSES = {"A": 1.777, "B": 1.777}
# Each has the lightest mass of its system, where that is free and would otherwise start at zero.
TREES = {
    "higgs-ww": (Config.load("higgs-ww").topology, 0),
    "slepton-pair": (Config.load("slepton-pair").topology, 0),
    "ditau": (Config.load("ditau").topology, 60),
    "known mass above both": (tree(WW, {"H": 125, "W": 80.4}), 0),
    "no mass at all": (tree(WW, {}), 100),
    "one invisible particle": (tree("W -> n e", {}), 50),
    "no missing pT": (tree("A -> B g; B -> n e", {"A": 300, "B": 200}, missing_pt=False), 0),
    "unlike chains": (
        tree("A -> B g; B -> n1 e; C -> n2 m", {"A": 400, "B": 250, "C": 300, "n1": 90, "n2": 90}),
        0,
    ),
    "invisible of free mass": (tree("A -> n e", {"A": 200, "n": None}), 0),
    "invisible decay": (tree("H -> Z V; Z -> e m; V -> n1 n2", {"V": 91}), 0),
    "neutrinos at two steps": (tree("W -> T n1; T -> e n2 n3", {"W": 80.4, "T": 1.777}), 0),
    "taus of a Z": (tree(TAUS, {"Z": 91.2, **TAU_MASSES}), 0),
    "taus at a lepton collider": (tree(TAUS, TAU_MASSES, total_momentum={"E": 10.58}), 0),
    "WW* at a lepton collider": (
        tree(WW, {"W": 80.4}, total_momentum={"E": 140, "errors": {"E": 2, "pz": 2}}),
        0,
    ),
}


def sampled(name, events, **options):
    topology, lightest = TREES[name]
    exact, momenta = from_prior(topology, events, lightest=lightest)
    ranges = {topology.roots[0]: (lightest, 1e6)} if lightest else {}
    options = {"max_solutions": 100, "priors": {"mass_ranges": ranges}} | options
    return reconstruct(DETECTOR.smear(exact), topology, detector=DETECTOR, **options), momenta


@pytest.mark.parametrize("name", TREES)
def test_solutions_meet_the_constraints_and_cover_the_truth(name):
    topology, _ = TREES[name]
    result, momenta = sampled(name, 1000)
    p4, weights = result.solutions.p4, result.solutions.weight
    assert ak.mean(result.status == 0) > 0.99
    for shell in topology.shells:
        if not (entry := topology.mass(shell)).width:
            size = flat(p4[shell].E) ** 2 + 1
            assert abs((flat(p4[shell].mass2) - entry.value**2) / size).max() < 1e-6

    def quantities(p):
        whole, first = sum(p[root] for root in topology.roots), p[topology.invisible[0]]
        last = p[topology.invisible[-1]]
        mother = topology.mother(topology.invisible[-1])
        yield from (first[3], np.hypot(last[0], last[1]), abs(last[2]), first[0])
        if not topology.total_momentum:
            yield whole[2]
            if not (len(topology.roots) == 1 and topology.mass(topology.roots[0])):
                yield toys.mass(whole)
        if not topology.mass(mother):
            yield toys.mass(p[mother])

    drawn = {n: np.array([flat(p4[n][c]) for c in toys.COMPONENTS]) for n in topology.particles}
    for values, truth in zip(quantities(drawn), quantities(momenta), strict=True):
        rank = ranks(ak.unflatten(values, ak.num(weights)), weights, truth)
        # Each share has an error of 0.012 to 0.016.
        assert np.mean((rank > 0.16) & (rank < 0.84)) == pytest.approx(0.68, abs=0.05)
        assert np.mean(rank < 0.5) == pytest.approx(0.5, abs=0.055)
