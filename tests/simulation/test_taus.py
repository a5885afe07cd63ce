"""The real decays of taus, against Pythia's, closed forms and spinor amplitudes."""

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulation.trees import builtin, tree

from cascadespin import _taus, kinematics, read
from cascadespin.errors import ConfigError
from cascadespin.events import flat, stacked
from cascadespin.kinematics import P4, boost
from cascadespin.model import Hypothesis, reweight, vertices
from cascadespin.model._helicity import frames
from cascadespin.model._helicity.wavefunctions import Leg
from cascadespin.simulation import Generator, _tau_decays, generate
from cascadespin.topology import Topology
from cascadespin.truth import match_truth

MASS = 1.777
# Pythia 8.312, from 8,400 hadronic decays: the share, the mean mass in GeV, the mean share of the
# charged pions in the energy, and the tolerance on the mass. Its a1 has CLEO's model, and its
# modes include kaons.
PYTHIA = {
    0: (0.192, 0.163, 1.0, 0.03),
    1: (0.468, 0.802, 0.498, 0.02),
    2: (0.174, 1.199, 0.376, 0.06),
    10: (0.165, 1.167, 1.0, 0.03),
}


def pair_of(root, **options):
    return Topology(
        [f"{root} -> taum taup", "taum -> hm nu1", "taup -> hp nu2"],
        ["nu1", "nu2"],
        {"hm": {"from": "taus", "charge": -1}, "hp": {"from": "taus", "charge": 1}},
        {
            "tau": {"value": MASS, "particles": ["taum", "taup"]},
            "nu": {"value": 0, "particles": ["nu1", "nu2"]},
        },
        **options,
    )


def higgs(**table):
    table = {"spins": {}, "masses": {"H": 125}, "cp_phase": {"H": 25}} | table
    return Hypothesis(pair_of("H", missing_pt=True), table)


def p4(vectors):
    return P4(*stacked(vectors))


def polarimeters(truth):
    """Shape (taus, 3, events), along n, r and k, where k is the direction of the tau-."""
    pair = p4(truth.taum) + p4(truth.taup)
    k = np.array(boost(p4(truth.taum), pair).parts[:3])
    n = np.cross([[0], [0], [1]], k, axis=0)
    axes = np.array([v / np.linalg.norm(v, axis=0) for v in (n, np.cross(k, n, axis=0), k)])
    found = []
    for tau, seen, charge in ((truth.taum, truth.hm, -1), (truth.taup, truth.hp, 1)):
        h = _taus.polarimeter(p4(tau), p4(seen), p4(seen.charged), flat(seen.decay_mode), charge)
        found.append((axes * boost(boost(h, pair), boost(p4(tau), pair)).parts[:3]).sum(axis=1))
    return np.array(found), axes[2, 2]


def pull(values, expected, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    return abs(weights @ (values - expected)) / np.linalg.norm(weights * (values - expected))


@pytest.fixture(scope="module", params=["generated", "reweighted"])
def sample(request):
    """A function from a hypothesis to its true momenta and weights, by either way."""

    def make(hypothesis, size=7500):
        is_flat = request.param == "reweighted"
        events = Generator(hypothesis, phase_space=is_flat).events(size)
        weights = reweight(events, "phase_space" if is_flat else hypothesis, [hypothesis]).factors
        return ak.firsts(match_truth(events, hypothesis.topology)), weights[0]

    return make


def test_every_mode_has_pythias_spectrum_and_the_correlations_of_the_cp_phase(sample):
    truth, weights = sample(higgs())
    (minus, plus), _ = polarimeters(truth)
    cos, sin = np.cos(np.radians(50)), np.sin(np.radians(50))
    expected = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, -1]])
    projection = 3 * np.einsum("ie,ij,je->e", minus, expected, plus)
    lengths = (minus**2).sum(axis=0) * (plus**2).sum(axis=0)
    modes = flat(truth.hm.decay_mode)
    for code, (share, mass, charged, tolerance) in PYTHIA.items():
        own = modes == code
        seen, w = truth.hm[own], weights[own]
        assert w.sum() / weights[np.isin(modes, [*PYTHIA])].sum() == pytest.approx(share, abs=0.025)
        assert np.average(seen.mass, weights=w) == pytest.approx(mass, abs=tolerance)
        assert np.average(seen.charged.E / seen.E, weights=w) == pytest.approx(charged, abs=0.03)
        assert pull((projection - lengths)[own], 0, w) < 3.5
        assert pull(projection[own], 0, w) > (10 if code != 10 else 1)
    many = np.isin(modes, (3, 11))
    assert np.average(many, weights=weights) == pytest.approx(0.105, abs=0.025)
    assert np.average(truth.hm.mass, weights=weights * many) == pytest.approx(1.359, abs=0.03)


