"""Distribution, Moments and EventSample: what they hold, and that chunks add."""

import io
import pickle

import awkward as ak
import hist
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.errors import InputError
from cascadespin.inference import Distribution, EventSample, Measurement, Moments

AXIS = hist.axis.Regular(4, -1, 1, name="cos", label="cosine")
FILLS = {
    "distribution": lambda x, w: Distribution.fill(AXIS, x, w),
    "moments": lambda x, w: Moments.fill({"x": x, "x2": x**2}, w),
    "sample": lambda x, w: EventSample.fill({"x": x}, event_weights=w, limit=15),
    "crowded": lambda x, w: EventSample.fill({"x": ak.concatenate([x] * 4, axis=1)}, 1, w, limit=9),
}


def correlated(rng, events):
    """Up to four solutions an event, which lie close together, and signed event weights."""
    counts = rng.integers(0, 5, events)
    x = np.repeat(rng.uniform(-1, 1, events), counts) + rng.normal(0, 0.2, counts.sum())
    return ak.unflatten(x, counts), rng.normal(1, 0.7, events)


def assert_same(one, other):
    one, other = one.to_arrays(), other.to_arrays()
    assert one.keys() == other.keys()
    for key, array in one.items():
        if array.dtype.kind == "f":
            np.testing.assert_allclose(array, other[key], atol=1e-10)
        else:
            np.testing.assert_array_equal(array, other[key])


@pytest.mark.parametrize("fill", FILLS.values(), ids=FILLS)
@settings(derandomize=True, max_examples=15, deadline=None)
@given(seed=st.integers(0, 99), cut=st.integers(0, 40))
def test_order_and_chunks_do_not_matter(fill, seed, cut):
    rng = np.random.default_rng(seed)
    x, w = correlated(rng, 40)
    first, second = np.split(rng.permutation(40), [cut])
    assert_same(fill(x[first], w[first]) + fill(x[second], w[second]), fill(x, w))


@pytest.mark.parametrize("fill", FILLS.values(), ids=FILLS)
@pytest.mark.parametrize("events", [0, 30])
def test_round_trips(fill, events):
    filled = fill(*correlated(np.random.default_rng(1), events))
    file = io.BytesIO()
    np.savez(file, **filled.to_arrays())
    file.seek(0)
    loaded = type(filled).from_arrays(np.load(file, allow_pickle=False))
    assert_same(loaded + filled, pickle.loads(pickle.dumps(filled)) + filled)


def test_an_event_is_summed_before_squaring():
    values = ak.Array([[0.1, 0.2, 1.0], [], None, [np.nan, -1.0, None, 7.0]])
    filled = Distribution.fill(AXIS, values, [2.0, 5.0, 5.0, 3.0])
    assert filled.values.tolist() == [3, 0, 4, 2]
    assert filled.hist.variances(flow=True).tolist() == [0, 9, 0, 16, 4, 9]
    assert filled.covariance[2, 3] == 8
    assert filled.hist.axes[0] == AXIS


def test_errors_match_the_scatter_of_repeated_samples():
    rng = np.random.default_rng(2)
    differences, means = [], []
    for _ in range(300):
        one, other = correlated(rng, 400), correlated(rng, 800)
        differences.append(
            Distribution.fill(AXIS, *one).subtracted(Distribution.fill(AXIS, *other))
        )
        means.append(Moments.fill({"x": one[0]}, one[1]).mean("x"))
    claimed = np.mean([d.covariance for d in differences], axis=0)
    found = np.cov([d.values for d in differences], rowvar=False)
    np.testing.assert_allclose(found, claimed, atol=0.2 * claimed.max())
    assert differences[0].total == pytest.approx(0, abs=1e-8)
    assert np.std([m.significance for m in means]) == pytest.approx(1, abs=0.12)


def test_unweighted_mean_has_the_textbook_error():
    x = np.random.default_rng(3).normal(size=50)
    moments = Moments.fill({"x": x, "positive": np.where(x > 0, x, np.nan)})
    assert moments.mean("x").error == pytest.approx(x.std(ddof=1) / np.sqrt(50))
    assert moments.mean("positive").value == pytest.approx(x[x > 0].mean())


@pytest.mark.parametrize(
    ("x", "weight", "value"),
    [([], 1, None), ([0.5], 1, 0.5), ([1.0] * 9, 1, 1), (list(range(9)), -1, None)],
)
def test_no_error_is_claimed_without_the_events_for_it(x, weight, value):
    assert Moments.fill({"x": x}, weight).mean("x").to_dict() == {"value": value, "error": None}


def test_measurement():
    difference = Measurement(1.0, 0.03) - Measurement(0.5, 0.04)
    assert str(difference) == "0.500 ± 0.050"
    assert difference.scaled(-2).interval() == pytest.approx((-1.196, -0.804), abs=1e-3)


def test_sample_counts_what_it_drops():
    x = ak.Array([[1.0, 2.0], [], [3.0], [4.0]])
    sample = EventSample.fill({"x": x}, x, [1, 1, -2, 5], keys=[7, 0, 3, 9], limit=2)
    assert sample.observable("x").tolist() == [[3], [1, 2]]
    assert sample.shares == pytest.approx([1, 1 / 3, 2 / 3])
    assert (sample.events, sample.sum_of_weights) == (3, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Distribution.fill(AXIS, [[1, 2], [3]], [[1], [2, 3]]), "do not match"),
        (lambda: Distribution.fill(AXIS, [0.1, 0.2], [1]), "do not match"),
        (lambda: Distribution.fill(AXIS, [0.1], [np.nan]), "NaN"),
        (lambda: Distribution.fill(AXIS, [5.0]).normalised(), "cannot be normalised"),
        (lambda: Distribution.fill(hist.axis.Regular(5000, 0, 1), [0.1]), "limit"),
        (
            lambda: (
                Distribution.fill(AXIS, [0]) - Distribution.fill(hist.axis.Regular(4, 0, 1), [0])
            ),
            "different bins",
        ),
        (lambda: Moments.fill({"A_prod": [1]}).mean("a_prd"), "Did you mean 'A_prod'"),
        (lambda: EventSample.fill({"x": [[1]]}, [[-1]]), "negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
