"""Each process of the Standard Model is right, or is refused.

The values of MadGraph5_aMC@NLO 3.5.7 are from 8,000 of its events each, with their errors.
"""

import awkward as ak
import numpy as np
import pytest
from scipy import integrate, stats
from simulation.trees import TOP, builtin, tree

from cascadespin.errors import ConfigError
from cascadespin.model import Hypothesis, allowed_hypotheses, reweight
from cascadespin.simulation import Generator
from cascadespin.topology import Topology
from cascadespin.truth import match_truth

PICOBARN, G, MW, MZ = 0.3893794e9, 0.6532, 80.419, 91.1876
# MadGraph cuts each Breit-Wigner at 15 widths, and its W gives each lepton a ninth of the decays.
KEPT = (2 / np.pi * np.arctan(30)) ** 2
BOSONS = {"W": MW, "Z": MZ, "nu": 0}


def standard(decays, masses=BOSONS, energy=None, **table):
    used = {name: mass for name, mass in masses.items() if name in decays}
    topology = tree(decays, used, total_momentum=energy and {"E": energy})
    return Hypothesis(topology, {"spins": {}} | table)


def truth_of(hypothesis, size=5000):
    return ak.firsts(match_truth(Generator(hypothesis).events(size), hypothesis.topology))


def helicity_cosine(lepton, boson, pair):
    boson, lepton = boson.boostCM_of_p4(pair), lepton.boostCM_of_p4(pair)
    return ak.to_numpy(np.cos(lepton.boostCM_of_p4(boson).deltaangle(boson)))


def pull(values, expected, error=0.0):
    values = np.asarray(values)
    return abs(values.mean() - expected) / np.hypot(stats.sem(values), error)


def test_w_pairs_at_a_lepton_collider_agree_with_madgraph():
    pairs = standard("W1 -> l1 nu1; W2 -> l2 nu2", energy=240)
    assert pairs.cross_section * KEPT * (2 / 9) ** 2 == pytest.approx(0.813, rel=0.005)
    truth = truth_of(pairs)
    # The W+ follows the positron, and is mostly right-handed.
    assert pull(truth.l1.charge * truth.W1.pz / truth.W1.p, -0.620, 0.005) < 3
    cos = helicity_cosine(truth.l1, truth.W1, truth.W1 + truth.W2)
    assert pull(cos, 0.316, 0.004) < 3
    assert pull(2 - 5 * cos**2, 0.145, 0.012) < 3


@pytest.mark.parametrize("energy", [170, 500, 3000])
def test_w_pairs_follow_the_closed_form(energy):
    """Alles, Boyer and Buras, Nucl. Phys. B 119 (1977) 125."""
    s, x = energy**2, 1 - (MW / MZ) ** 2
    r, z = MW**2 / s, MZ**2 / (s - MZ**2)
    beta = np.sqrt(1 - 4 * r)
    log = 2 * np.arctanh(beta) / beta
    both = 2 * (r**2 + 2 * r) * log - 1 / (12 * r) - 5 / 3 - r
    boson = (8 * x**2 - 4 * x + 1) * beta**2 * (1 / r**2 + 20 / r + 12) / 48
    terms = (1 + 2 * r + 2 * r**2) * log - 5 / 4 + z * (1 - 2 * x) * both + z**2 * boson
    expected = PICOBARN * G**4 * beta * terms / (32 * np.pi * s)
    found = standard("W1 -> l1 nu1; W2 -> l2 nu2", energy=energy).cross_section
    assert found == pytest.approx(expected, rel=2e-3)


def test_z_pairs_follow_the_closed_form():
    """Brown and Mikaelian, Phys. Rev. D 19 (1979) 922."""
    s, m = 240**2, MZ**2

    def rate(t):
        u = 2 * m - s - t
        return t / u + u / t + 4 * m * s / (t * u) - m**2 * (1 / t**2 + 1 / u**2)

    ends = m - s / 2 * (1 + np.array([1, -1]) * np.sqrt(1 - 4 * m / s))
    couplings = (G * MZ / MW) ** 4 * ((0.5 - 0.23153) ** 4 + 0.23153**4)
    expected = PICOBARN * couplings * integrate.quad(rate, *ends)[0] / (32 * np.pi * s**2)
    found = standard("Z1 -> l1 l2; Z2 -> l3 l4", energy=240).cross_section
    assert found == pytest.approx(expected, rel=2e-3)


