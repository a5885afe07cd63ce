"""Toy particles of spin 1/2 and 1, whose states come from amplitudes that are written out here."""

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import decay, mass

from cascadespin import Config
from cascadespin.errors import ConfigError
from cascadespin.events import momenta
from cascadespin.inference import SpinSums
from cascadespin.inference._spin_density.layout import Spin
from cascadespin.inference._spin_density.operators import Operators
from cascadespin.simulation import Generator
from cascadespin.topology import Topology
from cascadespin.truth import match_truth

LEPTONS = {"lp": {"from": "leptons", "charge": 1}, "lm": {"from": "leptons", "charge": -1}}


def pair(m, **changes):
    masses = {"A": m, "B": m, "nu": 0, "nubar": 0}
    return Topology(["A -> nu lp", "B -> nubar lm"], ["nu", "nubar"], LEPTONS | changes, masses)


WW = pair(80.4)
ZZ = Topology(
    ["Z1 -> a1 b1", "Z2 -> a2 b2"],
    [],
    {name: {"from": "leptons"} for name in ("a1", "b1", "a2", "b2")},
    {"Z": {"value": 91.2, "particles": ["Z1", "Z2"]}},
    opposite_sign_same_flavour=[["a1", "b1"], ["a2", "b2"]],
)


def boosted(p, frame):
    m = mass(frame)
    energy = (p[3] * frame[3] - (p[:3] * frame[:3]).sum(axis=0)) / m
    return np.vstack([p[:3] - frame[:3] * (p[3] + energy) / (frame[3] + m), energy])


def direction(p):
    return (p[:3] / np.linalg.norm(p[:3], axis=0)).T


class Toy:
    """Isotropic decays of a pair, with the leptons' directions and the axes k, r and n."""

    def __init__(self, topology, n, seed, names=("lp", "A", "lm", "B"), charges=None):
        self.topology, self.p = topology, decay(topology, n, seed)
        first, a, second, b = (
            boosted(self.p[x], self.p[names[1]] + self.p[names[3]]) for x in names
        )
        self.u1, self.u2, self.k = (
            direction(boosted(first, a)),
            direction(boosted(second, b)),
            direction(a),
        )
        normal = np.cross([0, 0, 1], self.k) * np.sign(self.k[:, 2:])
        self.n = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        self.r = np.cross(self.k, self.n)
        fields = {name: momenta(*value) for name, value in self.p.items()}
        fields |= {k: ak.with_field(fields[k], q, "charge") for k, q in (charges or {}).items()}
        self.true = ak.unflatten(ak.zip(fields, depth_limit=1), np.ones(n, int))

    def state(self, spin):
        """The Cartesian polarisation vector of this spin along k."""
        return self.k + 0j if spin == 0 else (self.n + 1j * spin * self.r) / np.sqrt(2)

    def rate(self, amplitude, powers=(1, -1)):
        """The decay density of two vector bosons whose state is amplitude[event, i, j]."""
        first, second = (
            np.eye(3) - u[:, :, None] * u[:, None] + 1j * a * np.cross(np.eye(3), u[:, None])
            for u, a in zip((self.u1, self.u2), powers, strict=True)
        )
        turned = first @ amplitude @ second.swapaxes(1, 2)
        return (amplitude.conj() * turned).sum(axis=(1, 2)).real.clip(0)

    def product(self, first, second):
        return self.state(first)[:, :, None] * self.state(second)[:, None]

    def sums(self, weightings, efficiency=1.0, **state):
        solutions = ak.zip({"p4": self.true, "weight": efficiency}, depth_limit=2)
        return SpinSums.fill_many(self.topology, solutions, self.true, weightings, **state)

    def truth(self, weights, **state):
        return self.sums({0: weights}, **state)[0].truth_level()


@pytest.fixture(scope="module")
def ww():
    return Toy(WW, 10_000, 1)


def agrees(density, **expected):
    return all(abs(density[k].value - x) < 3.5 * density[k].error for k, x in expected.items())


