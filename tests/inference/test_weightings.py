"""The sums under many weightings, scaled, rebinned, and between samples that share events."""

import io

import awkward as ak
import hist
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.errors import InputError
from cascadespin.inference import Distribution, EventSample, Moments
from cascadespin.inference._sums.distribution import Overlap, binned_events

AXIS = hist.axis.Regular(6, -1, 1, name="cos")


def solutions(rng, events):
    """Up to three close solutions an event, their shares, and the event's true value."""
    counts, true = rng.integers(0, 4, events), rng.uniform(-1, 1, events)
    x = np.repeat(true, counts) + rng.normal(0, 0.3, counts.sum())
    return ak.unflatten(x, counts), ak.unflatten(1 / np.repeat(counts, counts), counts), true


def assert_same(one, other):
    for (key, array), expected in zip(
        one.to_arrays().items(), other.to_arrays().values(), strict=True
    ):
        if array.dtype.kind == "f":
            np.testing.assert_allclose(array, expected, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("bins", [6, 100])  # dense and sparse
def test_many_weightings_are_each_the_plain_fill(bins):
    x, shares, true = solutions(np.random.default_rng(0), 50)
    axis, weightings = hist.axis.Regular(bins, -1, 1), {"flat": 1.0, "up": true, "down": 1 - true}
    for kind, arguments in ((Distribution, (axis, x)), (Moments, ({"x": x, "y": x**2},))):
        many = kind.fill_many(*arguments, shares, weightings, errors=["flat", "up"])
        assert_same(many["up"], kind.fill(*arguments, shares * true))
        assert_same(many["down"], kind.fill(*arguments, shares * (1 - true)).without_errors())
        assert_same(many["flat"].scaled(-3), kind.fill(*arguments, -3 * shares))


def test_errors_that_were_not_filled_are_never_made_up():
    filled, moments = Distribution.fill(AXIS, [0.1, 0.7]), Moments.fill({"x": np.arange(9)})
    bare = (filled + filled.without_errors()).normalised(4).rebinned(3)
    assert bare.values.tolist() == [0, 4]
    assert np.isnan([*bare.errors, *bare.hist.variances()]).all()
    assert (moments + moments.without_errors()).mean("x").to_dict() == {"value": 4, "error": None}


def test_an_event_sample_carries_its_weightings():
    x = np.arange(6.0)
    first = EventSample.fill({"x": x}, 1, x % 2, limit=5, weightings={"up": 10 * x})
    both = (first + EventSample.fill({"x": [7.0]}, 1, 3)).scaled(2)
    up = EventSample.from_arrays(both.to_arrays()).weighted("up")
    expected = {1: 20, 2: 40, 3: 60, 4: 80, 5: 100, 7: 6}
    assert up.weights.tolist() == [expected[value] for value in up.values[:, 0]]
    assert (len(up), up.events, up.sum_of_weights, both.sum_of_weights) == (5, 6, 306, 12)
    assert both[:2].weighted("up").sum_of_weights == up.weights[:2].sum()


@settings(derandomize=True, max_examples=20, deadline=None)
@given(kept=st.sets(st.integers(0, 6), min_size=2))
def test_rebinning_gives_the_histogram_that_was_filled_so(kept):
    x, shares, _ = solutions(np.random.default_rng(1), 40)
    edges = AXIS.edges[sorted(kept)]
    rebinned = Distribution.fill(AXIS, x, shares).rebinned(edges)
    direct = Distribution.fill(hist.axis.Variable(edges), x, shares)
    np.testing.assert_allclose(rebinned.axis.edges, edges, atol=1e-12)
    np.testing.assert_allclose(rebinned.flow_values, direct.flow_values)
    np.testing.assert_allclose(rebinned.flow_covariance, direct.flow_covariance)


def test_rebinning_by_a_number_and_its_refusals():
    filled = Distribution.fill(AXIS, [0.9, 0.9, -0.9])
    assert filled.rebinned(4).values.tolist() == [1, 2]
    assert_same(Distribution.from_hist(filled.hist), filled)
    for bins, message in ((0, "1 or more"), ([-1, 0.1], "nearest edge is 0"), ([1, 0], "rising")):
        with pytest.raises(InputError, match=message):
            filled.rebinned(bins)


def test_errors_of_differences_between_weightings_match_their_scatter():
    rng, differences, pulls = np.random.default_rng(2), [], []
    for _ in range(300):
        x, shares, true = solutions(rng, 400)
        weightings = {"spin": 1 + 0.5 * true, "flat": np.full(400, 7.0)}
        spin, flat = Distribution.fill_many(AXIS, x, shares, weightings).values()
        overlap = Overlap.fill(binned_events(AXIS, x, shares), *weightings.values())
        differences.append(spin.scaled(3).subtracted(flat, overlap=overlap))
        means, covariance = Moments.fill_joint({"x": x}, shares, weightings).means(
            ["spin/x", "flat/x"]
        )
        # The mean of x moves by 0.5 <true^2>.
        pulls.append((means @ [1, -1] - 1 / 6) / np.sqrt([1, -1] @ covariance @ [1, -1]))
    claimed = np.mean([d.covariance for d in differences], axis=0)
    found = np.cov([d.values for d in differences], rowvar=False)
    np.testing.assert_allclose(found, claimed, atol=0.2 * claimed.max())
    assert (differences[-1].errors < 0.5 * spin.subtracted(flat).errors).all()
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.12)


def test_a_thousand_correlated_bins_are_stored_in_two_megabytes():
    rng = np.random.default_rng(3)
    filled = Distribution.fill(hist.axis.Regular(1000, 0, 1), rng.random((200, 100)), 1e-30)
    file = io.BytesIO()
    np.savez(file, **filled.to_arrays())
    assert file.tell() < 2.1e6
    loaded = Distribution.from_arrays(filled.to_arrays())
    np.testing.assert_allclose(loaded.flow_covariance, filled.flow_covariance, rtol=1e-6)


def test_negative_sums_of_weights_are_named():
    with pytest.raises(InputError, match="negative weights outweigh"):
        Distribution.fill(AXIS, [0.1, 0.5], [1, -2]).normalised()
