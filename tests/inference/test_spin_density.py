"""Toy top pairs in a chosen spin state, seen by a toy detector that distorts them badly."""

import itertools

import awkward as ak
import numpy as np
import pytest
from toys import decay, double_chain, single_chain, top_pair

from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import momenta
from cascadespin.inference import Moments, SpinSums
from cascadespin.observables import helicity_angle, spin_cosines

TOPOLOGY = top_pair()
STATE = {"B1_k": 0.2, "B2_r": -0.15, "C_kk": 0.3, "C_nn": 0.2, "C_nr": 0.15}
KEYS = [f"B{n}_{a}" for n in "12" for a in "krn"] + [f"C_{a}{b}" for a in "krn" for b in "krn"]


def records(p):
    return ak.zip({name: momenta(*value) for name, value in p.items()}, depth_limit=1)


def cosines(p4):
    return spin_cosines(p4.lp, p4.top, p4.lm, p4.antitop)


def w_weights(p4, slope):
    chains = (("lp", "Wp", "top"), ("lm", "Wm", "antitop"))
    first, second = (np.cos(helicity_angle(*(p4[name] for name in three))) for three in chains)
    return (1 + slope * first) * (1 + slope * second)


def toy(n, seed, state=STATE):
    """A result with two solutions an accepted event, and its truth. Weights make the state."""
    rng = np.random.default_rng(seed)
    p = decay(TOPOLOGY, n, seed)
    true = records(p)
    c = cosines(true)
    weight = np.ones(n)
    for key, value in state.items():
        term = c[key[3] + key[1]] if key[0] == "B" else -c[key[2] + "1"] * c[key[3] + "2"]
        weight = weight + value * term

    accepted = np.asarray((true.lp.pt > 30) & (true.lm.pt > 30))
    seen = {name: np.repeat(value[:, accepted], 2, axis=1) for name, value in p.items()}
    for nu, lepton, w, b, top in (
        ("nu", "lp", "Wp", "b", "top"),
        ("nubar", "lm", "Wm", "bbar", "antitop"),
    ):
        seen[nu][:3] += rng.normal(0, 15, seen[nu][:3].shape)
        seen[nu][3] = np.linalg.norm(seen[nu][:3], axis=0)
        seen[w] = seen[nu] + seen[lepton]
        seen[top] = seen[w] + seen[b]
    solutions = ak.zip({"p4": records(seen), "weight": 0.5}, depth_limit=1)
    result = ak.zip(
        {"weight": weight, "solutions": ak.unflatten(solutions, 2 * accepted)}, depth_limit=1
    )
    return result, ak.unflatten(true, np.ones(n, int))


def sums(n, seed, edges=(450,), **options):
    return SpinSums.fill(TOPOLOGY, *toy(n, seed, **options), mass_edges=edges)


def pulls(coefficients, state=STATE):
    return np.array(
        [(coefficients[k].value - state.get(k, 0)) / coefficients[k].error for k in KEYS]
    )


@pytest.fixture(scope="module")
def data():
    return sums(40_000, 1)


@pytest.fixture(scope="module")
def simulation():
    return sums(40_000, 2, state={"C_rr": -0.4, "B1_n": 0.2})


@pytest.fixture(scope="module")
def plain():
    return toy(40_000, 4, state={})


def test_truth_gives_the_state_with_its_signs(data):
    density = data.truth_level()
    assert density.level == "truth"
    for coefficients in (density.inclusive, *density.binned):
        assert abs(pulls(coefficients)).max() < 3.5
    assert density["D"].value == pytest.approx(-0.5 / 3, abs=3 * density["D"].error)
    assert density["C_nr-C_rn"].value == pytest.approx(0.15, abs=0.07)
    assert density["C_kk"].error == pytest.approx(3 / np.sqrt(40_000), rel=0.1)


def test_detector_level_is_the_weighted_mean_with_its_error():
    result, _ = toy(500, 3)
    c = cosines(result.solutions.p4)
    weights = result.solutions.weight * result.weight
    expected = Moments.fill({"C": -9 * c["k1"] * c["r2"]}, weights).mean("C")
    found = SpinSums.fill(TOPOLOGY, result, mass_edges=[400, 500]).detector_level()["C_kr"]
    assert (found.value, found.error) == pytest.approx((expected.value, expected.error))