@pytest.mark.parametrize(
    ("root", "table"),
    [("Z", {"masses": {"Z": 91.19}}), ("X", {"spins": {"X": 1}}), ("X", {})],
)
def test_the_z_pole_has_leps_polarisations_and_transverse_correlations(sample, root, table):
    collider = pair_of(root, total_momentum={"E": 91.19})
    truth, weights = sample(Hypothesis(collider, {"spins": {}, "tau_modes": ["pi"]} | table), 5000)
    (minus, plus), cos = polarimeters(truth)
    polarisation = 1.5 * (minus[2] + plus[2])
    assert pull(polarisation[cos > 0], -0.253, weights[cos > 0]) < 3.5
    assert pull(polarisation[cos < 0], -0.037, weights[cos < 0]) < 3.5
    for axis, expected in enumerate((0.49, -0.49, 1)):  # Pythia has 0.50, -0.52 and 0.99, +- 0.04
        assert pull(9 * minus[axis] * plus[axis], expected, weights) < 3.5


def test_tau_pairs_at_a_b_factory_have_the_correlations_of_a_photon(sample):
    """Tsai, Phys. Rev. D 4 (1971) 2821, on average over the angle."""
    table = {"spins": {}, "tau_modes": ["pi", "rho"]}
    truth, weights = sample(Hypothesis(pair_of("Z", total_momentum={"E": 10.58}), table))
    (minus, plus), _ = polarimeters(truth)
    r = (2 * MASS / 10.58) ** 2
    for axis, expected in enumerate(np.array([r - 1, 1 + r, 2 - r]) / (2 + r)):
        assert pull(9 * minus[axis] * plus[axis], expected, weights) < 3.5


def test_a_resonance_with_the_mass_and_spin_of_the_z_has_its_couplings():
    z = Hypothesis(builtin("ditau"), {"spins": {"X": 1}, "masses": {"X": 91.19}})
    assert z.chirality["X"] == pytest.approx(-0.147, abs=1e-3)


def test_the_polarimeter_of_three_pions_is_that_of_the_spinor_amplitudes():
    """The generator turns each decay so that h is along z, where spin down cannot decay."""
    products = _tau_decays.draw({10: 0.5, 2: 0.5}, MASS, 40, np.random.default_rng(1))
    neutrino, *pions = products.momenta[:4]
    current = frames.from_p4(_taus.current(*map(frames.to_p4, pions)))
    cos, phi = neutrino[3] / neutrino[0], np.arctan2(neutrino[2], neutrino[1])
    x, y = current[1:3] * np.cos(phi) + current[2:0:-1] * np.sin(phi) * [[1], [-1]]
    wave = np.array([current[0], x, y, current[3]])[:, None, None, None]
    tau = Leg.along_z(0.5, np.array([MASS]), np.zeros(1), 0, 3)
    out = Leg.along_z(0.5, np.zeros(1), neutrino[0], 1, 3).turned(cos, np.sqrt(1 - cos**2))
    rates = np.abs(vertices.gauge(tau, out.outgoing(), Leg(1, wave, wave), -1)) ** 2
    up, down = rates.sum(axis=(1, 2))
    assert np.all(down < 1e-12 * up)