def test_helicities_are_along_each_particles_own_flight(ww):
    # Both spins point along k, against which the second flies.
    density = ww.truth(ww.rate(ww.product(1, 1)))
    assert agrees(density, fR_A=1, f0_A=0, fL_A=0, fL_B=1, fR_B=0, fTT=1, f00=0)
    density = ww.truth(ww.rate(ww.product(0, -1)))
    assert agrees(density, f0_A=1, fR_B=1, f0T=1, fT0=0)
    assert density["f0_A"].error < 0.03


def test_the_whole_matrix_with_its_phases(ww):
    psi = np.zeros((3, 3), complex)
    psi[0, 1], psi[1, 2], psi[1, 1] = 0.6, 0.48j, 0.64
    # The signs of Condon and Shortley.
    states = [-ww.state(1), ww.state(0), ww.state(-1)]
    density = ww.truth(ww.rate(np.einsum("ab,aei,bej->eij", psi, states, states)))
    gaps, errors = density.matrix() - np.outer(psi, psi.conj()), density.matrix_errors()
    assert (abs(gaps.real) < 4 * errors.real).all()
    assert (abs(gaps.imag) <= 4 * errors.imag + 1e-12).all()
    assert errors.real.max() < 0.05


def test_w_bosons_in_a_product_state_are_not_entangled_but_the_singlet_is(ww):
    # This state has -3 <cos(phi)> = -3/4, which would be entangled for two spins of 1/2.
    product = ww.truth(ww.rate(ww.product(1, -1)))
    assert max(product.entanglement().values()) < 2
    assert agrees(product.derived(), concurrence2_bound=0)
    singlet = ww.truth(ww.rate(np.eye(3)[None] + 0j))
    assert agrees(singlet.inclusive | singlet.derived(), Q=5 / 3, concurrence2_bound=4 / 3)
    assert min(singlet.entanglement().values()) > 3


def test_identical_z_bosons_whose_leptons_come_in_any_order():
    signs = np.random.default_rng(2).choice([-1, 1], (2, 20_000))
    charges = {"a1": signs[0], "b1": -signs[0], "a2": signs[1], "b2": -signs[1]}
    toy = Toy(ZZ, 20_000, 2, ("a1", "Z1", "a2", "Z2"), charges)
    toy.u1, toy.u2 = -signs[0, :, None] * toy.u1, -signs[1, :, None] * toy.u2
    left = toy.rate(toy.product(-1, 1), powers=(-0.6, -0.6))
    state = {"particles": ["Z1", "Z2"]}
    assert agrees(toy.truth(left, powers={"Z": -0.6}, **state), fL_Z1=1, fL_Z2=1, fR_Z1=0)
    singlet = toy.rate(np.eye(3)[None] + 0j, powers=(-0.15, -0.15))
    assert toy.truth(singlet, **state).entanglement()["Q"] > 5


def test_a_helicity_fraction_is_covered_with_a_simulation_of_other_spins():
    pool, simulated, rng = Toy(WW, 6000, 3), Toy(WW, 30_000, 4), np.random.default_rng(3)

    def efficiency(toy):
        return np.tanh(toy.true.lp.pt / 40) ** 2

    weights = 0.3 * pool.rate(pool.product(-1, 0)) + 0.7 * pool.rate(pool.product(0, 0))
    draws = {k: rng.random(6000) < 0.1 * weights / weights.mean() for k in range(60)}
    state = {"particles": ["A"]}
    response = simulated.sums({0: 1.0}, efficiency(simulated), **state)[0]
    experiments = pool.sums(draws, efficiency(pool), **state).values()
    found = [sums.corrected(response)["f0_A"] for sums in experiments]
    true = pool.truth(weights, **state)["f0_A"].value
    pulls = np.array([(x.value - true) / x.error for x in found])
    assert abs(pulls.mean()) < 0.45
    assert 0.7 < pulls.std() < 1.25
    assert abs(next(iter(experiments)).detector_level()["fL_A"].value - 0.3) > 0.1


