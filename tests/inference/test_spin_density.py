"""Toy top pairs in a chosen spin state, seen by a toy detector that distorts them badly."""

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


def toy(n, seed, state=STATE, w_slope=0.0):
    """A result with two solutions an accepted event, and its truth. Weights make the state."""
    rng = np.random.default_rng(seed)
    p = decay(TOPOLOGY, n, seed)
    true = records(p)
    c = cosines(true)
    weight = np.ones(n)
    for key, value in state.items():
        term = c[key[3] + key[1]] if key[0] == "B" else -c[key[2] + "1"] * c[key[3] + "2"]
        weight = weight + value * term
    for three in (("lp", "Wp", "top"), ("lm", "Wm", "antitop")):
        weight = weight * (1 + w_slope * np.cos(helicity_angle(*(true[name] for name in three))))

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


def test_correction_does_not_need_the_w_polarisation_of_the_data():
    # With another spin state as well, the product of the two differences would remain.
    corrected = sums(20_000, 4, state={}, w_slope=-0.9).corrected(sums(20_000, 2, state={}))
    assert abs(pulls(corrected.inclusive, {})).max() < 3.5


def test_errors_cover_the_noise_of_a_small_simulation(data):
    found = [pulls(data.corrected(sums(4000, 10 + n)).inclusive) for n in range(12)]
    assert 0.75 < np.sqrt(np.mean(np.square(found))) < 1.2


def test_unmatched_events_are_a_background_in_the_share_of_the_simulation(data, simulation):
    def background(seed):
        result, _ = toy(15_000, seed, state={"C_rk": 0.9})
        return SpinSums.fill(TOPOLOGY, result, mass_edges=[450])

    mixed = data + background(5)
    assert abs(pulls(mixed.corrected(simulation).inclusive)).max() > 4
    assert abs(pulls(mixed.corrected(simulation + background(6)).inclusive)).max() < 3.5


def test_chunks_add_and_survive_as_arrays():
    result, true = toy(300, 7)
    parts = [SpinSums.fill(TOPOLOGY, result[s], true[s]) for s in np.s_[:0, :100, 100:]]
    added = SpinSums.from_arrays(sum(parts[1:], parts[0]).to_arrays())
    np.testing.assert_allclose(added.gram, SpinSums.fill(TOPOLOGY, result, true).gram, atol=1e-9)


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
