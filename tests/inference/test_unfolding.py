"""A toy cosine with a resolution, and an acceptance that a second angle sets."""

import numpy as np
import pytest

from cascadespin.errors import InputError
from cascadespin.inference._sums.gram import Entries, Gram
from cascadespin.inference._sums.weightings import Weightings
from cascadespin.inference._unfolding import Unfolder, bin_moments

EDGES = np.array([-1, -0.5, 0, 0.4, 0.8])
#: The shares of the density (1 + 0.8 x) / 2, which also has an overflow.
TRUE = np.diff(EDGES / 2 + 0.2 * EDGES**2)


def sums(n, seed, *, spins, edges=EDGES, resolution=0.2, variation=None):
    rng = np.random.default_rng(seed)
    x, angle = rng.uniform(-1, 1, (2, n))
    if spins:
        x, angle = (np.sqrt(0.04 + 3.2 * rng.random(n)) - 1) / 0.8, 2 * rng.power(2, n) - 1
    rows = np.flatnonzero(rng.random(n) < 0.5 + 0.4 * angle * (x > 0) - 0.1 * angle)
    event = np.repeat(rows, 2)
    measured = np.clip(x[event] + rng.normal(0, resolution, len(event)), -1, 1)
    seen = bin_moments(measured[None], edges, [angle[event]], true=False)
    true = bin_moments(x[None], edges, [angle], true=True)
    shares = np.full(len(event), 0.5) * (variation(measured) if variation else 1)
    return Gram.fill_many(
        Entries(seen, event, 0 * event),
        shares,
        Entries(true, np.arange(n), np.zeros(n, int)),
        1,
        Weightings({0: 1.0}, n),
        None,
    )[0]


@pytest.fixture(scope="module")
def unfolder():
    return Unfolder.best(sums(100_000, 0, spins=False), EDGES, may_merge=False)


def test_errors_and_chi2_cover_the_truth_with_a_simulation_of_other_spins(unfolder):
    others = [Unfolder(sums(10_000, 300 + k, spins=False), EDGES, angles=[0]) for k in range(20)]
    found = [others[k % 20].unfolded(sums(1000, k + 1, spins=True), {}) for k in range(200)]
    pulls = np.array([(x.budget.values - TRUE) / x.budget.errors for x in found])
    assert abs(pulls.mean(axis=0)).max() < 0.3
    assert np.mean(abs(pulls) < 1) == pytest.approx(0.68, abs=0.05)
    truth = unfolder.truth(sums(100_000, 201, spins=True))
    tests = [x.test(truth) for x in found]
    assert tests[0]["degrees_of_freedom"] == 4
    assert np.mean([test["chi2"] for test in tests]) == pytest.approx(4, abs=0.8)
    flat = unfolder.truth(sums(20_000, 202, spins=False))
    assert max(x.test(flat)["p_value"] for x in found) < 0.01


def test_without_the_second_angle_the_result_would_be_biased(unfolder):
    data, plain = sums(50_000, 1, spins=True), Unfolder(sums(100_000, 0, spins=False), EDGES)
    better, worse = (x.unfolded(data, {}).budget for x in (unfolder, plain))
    assert abs((better.values - TRUE) / better.errors).max() < 3.5
    assert abs((worse.values - TRUE) / worse.errors).max() > 5


def test_perfect_resolution_gives_pure_stable_bins_whose_shares_add_to_one():
    edges = np.linspace(-1, 1, 5)
    simulation = sums(20_000, 0, spins=False, edges=edges, resolution=0)
    unfolder = Unfolder.best(simulation, edges, may_merge=True)
    found = unfolder.unfolded(sums(2000, 1, spins=True, edges=edges, resolution=0), {})
    np.testing.assert_allclose([found.purity, found.stability], 1)
    np.testing.assert_allclose(found.efficiency, 0.5, atol=0.03)
    assert found.budget.values.sum() == pytest.approx(1)
    assert found.test(unfolder.truth(simulation))["degrees_of_freedom"] == 3


def test_a_background_and_a_variation_reach_the_budget(unfolder):
    data, other = sums(20_000, 1, spins=True), sums(5000, 2, spins=False)
    varied = sums(100_000, 0, spins=False, variation=lambda x: 1 + 0.1 * x)
    found = unfolder.unfolded(data + other, {"efficiency": {"up": varied.without_truth()}}, other)
    np.testing.assert_allclose(found.budget.values, unfolder.unfolded(data, {}).budget.values)
    assert "background statistics" in found.budget.breakdown
    moved = Unfolder(varied, EDGES, angles=unfolder.angles).unfolded(data, {}).budget.values
    shift = found.budget.shifts["efficiency"]
    np.testing.assert_allclose(shift, moved - found.budget.values, atol=0.25 * abs(shift).max())


def test_narrow_bins_are_merged_or_refused():
    edges = np.linspace(-1, 1, 21)
    simulation = sums(10_000, 0, spins=False, edges=edges, resolution=0.3)
    assert len(Unfolder.best(simulation, edges, may_merge=True).edges) in {5, 6}
    with pytest.raises(InputError, match="too narrow"):
        Unfolder.best(simulation, edges, may_merge=False)
    with pytest.raises(InputError, match="effective simulated events"):
        Unfolder.best(sums(100, 0, spins=False), EDGES, may_merge=False)


def test_an_event_and_its_counter_event_are_one_for_the_errors():
    event, x = np.arange(200), np.linspace(-0.9, 0.7, 100).repeat(2)[None]
    seen, true = (
        Entries(bin_moments(x, EDGES, [], true=t), event, 0 * event) for t in (False, True)
    )
    table = Weightings({0: np.tile([11.0, -10.0], 100)}, 200, event // 2)
    gram = Gram.fill_many(seen, np.ones(200), true, 1, table, None)[0]
    assert (gram.seen.errors[0], gram.true.errors[0]) == pytest.approx((10, 10))