def test_w_and_z_between_protons_agree_with_madgraph():
    pairs = standard("W -> l1 nu; Z -> l2 l3", chirality={"Z": -0.2193})
    truth = truth_of(pairs, 7500)
    assert ak.all(truth.l2.pdg_id == -truth.l3.pdg_id)
    plus = truth[truth.l1.charge > 0]
    rate = pairs.cross_section * len(plus) / len(truth) * KEPT * 2 / 9 * 2 * 0.0344
    assert rate == pytest.approx(0.248, rel=0.03)
    pair = plus.W + plus.Z
    assert pull(np.log(pair.mass), 5.708, 0.004) < 3
    assert pull(helicity_cosine(plus.l1, plus.W, pair), -0.101, 0.007) < 3
    assert pull(2 - 5 * helicity_cosine(plus.l2, plus.Z, pair) ** 2, 0.136, 0.017) < 3


def test_top_pairs_at_a_lepton_collider_have_their_axial_coupling():
    s, x, beta = 500**2, 0.23153, np.sqrt(1 - (345 / 500) ** 2)
    z = G**2 / (1 - x) * s / (s - MZ**2) * np.array([x - 0.5, x])
    vector, axial = -2 / 3 * 4 * np.pi / 127.934 + z * (1 / 4 - 2 / 3 * x), z / 4
    rate = np.mean(vector**2 * (3 - beta**2) / 2 + axial**2 * beta**2)
    tops = standard("top1 -> b1 W1; W1 -> l1 nu1; top2 -> b2 W2; W2 -> l2 nu2", TOP, 500)
    assert tops.cross_section == pytest.approx(PICOBARN * beta * rate / (4 * np.pi * s), rel=2e-3)
    truth = truth_of(tops, 2500)
    # The mean cosine is 2/3 of the forward-backward asymmetry.
    expected = beta * (vector * axial) @ [1, -1] / 2 / rate
    assert pull(truth.l1.charge * truth.top1.pz / truth.top1.p, expected) < 3


def test_a_z_between_protons_leans_along_the_quark():
    boson = standard("Z -> l1 l2")
    rows = Generator(boson).records(0, 20_000).particles
    up = abs(rows.pdg_id[:, 0]) % 2 == 0
    forward = np.sign(rows.pdg_id[:, 0] * rows.pdg_id[:, 3])
    rapidity = np.arctanh(rows.pz[:, 3:] / rows.E[:, 3:])
    cos = forward * np.tanh((rapidity[:, 0] - rapidity[:, 1]) / 2)
    for chosen, quark in ((up, 0.668), (~up, 0.935)):  # <cos> = A_q A_l / 2
        assert pull(cos[chosen], quark * 0.147 / 2) < 3


def test_a_light_pair_at_a_b_factory_needs_no_parton_densities():
    pair = tree("L -> l N", {"L": 3, "N": 1}, twice=True, total_momentum={"E": 10.58})
    hypothesis = Hypothesis(pair, {"spins": {"L": 0, "N": 0.5}})
    beta = np.sqrt(1 - (6 / 10.58) ** 2)
    expected = PICOBARN * np.pi * beta**3 / (3 * (127.934 * 10.58) ** 2)
    assert hypothesis.cross_section == pytest.approx(expected, rel=2e-3)
    assert len(Generator(hypothesis).events(10)) == 10


def test_a_resonance_just_below_threshold_decays_to_tops_off_shell(check_kinematics):
    table = {"spins": {"Zprime": 0}, "masses": {"Zprime": 343}, "cp_phase": {"Zprime": 90}}
    toponium = Hypothesis(builtin("resonance-ttbar"), table)
    rows = check_kinematics(Generator(toponium).records(0, 2500), tolerance=1e-9)
    first, second = rows["mass"][np.abs(rows["pdg_id"]) == 6].reshape(-1, 2).T
    assert np.all(first + second < 343)
    assert stats.ks_2samp(first, second).pvalue > 1e-3
    truth = truth_of(toponium, 2500)
    leptons = [
        lepton.boostCM_of_p4(truth.Zprime).boostCM_of_p4(top.boostCM_of_p4(truth.Zprime))
        for lepton, top in ((truth.lp, truth.top), (truth.lm, truth.antitop))
    ]
    assert pull(-3 * np.cos(leptons[0].deltaangle(leptons[1])), -1) < 3  # a spin singlet
    with pytest.raises(ConfigError, match="masses forbid"):
        toponium.with_settings({"masses.Zprime": 320})
    with pytest.raises(ConfigError, match="give Zprime its mass in the hypothesis"):
        Topology.from_dict(
            (tables := toponium.topology.to_dict()) | {"masses": tables["masses"] | {"Zprime": 343}}
        )


