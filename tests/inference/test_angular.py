"""Moments, polynomial fits and asymmetries, on events drawn from known densities."""

import hist
import numpy as np
import pytest
from iminuit import Minuit
from numpy.polynomial.legendre import legval

from cascadespin.errors import InputError
from cascadespin.inference import (
    Distribution,
    Measurement,
    Moments,
    events_needed_by_asymmetries,
    fit_polynomial,
    fourier_quantities,
    legendre_quantities,
    pair_quantities,
    spin_bound,
)

AXIS = hist.axis.Regular(10, -1, 1, name="cos")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cosines(rng, trials, *coefficients):
    """About half of `trials` values from the density 1 + sum(c_l P_l)."""
    x = rng.uniform(-1, 1, trials)
    return x[2 * rng.random(trials) < legval(x, [1, *coefficients])]


def detected(rng, true, *, wrong=0.0, with_truth=False):
    """Moments after an acceptance that rises with the cosine, and some random solutions."""
    true = true[rng.random(len(true)) < 0.55 + 0.45 * true]
    seen = np.where(rng.random(len(true)) < wrong, rng.uniform(-1, 0.5, len(true)), true)
    return Moments.fill(legendre_quantities("cos", seen, true if with_truth else None))


@pytest.mark.parametrize(("coefficients", "spin"), [((0, 0), 0), ((-0.6, 0), 0.5), ((0, 0.3), 1)])
def test_bound_at_truth_level_and_after_an_uneven_acceptance(rng, coefficients, spin):
    true = cosines(rng, 60_000, *coefficients)
    flat = detected(rng, cosines(rng, 200_000))
    for bound in (
        spin_bound("cos", Moments.fill(legendre_quantities("cos", true))),
        spin_bound("cos", detected(rng, true), flat),
    ):
        assert bound.spin == spin
        for found, expected in zip(bound.coefficients, coefficients, strict=True):
            assert abs(found.value - expected) < 3 * found.error < 0.08


def test_subtraction_removes_the_acceptance_of_an_isotropic_decay(rng):
    data, flat = (detected(rng, cosines(rng, 20_000)) for _ in range(2))
    assert spin_bound("cos", data).spin == 0.5
    assert spin_bound("cos", data, flat, method="subtract").spin == 0


def test_truth_in_the_response_undoes_wrong_solutions_with_the_right_errors(rng):
    pulls = []
    for _ in range(150):
        data = detected(rng, cosines(rng, 4000, 0.5, 0.2), wrong=0.4)
        flat = detected(rng, cosines(rng, 4000), wrong=0.4, with_truth=True)
        found = spin_bound("cos", data, flat).coefficients
        pulls.append(
            [(c.value - true) / c.error for c, true in zip(found, (0.5, 0.2), strict=True)]
        )
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.25)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.17)


@pytest.mark.parametrize("events", [0, 8])
def test_a_few_events_show_no_spin(rng, events):
    few = Moments.fill(legendre_quantities("cos", rng.uniform(0.9, 1, events)))
    for bound in (spin_bound("cos", few), spin_bound("cos", detected(rng, cosines(rng, 999)), few)):
        assert bound.spin == 0
        assert bound.to_dict()["significances"] == {"0.5": None, "1": None}


def test_fourier_moments(rng):
    phi = rng.uniform(-np.pi, np.pi, 50_000)
    moments = Moments.fill(
        fourier_quantities("phi", phi), 1 + 0.3 * np.cos(phi) - 0.4 * np.sin(2 * phi)
    )
    means, _ = moments.means(["cos1_phi", "sin1_phi", "cos2_phi", "sin2_phi"])
    np.testing.assert_allclose(means, [0.15, 0, 0, -0.2], atol=0.012)


def test_asymmetries(rng):
    # 1 + c P2 has A_prod = 3 c / 8, and 1 + D x has A_jj = D / 2.
    x = cosines(rng, 100_000, 0.3, 0.4)
    moments = Moments.fill(pair_quantities(x, x))
    for name, expected in {"A_prod": 0.15, "A_jj": 0.15, "D": 0.3}.items():
        found = moments.mean(name)
        assert abs(found.value - expected) < 3 * found.error
    assert moments.mean("A_jj").error == pytest.approx(np.sqrt((1 - 0.15**2) / len(x)), rel=0.01)


def test_events_needed_by_the_papers_footnote():
    susy, ued = [0.042, 0.003], [Measurement(0.119, 0.004), 0.026]
    needed = events_needed_by_asymmetries(susy, ued)
    assert needed.value == pytest.approx(1675, abs=1)
    nearer = events_needed_by_asymmetries(susy, [0.119 - 0.0004, 0.026])
    assert needed.error == pytest.approx(10 * (nearer.value - needed.value), rel=0.02)
    drawn = events_needed_by_asymmetries(susy, ued, pseudo_experiments=10_000)
    assert drawn.value == pytest.approx(1675, rel=0.05)
    assert events_needed_by_asymmetries(susy, susy).value == np.inf