def test_correction_recovers_a_state_that_the_simulation_does_not_have(data, simulation):
    assert abs(pulls(data.detector_level().inclusive)).max() > 5
    corrected = data.corrected(simulation)
    assert corrected.level == "corrected"
    for coefficients in (corrected.inclusive, *corrected.binned):
        assert abs(pulls(coefficients)).max() < 3.5


def test_correction_copies_neither_the_spins_nor_the_w_polarisation(plain):
    # The same events under two weightings, so that little noise hides a bias. One has isotropic
    # decays. The other has polarised Ws and a singlet state that fades with the pair's mass.
    _, true = plain
    p4 = ak.firsts(true)
    c, fading = cosines(p4), 0.9 * (345 / (p4.top + p4.antitop).mass) ** 2
    singlet = 1 - fading * sum(c[f"{axis}1"] * c[f"{axis}2"] for axis in "krn")
    weightings = {"flat": 1.0, "spin": singlet * w_weights(p4, -0.9)}
    efficiency = np.tanh(true.lp.pt / 60) * np.tanh(true.lm.pt / 60)
    solutions = ak.zip({"p4": true, "weight": efficiency}, depth_limit=2)
    both = SpinSums.fill_many(TOPOLOGY, solutions, true, weightings, mass_edges=[420, 520])
    for seen, simulated in itertools.permutations(both.values()):
        corrected, truth = seen.corrected(simulated), seen.truth_level()
        for found, expected in zip(corrected.binned, truth.binned, strict=True):
            assert found["D"].value == pytest.approx(expected["D"].value, abs=0.04)


def test_errors_cover_the_noise_of_a_small_simulation(data, plain):
    parts = ([x[start : start + 4000] for x in plain] for start in range(0, 40_000, 4000))
    small = (SpinSums.fill(TOPOLOGY, *part, mass_edges=[450]) for part in parts)
    found = [pulls(data.corrected(simulation).inclusive) for simulation in small]
    assert 0.75 < np.sqrt(np.mean(np.square(found))) < 1.2


def test_unmatched_events_are_a_background_in_the_share_of_the_simulation(data, simulation):
    def background(seed):
        result, _ = toy(15_000, seed, state={"C_rk": 0.9})
        return SpinSums.fill(TOPOLOGY, result, mass_edges=[450])

    mixed = data + background(5)
    assert abs(pulls(mixed.corrected(simulation).inclusive)).max() > 4
    assert abs(pulls(mixed.corrected(simulation + background(6)).inclusive)).max() < 3.5


def test_a_background_is_subtracted_with_its_errors(data, simulation):
    other = sums(8000, 5, state={"C_kk": -0.9}).scaled(0.5)
    more = {"rate": {"up": other.scaled(1.2).without_errors()}}
    found = (data + other).corrected(simulation, background=other, background_variations=more)
    assert found["C_kk"].value == pytest.approx(data.corrected(simulation)["C_kk"].value)
    errors = found.breakdown("C_kk")
    assert list(errors) == ["statistical", "background statistics", "simulation statistics", "rate"]
    assert np.linalg.norm(list(errors.values())) == pytest.approx(found["C_kk"].error)
    moved = (data + other).corrected(simulation, background=other.scaled(1.2))["C_kk"]
    assert errors["rate"] == pytest.approx(abs((moved - found["C_kk"]).value), rel=0.1)


def test_a_variation_gives_the_change_from_correcting_with_it(data, plain):
    result, true = plain
    lepton = ak.fill_none(ak.firsts(result.solutions.p4.lp.pt), 0)
    weightings = {"nominal": 1.0, "up": 1 + 0.2 * np.tanh(lepton / 50 - 1), "rate": 3.0}
    filled = SpinSums.fill_many(TOPOLOGY, result.solutions, true, weightings, mass_edges=[450])
    rate = {"up": filled["rate"].without_errors()}
    efficiency = {"up": filled["up"].without_truth()}
    found = data.corrected(filled["nominal"], variations={"pt": efficiency, "rate": rate})
    assert found.breakdown("B1_k")["rate"] < 1e-9
    # A scale factor changes what is seen, and leaves the truth as it is.
    scaled = ak.with_field(result.solutions, result.solutions.weight * weightings["up"], "weight")
    exact = SpinSums.fill_many(TOPOLOGY, scaled, true, {0: 1.0}, mass_edges=[450])[0]
    change = data.corrected(exact)["B1_k"].value - found["B1_k"].value
    assert abs(change) > 0.02
    assert found.budget.shifts["pt"][0] == pytest.approx(change, rel=0.2)


