"""What the solutions must not depend on."""

import awkward as ak
import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin import Detector, Status, Topology, reconstruct
from cascadespin.events import flat, stacked

IDEAL = Detector.load("paper").without_cuts()
CASES = {
    "solve": toys.top_pair(),
    "fit": toys.double_chain(),
    "sample": toys.top_pair(1.4, 2.085),
}
METHODS = pytest.mark.parametrize("method", CASES)
QUICK = settings(derandomize=True, deadline=None, max_examples=5)


def solutions(method, momenta, topology=None):
    topology = topology or CASES[method]
    return reconstruct(toys.as_events(topology, momenta), topology, detector=IDEAL, method=method)


def means(result, method, quantity):
    """For each event, the weighted sum of a quantity of the first invisible particle."""
    found = result.solutions
    return flat(ak.sum(quantity(found.p4[CASES[method].invisible[0]]) * found.weight, axis=1))


def moved(momenta, angle=0.0, rapidity=0.0):
    c, s, ch, sh = np.cos(angle), np.sin(angle), np.cosh(rapidity), np.sinh(rapidity)
    matrix = np.array([[c, -s, 0, 0], [s, c, 0, 0], [0, 0, ch, sh], [0, 0, sh, ch]])
    return {name: matrix @ p for name, p in momenta.items()}


@METHODS
@QUICK
@given(angle=st.floats(-3, 3), seed=st.integers(0, 1000))
def test_rotation_about_the_beam(method, angle, seed):
    momenta = toys.decay(CASES[method], 20, seed)
    before, after = solutions(method, momenta), solutions(method, moved(momenta, angle))
    np.testing.assert_allclose(
        means(after, method, lambda p: p.rotateZ(-angle).px + p.pz),
        means(before, method, lambda p: p.px + p.pz),
        atol=0.05,
    )


@pytest.mark.parametrize(
    "method", ["solve", "fit"]
)  # sampling follows resolutions that vary in eta
@QUICK
@given(rapidity=st.floats(-1.5, 1.5), seed=st.integers(0, 1000))
def test_boost_along_the_beam(method, rapidity, seed):
    momenta = toys.decay(CASES[method], 20, seed)
    before, after = solutions(method, momenta), solutions(method, moved(momenta, 0, rapidity))
    np.testing.assert_allclose(
        means(after, method, lambda p: p.boostZ(beta=-np.tanh(rapidity)).pz + p.px),
        means(before, method, lambda p: p.pz + p.px),
        atol=0.1,
    )


@METHODS
@QUICK
@given(data=st.data())
def test_order_of_objects(method, data):
    topology, momenta = CASES[method], toys.decay(CASES[method], 20)
    tables = topology.to_dict()
    tables["visible"] = dict(data.draw(st.permutations(list(tables["visible"].items()))))
    shuffled = toys.as_events(Topology.from_dict(tables), momenta)
    result = reconstruct(shuffled, topology, detector=IDEAL, method=method)
    found, expected = (
        ak.nan_to_num(ak.without_field(each, ("solutions", "source")))
        for each in (result, solutions(method, momenta))
    )
    assert found.tolist() == expected.tolist()


@METHODS
def test_chunks_and_order_of_events(method):
    topology = CASES[method]
    events = IDEAL.smear(toys.exact_events(topology, 90)[0])
    whole = reconstruct(events, topology, detector=IDEAL, method=method)
    for part in (slice(7, 30), slice(None, None, -1), slice(0, 0)):
        result = reconstruct(events[part], topology, detector=IDEAL, method=method)
        np.testing.assert_array_equal(flat(result.solutions.p4), flat(whole[part].solutions.p4))


@METHODS
@pytest.mark.parametrize("fault", [np.nan, np.inf, 0.0, 1e200])
def test_a_broken_event_keeps_to_itself(method, fault):
    topology, momenta = CASES[method], toys.decay(CASES[method], 9)
    clean = solutions(method, momenta)
    momenta[next(iter(topology.visible))][:, 4] = fault
    result = solutions(method, momenta)
    others = np.arange(9) != 4
    lost = Status.BAD_MOMENTA if fault else Status.NO_ASSIGNMENT  # zeros are padding
    assert result.status.tolist() == np.where(others, Status.OK, lost).tolist()
    name = topology.invisible[0]
    np.testing.assert_array_equal(*(stacked(r.solutions.p4[name][others]) for r in (result, clean)))