def test_polynomial_fit_agrees_with_minuit(rng):
    x = cosines(rng, 20_000, 0.4, 0.3)
    filled = Distribution.fill(AXIS, np.column_stack([x, 0.8 * x]))
    inverse = np.linalg.inv(filled.covariance)

    def chi2(a):
        integral = np.polynomial.Polynomial(a).integ()
        residual = filled.values - np.diff(integral(AXIS.edges)) / AXIS.widths
        return residual @ inverse @ residual

    minuit, fit = Minuit(chi2, [1000, 100, 100]).migrad().hesse(), fit_polynomial(filled, 2)
    np.testing.assert_allclose(fit.values, minuit.values, atol=0.5)
    np.testing.assert_allclose([c.error for c in fit.coefficients], minuit.errors, rtol=0.01)
    assert fit.chi2 == pytest.approx(minuit.fval, abs=0.01)


def test_fit_of_a_subtracted_distribution(rng):
    def difference(*coefficients):
        data, flat = cosines(rng, 8000, *coefficients), cosines(rng, 8000)
        return Distribution.fill(AXIS, data).subtracted(Distribution.fill(AXIS, flat))

    lines = [fit_polynomial(difference(0.4), 1) for _ in range(150)]
    slopes = [line.coefficients[1] for line in lines]
    assert np.mean([s.value for s in slopes]) == pytest.approx(400, abs=10)
    assert np.std([s.value for s in slopes]) == pytest.approx(slopes[0].error, rel=0.2)
    assert np.mean([line.chi2 for line in lines]) == pytest.approx(8, abs=1)
    assert lines[0](0.0) == pytest.approx(0, abs=1e-6)
    curved = difference(0.2, 0.5)
    assert fit_polynomial(curved, 1).p_value < 1e-6 < fit_polynomial(curved, 2).p_value


def test_fit_refuses_empty_bins():
    with pytest.raises(InputError, match="2 of 10 bins filled"):
        fit_polynomial(Distribution.fill(AXIS, [0.1, 0.5]), 1)


def test_a_phase_space_sample_reweighted_from_the_data_itself():
    rng, pulls = np.random.default_rng(5), []
    for _ in range(150):
        # Data of slope 0.3, measured through an uneven acceptance.
        x = rng.uniform(-1, 1, 3000)
        x = x[rng.random(len(x)) < (1 + 0.3 * x) * (1 - 0.5 * x**2) / 1.3]
        quantities, weights = legendre_quantities("x", x), {"data": 1.0, "ps": 1 / (1 + 0.3 * x)}
        sums = Moments.fill_many(quantities, 1.0, weights)
        joint = Moments.fill_joint(quantities, 1.0, weights), "data", "ps"
        bound = spin_bound("x", sums["data"], sums["ps"], method="subtract", joint=joint)
        pulls.append([(c.value, c.error) for c in bound.coefficients])
    values, errors = np.transpose(pulls, (2, 0, 1))
    assert values.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.17)
    apart = spin_bound("x", sums["data"], sums["ps"], method="subtract")
    assert apart.slope.error > 5 * bound.slope.error
    # The weights are exactly the inverse of a line, so unfolding returns it without any error.
    exact = spin_bound("x", sums["data"], sums["ps"], joint=joint)
    assert (exact.slope.value, exact.slope.error) == pytest.approx((0.3, 0), abs=1e-3)
    assert exact.spin == 0.5


def test_a_background_is_subtracted_with_its_errors():
    rng, found = np.random.default_rng(6), []

    def moments(x, weight=1.0):
        return Moments.fill(legendre_quantities("x", x), weight)

    for _ in range(150):
        # 1000 events of slope 1, and 500 of slope -1 that 250 simulated ones predict.
        signal, other, simulated = (2 * rng.power(2, rng.poisson(n)) - 1 for n in (1000, 500, 250))
        data, background = moments(np.append(signal, -other)), moments(-simulated, 2.0)
        more = {"rate": {"up": (data + background.scaled(-1.02), None)}}
        bound = spin_bound("x", data, background=background, variations=more)
        found.append([bound.slope.value, *bound.errors[0].values()])
    slope, statistical, of_background, of_rate = np.transpose(found)
    assert slope.mean() == pytest.approx(1, abs=0.04)
    assert slope.std() == pytest.approx(np.hypot(statistical, of_background).mean(), rel=0.17)
    assert of_rate.mean() == pytest.approx((1000 + 10) / (1000 - 10) - 1, rel=0.1)