@pytest.mark.parametrize(
    ("state", "marker"), [((1, 1, 1), "D"), ((-1, -1, 1), "D3")], ids=["singlet", "triplet"]
)
def test_each_marker_finds_its_bell_state(state, marker):
    filled = sums(2000, 6, state=dict(zip(("C_kk", "C_rr", "C_nn"), state, strict=True)))
    truth = filled.truth_level()
    assert abs(truth[marker].value) == pytest.approx(1, abs=3 * truth[marker].error)
    for mass_bin in (None, 0, 1):
        sigmas = truth.entanglement(mass_bin)
        assert sigmas.pop(marker) > 5
        assert sigmas.pop("negativity") > 3
        assert max(sigmas.values()) < 0
    assert np.isnan(filled.detector_level().entanglement()[marker])


def test_chunks_add_and_survive_as_arrays():
    result, true = toy(300, 7)
    parts = [SpinSums.fill(TOPOLOGY, result[s], true[s]) for s in np.s_[:0, :100, 100:]]
    added = SpinSums.from_arrays(sum(parts[1:], parts[0]).to_arrays())
    np.testing.assert_allclose(added.gram, SpinSums.fill(TOPOLOGY, result, true).gram, atol=1e-4)


def test_too_few_events_give_no_error_or_no_value(simulation):
    result, true = toy(8, 8)
    few, none = (SpinSums.fill(TOPOLOGY, result[:n], true[:n], mass_edges=[450]) for n in (4, 0))
    assert np.isnan(few.detector_level()["D"].error)
    assert np.isnan(few.corrected(simulation)["D"].error)
    assert np.isnan(none.corrected(simulation)["D"].value)


def test_a_small_simulation_loses_the_mass_bins_and_then_is_refused(data):
    with pytest.warns(CascadeSpinWarning, match="too small for corrected mass bins"):
        coarse = data.corrected(sums(900, 9))
    assert abs(pulls(coarse.inclusive)).max() < 3.5
    assert np.isnan(coarse.binned[0]["D"].value)
    with pytest.raises(InputError, match="too small"):
        data.corrected(sums(300, 9))


def test_mass_bins_that_the_simulation_cannot_resolve_do_not_spoil_the_inclusive_result():
    edges = (420, 430, 440, 450, 460)
    with pytest.warns(CascadeSpinWarning, match="noise of its response"):
        fine = sums(3000, 1, edges).corrected(sums(20_000, 2, edges))
    coarse = sums(3000, 1, ()).corrected(sums(20_000, 2, ()))
    assert fine["C_kk"].error < 1.3 * coarse["C_kk"].error


def test_a_skimmed_simulation_is_pointed_out(data):
    result, true = toy(10_000, 2)
    kept = ak.num(result.solutions) > 0
    with pytest.warns(CascadeSpinWarning, match="generator cuts"):
        data.corrected(SpinSums.fill(TOPOLOGY, result[kept], true[kept], mass_edges=[450]))


def test_bad_requests_are_refused(data):
    result, true = toy(5, 0)
    for edges in ([500, 400], [0], [np.nan], [np.inf], range(400, 420)):
        with pytest.raises(ConfigError, match="rising order"):
            SpinSums.fill(TOPOLOGY, result, mass_edges=edges)
    with pytest.raises(ConfigError, match="told apart"):
        SpinSums.fill(double_chain(), result)
    with pytest.raises(ConfigError, match="needs a pair"):
        SpinSums.fill(single_chain(), result)
    with pytest.raises(InputError, match="differ in length"):
        SpinSums.fill(TOPOLOGY, result, true[1:])
    with pytest.raises(InputError, match="mass edges"):
        data.corrected(SpinSums.fill(TOPOLOGY, result, mass_edges=[460]))
