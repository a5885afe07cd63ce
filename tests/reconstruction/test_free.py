"""The sampler of under-constrained trees."""

import awkward as ak
import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st
from prior_events import from_prior, ranks

from cascadespin import Config, Detector, Topology, kinematics
from cascadespin.errors import ConfigError
from cascadespin.events import flat
from cascadespin.kinematics import P4
from cascadespin.observables import catalogue
from cascadespin.reconstruction import Options, reconstruct
from cascadespin.reconstruction._mathematics import surfaces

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
    "higgs-ww": (Config.load("higgs-ww").topology, 85),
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
    options = {"max_solutions": 100, "priors": {"mass_ranges": ranges, "pt_scale": 100}} | options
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
        # Each share has an error of 0.015, and there are 160 of them: the bounds are 4 sigma.
        assert np.mean((rank > 0.16) & (rank < 0.84)) == pytest.approx(0.68, abs=0.06)
        assert np.mean(rank < 0.5) == pytest.approx(0.5, abs=0.065)


def test_drawn_missing_pt_is_the_measured_one_if_nothing_blurs_it():
    topology, _ = TREES["slepton-pair"]
    events, _ = from_prior(topology, 100)
    sharp = DETECTOR.with_cuts({"soft_term": 0, "leptons": {"resolution": [{"constant": 1e-9}]}})
    p4 = reconstruct(events, topology, detector=sharp).solutions.p4
    assert ak.all(ak.num(p4) > 0)
    assert ak.max(abs(p4.chi1.px + p4.chi2.px - events.met.px)) < 1e-3
    assert ak.max(abs(p4.chi1.py + p4.chi2.py - events.met.py)) < 1e-3


def test_the_pulls_of_the_pair_mass_have_unit_width():
    topology, _ = TREES["ditau"]
    wanted = {"pair_mass": catalogue(topology)["pair_mass"]}
    result, momenta = sampled("ditau", 2000, observables=wanted, max_solutions=1)
    pulls = np.asarray((result.mean_pair_mass - toys.mass(momenta["X"])) / result.std_pair_mass)
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.08)


def test_the_prior_share_tells_free_directions_from_measured_ones():
    topology, _ = TREES["one invisible particle"]
    specs = {
        "y": {"kind": "rapidity", "particles": ["n"]},
        "pt": {"kind": "pt", "particles": ["n"]},
    }
    result, _ = sampled("one invisible particle", 200, observables=catalogue(topology, specs))
    assert ak.mean(result.prior_share_y) > 0.9  # nothing measures the neutrino's pz
    assert ak.mean(result.prior_share_pt) < 0.1  # its pT is the missing pT
    assert np.isnan(result.prior_share_transverse_mass.to_numpy()).all()  # it has no spread


def test_priors_move_the_result_as_they_say():
    topology, _ = TREES["one invisible particle"]
    events, _ = from_prior(topology, 100, lightest=50)

    def masses(**priors):
        found = reconstruct(events, topology, detector=DETECTOR, priors=priors).solutions
        return flat(found.p4.W.mass), flat(found.weight)

    steep, gentle = (np.average(m, weights=w) for m, w in (masses(mass_power=n) for n in (8, 2)))
    assert steep < 0.9 * gentle
    confined, _ = masses(mass_ranges={"W": (70, 90)})
    assert (confined.min(), confined.max()) == pytest.approx((70, 90), abs=0.5)


def test_an_event_is_drawn_alike_in_any_chunk():
    topology, _ = TREES["higgs-ww"]
    events, _ = from_prior(topology, 300)
    whole, part = (reconstruct(e, topology, detector=DETECTOR) for e in (events, events[290:]))
    assert whole.solutions[290:].p4.H.E.tolist() == part.solutions.p4.H.E.tolist()
    assert not len(reconstruct(events[:0], topology, detector=DETECTOR))


def test_a_tau_jet_that_is_heavier_than_a_tau_is_solved():
    topology, lightest = TREES["ditau"]
    events, _ = from_prior(topology, 50, lightest=lightest)
    heavy = ak.with_field(events, np.hypot(events.taus.p, 6.0), ("taus", "E"))
    p4 = reconstruct(heavy, topology, detector=DETECTOR).solutions.p4
    assert ak.all(ak.num(p4) > 0)
    np.testing.assert_allclose(flat(p4.tau_had.mass), 1.777, atol=1e-3)


momentum = st.floats(-100, 100).filter(lambda x: abs(x) > 1)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(momentum, min_size=12, max_size=12, unique=True), st.floats(0, 50))
def test_a_circle_cut_by_a_third_equation_passes_through_the_truth(numbers, mass):
    p, *others = (P4(*numbers[i : i + 3]).with_mass2(mass**2) for i in range(0, 12, 3))
    equations = [surfaces.Equation(a, a @ p) for a in others]
    with np.errstate(all="ignore"):
        roots, volume = surfaces.on_circle(mass**2, equations, np.array([0.25, 0.75]))
    jacobian = abs(np.linalg.det([v.parts for v in (p, *others)]))
    if jacobian > 1e4:  # otherwise the roots all but coincide
        assert np.sqrt(kinematics.dot(roots - p, roots - p)).min() < 1e-4
        np.testing.assert_allclose(volume, 1 / jacobian, rtol=1e-5)


@pytest.mark.parametrize(
    ("topology", "options", "message"),
    [
        (tree("W -> n e", {}, missing_pt=False), {}, "nothing about n: .*mass for W; missing_pt"),
        (
            tree("A -> n1 e; B -> n2 m", {"A": 80}, missing_pt=False),
            {},
            "nothing about n2: .*mass for B.*leave that chain out",
        ),
        (tree("Z -> n1 n2", {"Z": 91}), {}, "no particle is visible"),
        (tree("X -> g n1 n2", {}, total_momentum={"E": 250}), {}, "one invisible particle of free"),
        (
            tree(
                "A -> B g1; B -> C g2; C -> D g3; D -> n1 e; F -> n2 m",
                {"A": 400, "B": 300, "C": 200, "D": 100},
            ),
            {},
            "masses of D, C, B, A over-constrain n1",
        ),
        (tree(WW, {"W": 80}), {"method": "fit"}, "3 constraints are missing.*method 'sample'"),
        (tree(WW, {"W": 80}), {"priors": {"mass_ranges": {"W": [1, 2]}}}, "no such particle of"),
        (tree(WW, {"W": 80}), {"priors": {"mass_ranges": {"H": [1, 2]}}}, "need 80 GeV"),
        (tree("W -> n e", {"W": 80}), {"priors": {"mass_power": 2}}, "this one has none"),
    ],
)
def test_refusals_say_what_would_help(topology, options, message):
    with pytest.raises(ConfigError, match=message):
        Options(**options).resolved(topology)


def test_describe_states_the_priors():
    facts = Options(priors={"mass_power": 3}).method_for(TREES["higgs-ww"][0]).facts()
    assert facts["Free directions"].startswith("3,")
    assert "M^-3 for H" in facts["Priors"]
    assert "m(Wstar) uniform in m^2" in facts["Priors"]