@pytest.mark.parametrize(
    ("decays", "masses", "energy", "message"),
    [
        ("top -> b W; W -> l nu", TOP, None, "Give the file of a generator"),
        ("top -> b W1; W1 -> l1 nu1; W2 -> l2 nu2", TOP, None, "Give the file of a generator"),
        ("Z -> l1 l2; H -> b1 b2", BOSONS | {"H": 125}, 240, "Give the file of a generator"),
        ("tau1 -> h1 nu1; tau2 -> h2 nu2", {"tau": 1.777, "nu": 0}, None, "Give the file"),
        ("Z -> l1 l2", BOSONS, 240, "off its pole"),
        ("H -> l1 l2 l3 l4", {"H": 125}, None, "steps of two daughters"),
        ("top1 -> b1 l1 nu1; top2 -> b2 l2 nu2", TOP, None, "as two steps"),
    ],
)
def test_what_the_generator_lacks_is_refused(decays, masses, energy, message):
    with pytest.raises(ConfigError, match=message):
        standard(decays, masses, energy)


def test_a_scan_does_not_drop_the_spins_that_it_cannot_generate():
    single = tree("top -> b W; W -> l nu", TOP)
    with pytest.raises(ConfigError, match="Give the file of a generator"):
        allowed_hypotheses(single)
    groups = allowed_hypotheses(single, table={"production": "unpolarised"})
    assert {"top": 0.5, "W": 1, "nu": 0.5} in [group[0].spins for group in groups]


@pytest.fixture(scope="module")
def four_leptons():
    return standard("H -> Z Zstar; Z -> l1 l2; Zstar -> l3 l4", {"H": 125, "Z": MZ})


def test_a_cp_phase_of_bosons_is_the_odd_share_of_the_rate(four_leptons):
    """The mass of the Z* tells the two vertices apart, and the weights follow it."""
    mixed, odd = (four_leptons.with_parameters({"cp_phase.H": phi}) for phi in (30, 90))
    events = Generator(four_leptons.isotropic()).events(5000)
    factors = reweight(events, four_leptons.isotropic(), [odd]).factors[0]
    truth, flat = truth_of(odd), ak.firsts(match_truth(events, odd.topology))
    light, was_light = (ak.to_numpy(each.Zstar.mass < 10) for each in (truth, flat))
    assert pull(was_light, light.mean()) > 8
    assert pull(factors * was_light, light.mean(), stats.sem(light)) < 3
    assert pull(2 - 5 * helicity_cosine(truth.l1, truth.Z, truth.H) ** 2, 0) < 3
    even = truth_of(four_leptons)
    shares = [2 - 5 * helicity_cosine(t.l1, t.Z, t.H) ** 2 for t in (even, truth_of(mixed))]
    assert pull(shares[1] - np.cos(np.radians(30)) ** 2 * shares[0], 0) < 3


def test_the_z_and_z_star_of_a_higgs_boson_have_their_helicities(four_leptons):
    """A00 / A++ = (M^2 - m1^2 - m2^2) / (2 m1 m2)."""
    truth = truth_of(four_leptons)
    m1, m2 = truth.Z.mass, truth.Zstar.mass
    ratio = ((125**2 - m1**2 - m2**2) / (2 * m1 * m2)) ** 2
    cos = helicity_cosine(truth.l3, truth.Zstar, truth.H)
    assert pull(2 - 5 * cos**2 - ratio / (2 + ratio), 0) < 3


def test_both_w_bosons_of_a_higgs_decay_can_be_off_shell():
    """Pythia 8.317 has a mean of 78.0(1) GeV for the heavier, and 8.8(4)% below 70 GeV."""
    truth = truth_of(Hypothesis(builtin("higgs-ww"), {"spins": {}, "masses": {"H": 125}}), 2500)
    heavier = np.maximum(truth.W.mass, truth.Wstar.mass)
    assert pull(heavier, 78.0, 0.1) < 3
    assert pull(heavier < 70, 0.088, 0.004) < 3