@pytest.mark.parametrize("spins", [(0.5, 0.5), (0.5, 1), (1, 1)])
@settings(derandomize=True, max_examples=4, deadline=None)
@given(seed=st.integers(0, 99))
def test_noise_does_not_entangle_a_pure_product_state(spins, seed):
    rng, operators = np.random.default_rng(seed), Operators([Spin("", s) for s in spins])
    vectors = [rng.normal(size=(n, 2)) @ [1, 1j] for n in operators.sizes]
    psi = np.kron(*(v / np.linalg.norm(v) for v in vectors))
    forms = np.array(
        [
            operators.form(np.outer(a, b) * phase)
            for a in np.eye(len(psi))
            for b in np.eye(len(psi))
            for phase in (1, 1j)
        ]
    )
    target = np.outer(psi, psi.conj()).T.ravel()
    means = np.linalg.lstsq(forms, np.column_stack([target.real, -target.imag]).ravel())[0]
    np.testing.assert_allclose(operators.matrix(means), np.outer(psi, psi.conj()), atol=1e-9)
    errors = np.append(0, rng.uniform(0.01, 0.05, len(means) - 1))
    trials = rng.normal(means, errors, (20, len(means)))
    sigmas = [operators.negativity(x, np.diag(errors**2), transposed=True) for x in trials]
    assert max(sigmas) < 2.5


def test_concurrence_and_chsh_of_werner_states_less_their_bias():
    operators, rng = Operators([Spin("1"), Spin("2")]), np.random.default_rng(5)
    errors = np.append(0, np.full(15, 0.06))
    for share in (0.5, 0.8):
        trials = rng.normal(np.diag([1, -share, -share, -share]).ravel(), errors, (25, 16))
        found = [operators.derived(x, np.diag(errors**2)) for x in trials]
        for key, true in (("concurrence", 1.5 * share - 0.5), ("CHSH", 8**0.5 * share)):
            values, stated = np.transpose([[x[key].value, x[key].error] for x in found])
            assert abs(values.mean() - true) < stated.mean()
            assert values.std() == pytest.approx(stated.mean(), rel=0.5)


def test_no_criterion_applies_to_an_unknown_spin_or_one_that_the_angles_contradict():
    toy = Toy(pair(300), 4000, 6)
    weights = toy.rate(toy.product(1, -1))
    unknown = toy.truth(weights)
    assert unknown["D"].value < -0.6
    for density in (unknown, toy.truth(weights, spins={"A": 0.5, "B": 0.5})):
        assert np.isnan(list(density.entanglement().values())).all()
        assert not density.derived()
    assert agrees(toy.truth(weights, spins={"A": 1, "B": 1}), fR_A=1, fR_B=1)


def test_every_analyser_of_a_hadronic_top_gives_the_same_spin():
    topology = Config.load("ttbar-lepton-jets").topology
    toy = Toy(topology, 20_000, 7, ("lepton", "top_lep", "q1", "top_had"))
    # A top of spin s decays by (p_d . (t - m s)) (p_u . p_b), where d is the down-type quark.
    top = toy.p["top_had"]
    down, up, b = (boosted(toy.p[name], top) for name in ("q1", "q2", "b_had"))
    unpolarised = down[3] * (up[3] * b[3] - (up[:3] * b[:3]).sum(axis=0))
    weights = unpolarised * (1 - (toy.u2 * toy.k).sum(axis=1)) * (1 + (toy.u1 * toy.k).sum(axis=1))
    jets, quark = toy.truth(weights), toy.truth(weights, analysers={"top_had": "b_had"})
    for density in (jets, quark):
        assert agrees(density, B1_k=1, B2_k=1, C_kk=-1, C_nn=0)
    assert jets["B2_k"].error < 0.7 * quark["B2_k"].error
    w = toy.truth(weights, particles=["W_had"])
    assert agrees(w, f0_W_had=1 / (1 + 2 * (80.4 / 172.5) ** 2))
    assert np.isnan(w["fL_W_had"].value)


def test_chosen_axes(ww):
    along_beam = np.tile([0, 0, 1 + 0j], (len(ww.k), 1))
    weights = ww.rate(along_beam[:, :, None] * ww.state(0)[:, None])
    assert agrees(ww.truth(weights, particles=["A"], axes={"A": "beam"}), f0_A=1)
    # In the frame of A, B flies against k.
    weights = ww.rate(ww.product(1, 0))
    assert agrees(ww.truth(weights, particles=["A"], axes={"A": "B"}), fL_A=1)


