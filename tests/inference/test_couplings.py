"""The fit of couplings, on densities whose answers are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.inference import Moments
from cascadespin.inference._couplings.fit import CouplingFit
from cascadespin.inference._couplings.grid import Axis, Grid
from cascadespin.inference._couplings.intervals import Scan
from cascadespin.inference._couplings.prediction import NodeSums, Prediction
from cascadespin.inference._couplings.workspace import workspace
from cascadespin.inference._sums.moments import signal_means

CHIRALITY, PHASE = Axis.chirality("c", -1, massive=False), Axis.phase("phi", 0)
BOTH = Grid([CHIRALITY, PHASE])


def density(points, cos, angle):
    """A polarised decay with the analysing power 0.8, and a correlation of two decay planes."""
    chirality, *phase = np.transpose(points)[:, :, None]
    return (1 + 0.8 * chirality * cos) * (1 + 0.6 * np.cos(angle - 2 * np.radians(sum(phase))))


def isotropic(rng, size):
    return np.array([rng.uniform(-1, 1, size), rng.uniform(-np.pi, np.pi, size)])


def observed(grid, events):
    return grid.observables(grid.scores(density(grid.anchors, *events)))


def simulated(grid, size=100_000, tilt=0.0):
    events = isotropic(np.random.default_rng(1), size)
    weightings = {"nominal": np.ones(size), "up": 1 + tilt * events[0]}
    factors = density(grid.nodes, *events)
    sums = NodeSums.fill_many(observed(grid, events), factors, weightings, ["nominal"])
    return Prediction(grid, sums.pop("nominal"), {"tilt": sums} if tilt else {})


def fitted(prediction, true, size, rng):
    events = isotropic(rng, 4 * size)
    events = events[:, rng.uniform(0, 2.88, 4 * size) < density([true], *events)[0]][:, :size]
    data = Moments.fill({str(n): g for n, g in enumerate(observed(prediction.grid, events))})
    return CouplingFit.of(prediction, signal_means(data, None, data.names), size)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-1, 1), st.floats(-200, 200), st.floats(-0.5, 0.5))
def test_the_nodes_give_every_squared_amplitude(chirality, phase, setting):
    def squared(chirality, phase, setting):
        right, left = np.sqrt((1 + chirality) / 2), np.sqrt((1 - chirality) / 2)
        vertex = 0.7 * np.cos(np.radians(phase)) + (0.2 + 1j) * np.sin(np.radians(phase))
        return abs((2 * right + 0.5 * left) ** 2 * vertex**2 * (1 + 1j * setting + setting**2)) ** 2

    grid = Grid([Axis.chirality("c", 0, massive=True), PHASE, Axis.setting("d", 0, -0.5, 0.5)])
    point = np.array([chirality, phase, setting])
    found = grid.shares(point[None])[0] @ squared(*grid.nodes.T)
    assert found == pytest.approx(squared(*point), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("seen", "narrow", "wide"),
    [(-1, (0, 0.27), (0, 1.10)), (0, (0, 1.00), (0, 1.96)), (1, (0.24, 2.00), (0, 2.96))],
)
def test_intervals_at_a_boundary_are_those_of_feldman_and_cousins(seen, narrow, wide):
    values, best = np.linspace(0, 20, 401), max(seen, 0)
    scan = Scan(values, (values - seen) ** 2 - (best - seen) ** 2, best, 1.0, is_bounded=True)
    assert scan.interval(0.6827) == pytest.approx(narrow, abs=0.02)
    assert scan.interval(0.95) == pytest.approx(wide, abs=0.02)
    assert scan.error == pytest.approx(1, abs=0.13)


def test_two_minima_give_one_wide_interval():
    values = np.linspace(-1, 1, 201)
    scan = Scan(values, ((values**2 - 0.25) / 0.05) ** 2, 0.5, 0.05, is_bounded=True)
    assert scan.is_split(0.95)
    assert scan.error > 0.5


def test_the_error_is_the_least_possible():
    fit = CouplingFit.expected(simulated(BOTH), 500)
    a = 0.8  # the Fisher information of 1 - a cos, and of 1 + 0.6 cos(angle - 2 phi)
    information = np.array([np.arctanh(a) / a - 1, 4 * (1 - np.sqrt(1 - 0.6**2))])
    least = [1, 180 / np.pi] / np.sqrt(500 * information)
    assert fit.budget.errors == pytest.approx(least, rel=0.05)


@pytest.mark.parametrize("true", [0.3, 0.95])
def test_intervals_cover(true):
    prediction, rng = simulated(Grid([CHIRALITY])), np.random.default_rng(2)
    fits = [fitted(prediction, [true], 300, rng) for _ in range(200)]
    scans = [fit.scan(0) for fit in fits]
    for confidence in (0.6827, 0.95):
        slack = 3 * np.sqrt(confidence * (1 - confidence) / len(fits))
        low, high = np.transpose([scan.interval(confidence) for scan in scans])
        assert np.mean((low <= true) & (true <= high)) == pytest.approx(confidence, abs=slack)
        assert high.max() <= 1
    assert np.mean([fit.goodness_of_fit < 0.05 for fit in fits]) < 0.1


@pytest.mark.parametrize("phase", [-50, 88])
def test_two_couplings_far_from_the_hypothesis(phase):
    fit = fitted(simulated(BOTH), [0.5, phase], 2000, np.random.default_rng(3))
    chirality, found = (fit.entry(number, fit.scan(number)) for number in (0, 1))
    assert chirality["value"] == pytest.approx(0.5, abs=3 * chirality["error"])
    assert (found["value"] - phase + 90) % 180 - 90 == pytest.approx(0, abs=3 * found["error"])
    assert -90 < found["value"] <= 90
    assert found["error"] == pytest.approx(1.43, rel=0.1)


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")
def test_pyhf_fits_the_workspace_to_the_same_values_and_errors():
    pyhf = pytest.importorskip("pyhf")
    fit = fitted(simulated(BOTH, 5000, tilt=0.04), [0.2, 30], 2000, np.random.default_rng(4))
    entries = [fit.entry(number, fit.scan(number)) for number in (0, 1)]
    assert entries[0]["errors"]["tilt"] == pytest.approx(0.05, rel=0.25)  # the tilt over 0.8

    space = pyhf.Workspace(workspace(fit))
    model = space.model(measurement_name="c")
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-3))
    try:
        found = pyhf.infer.mle.fit(space.data(model), model, return_uncertainties=True)
    finally:
        pyhf.set_backend("numpy", "scipy")
    for name, entry in zip(("c", "phi"), entries, strict=True):
        ((value, error),) = found[model.config.par_slice(name)]
        assert value == pytest.approx(entry["value"], abs=0.05 * error)
        assert error == pytest.approx(entry["error"], rel=0.05)


def test_noise_is_not_taken_for_sensitivity():
    seen, unseen = (isotropic(np.random.default_rng(seed), 5000) for seed in (5, 6))
    true = seen[0], unseen[1]  # the detector sees the cosine, and nothing of the angle
    weightings = {"nominal": np.ones(5000)}
    sums = NodeSums.fill_many(
        observed(BOTH, seen), density(BOTH.nodes, *true), weightings, weightings
    )
    chirality, phase = Prediction(BOTH, sums["nominal"]).noise_shares()
    assert chirality < 0.01
    assert phase > 0.4