@pytest.mark.parametrize(
    ("mode", "charged"), [(1, 0), (2, 1), (10, 0), (11, 0), (_taus.LEPTONIC, 0)]
)
def test_a_partial_polarimeter_is_the_mean_of_the_whole_one(mode, charged):
    momenta = _tau_decays.draw({mode: 1.0}, MASS, 6000, np.random.default_rng(2)).momenta
    seen = momenta[1] if mode == _taus.LEPTONIC else momenta[1:].sum(axis=0)
    part = momenta[1] if charged else np.nan * seen
    tau = frames.to_p4(momenta.sum(axis=0))
    h = _taus.polarimeter(tau, frames.to_p4(seen), frames.to_p4(part), mode + np.zeros(6000), -1)
    # If h is the mean of the unit vector z, then z - h is uncorrelated with h.
    assert pull(h.pz + h @ h, 0) < 3.5
    assert -np.mean(h @ h) > 0.01


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.tuples(*[st.floats(-300, 300)] * 3), st.sampled_from([0, 1, 2, 10]))
def test_the_polarimeter_moves_as_a_four_vector(momentum, mode):
    momenta = _tau_decays.draw({mode: 1.0}, MASS, 5, np.random.default_rng(3)).momenta
    vectors = [*map(frames.to_p4, (momenta.sum(0), momenta[1:].sum(0), momenta[1]))]
    frame, modes = P4(*momentum).with_mass2(100), np.full(5, mode)
    moved = _taus.polarimeter(*(boost(p, frame) for p in vectors), modes, 1)
    expected = -1 * _taus.polarimeter(*vectors, modes, -1)
    assert np.array(kinematics.unboost(moved, frame).parts) == pytest.approx(
        np.array(expected.parts), abs=1e-6
    )


def test_a_file_lists_the_pions_and_conserves_momentum_and_charge(tmp_path):
    generate(higgs(), 300, tmp_path / "taus.lhe")
    events = read(tmp_path / "taus.lhe", truth=True)
    assert set(flat(events.taus.decay_mode)) == {*PYTHIA, 3, 11}
    assert ak.all(ak.num(events.taus) == 2)
    assert ak.all(ak.sum(events.taus.charge, axis=1) == 0)
    rows = Generator(higgs()).records(0, 300).particles
    for part in ("px", "py", "pz", "E"):
        final = ak.sum(rows[part][rows.status == 1], axis=1)
        assert flat(final) == pytest.approx(flat(rows[part][:, 2]), abs=1e-7)
    shell = rows.E**2 - rows.px**2 - rows.py**2 - rows.pz**2 - rows.mass**2
    assert ak.all(abs(shell) < 1e-6)


def test_tau_modes_choose_among_generated_and_reweighted_decays():
    chosen = higgs(tau_modes=["pi", "rho"])
    assert set(flat(Generator(chosen).events(100).taus.decay_mode)) == {0, 1}
    events = Generator(higgs()).events(1000)
    factors = reweight(events, higgs(), [chosen]).factors[0]
    assert np.array_equal(factors > 0, ak.all(events.taus.decay_mode < 2, axis=1))
    assert abs(factors.mean() - 1) < 3 * stats.sem(factors)
    with pytest.raises(ConfigError, match="choose from 'pi', 'rho', 'a1'"):
        higgs(tau_modes=["kaon"])
    with pytest.raises(ConfigError, match="no tau decays to hadrons"):
        Hypothesis(tree("W -> l nu", {"W": 80.4, "nu": 0}), {"spins": {}, "tau_modes": ["pi"]})


def test_a_weight_at_given_momenta_is_that_of_the_record():
    events = Generator(higgs()).events(50)
    truth = ak.firsts(match_truth(events, higgs().topology))
    momenta = {name: truth[name] for name in ("hm", "hp", "nu1", "nu2")}
    assert higgs().weight(momenta) == pytest.approx(higgs().weight(events), rel=1e-5)