def test_taus_of_all_decay_modes_show_the_phase_of_a_higgs_boson():
    config = Config.load("higgs-tautau", {"hypotheses.sm.cp_phase": {"H": 30}})
    true = match_truth(Generator(config.hypothesis("sm")).events(3000, seed=1), config.topology)
    solutions = ak.zip({"p4": true, "weight": 1.0}, depth_limit=2)
    density = SpinSums.fill_many(config.topology, solutions, true, {0: 1.0})[0].truth_level()
    assert agrees(density, C_kk=1, C_nn=-0.5, C_rr=-0.5, C_nr=0.75**0.5, C_rn=-(0.75**0.5))
    assert min(density.entanglement()[key] for key in ("D3_k", "negativity")) > 3


def test_bins_of_two_observables(ww):
    is_forward = ww.k[:, 2] > 0
    weights = np.where(is_forward, ww.rate(ww.product(1, 0)), ww.rate(ww.product(-1, 0)))
    state = {"particles": ["A"], "mass_edges": [210], "bins": {"cos_production": [0]}}
    sums = ww.sums({0: weights}, **state)[0]
    density = SpinSums.from_arrays(sums.to_arrays()).truth_level()
    assert density.mass_ranges[1] == "mass below 210, cos_production above 0"
    for found, right in zip(density.binned, (0, 1, 0, 1), strict=True):
        assert agrees(found, fR_A=right, fL_A=1 - right)
    assert repr(sums).startswith("<SpinSums of A: weights of")


def test_cuts_that_keep_the_central_bosons_do_not_give_their_helicities_to_all(ww):
    forward = ww.k[:, 2] ** 2
    weights = forward * ww.rate(ww.product(-1, 1)) + (1 - forward) * ww.rate(ww.product(0, 0))
    efficiency = ak.unflatten(1 - 0.95 * forward, 1)
    flat, spin = ww.sums({0: 1.0, 1: weights}, efficiency, particles=["A"]).values()
    true = spin.truth_level()["f0_A"].value
    assert spin.detector_level()["f0_A"].value > true + 0.1
    assert spin.corrected(flat)["f0_A"].value == pytest.approx(true, abs=0.03)


def test_what_mirror_solutions_cancel_is_not_reported(ww):
    mirrored = {name: p * [[1], [-1], [1], [1]] for name, p in ww.p.items()}
    other = ak.zip({name: momenta(*p) for name, p in mirrored.items()}, depth_limit=1)
    both = ak.concatenate([ww.true, ak.unflatten(other, np.ones(len(other), int))], axis=1)
    solutions = ak.zip({"p4": both, "weight": 0.5}, depth_limit=2)
    weightings = {"flat": 1.0, "spin": ww.rate(ww.product(0, 0))}
    flat, spin = SpinSums.fill_many(WW, solutions, ww.true, weightings, particles=["A"]).values()
    density = spin.corrected(flat)
    assert np.isnan(density["S1_n"].value)
    assert agrees(density, f0_A=1)


@pytest.mark.parametrize(
    ("config", "table", "message"),
    [
        ("ttbar", {"particles": ["lp"]}, "does not decay"),
        ("ttbar", {"particles": ["top", "Wp"]}, "is part of"),
        ("ttbar", {"powers": {"Wp": 1}}, "is not measured"),
        ("ttbar", {"powers": {"top": 2}}, "powers"),
        ("ttbar", {"spins": {"top": 2}}, "0.5 and 1"),
        ("ttbar", {"spins": {"top": 1}}, "do not follow from its decay"),
        ("ttbar", {"analysers": {"top": "lm"}}, "no decay product"),
        ("ttbar", {"axes": {"top": "b"}}, "cannot be an axis"),
        ("ttbar", {"frame": "mother"}, "has no mother"),
        ("ttbar", {"bins": {"cos_prod": [0]}}, "Did you mean"),
        ("ttbar", {"bins": {"cos_k_lp": [0], "cos_k_lm": [0]}, "mass_edges": [400]}, "at most two"),
        ("ttbar", {"bins": {"cos_production": list(np.linspace(-1, 1, 30))}}, "too large"),
        ("single-top", {}, "Name one or two of"),
    ],
)
def test_refusals(config, table, message):
    with pytest.raises(ConfigError, match=message):
        Config.load(config, {"spin_density": table})
