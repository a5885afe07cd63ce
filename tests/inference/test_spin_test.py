"""The spin test on Gaussian toys, whose best possible test is known in closed form."""

import json
import math
import sys

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from cascadespin.errors import InputError
from cascadespin.inference import Background, EventSample, SpinScan, SpinTest, Variation

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")


def toy(rng, events, mass=0.0, angle=0.0, idle=0.0, weights=1.0):
    """Three unit Gaussians with these means."""
    means = {"mass": mass, "angle": angle, "idle": idle}
    columns = {name: rng.normal(mean, 1, events) for name, mean in means.items()}
    return EventSample.fill(columns, event_weights=weights)


def ideal_events(distance):
    return (2 * norm.ppf(0.95) / distance) ** 2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def templates():
    rng = np.random.default_rng(1)
    return {"a": toy(rng, 30_000), "b": toy(rng, 30_000, mass=0.4, angle=0.3)}


@pytest.fixture(scope="module")
def test(templates):
    return SpinTest(templates, angles=["angle"], pseudo_experiments=4000)


def test_power_is_that_of_the_true_likelihood_ratio(test):
    full, angles = test.separation(), test.angles_only.separation()
    assert full.events_needed.value == pytest.approx(ideal_events(0.5), rel=0.12)
    assert angles.events_needed.value == pytest.approx(ideal_events(0.3), rel=0.15)
    assert full.significance[-1] == pytest.approx(0.5 * math.sqrt(full.events[-1]), rel=0.08)


def test_events_needed_hold_on_independent_events(templates, rng):
    quick = SpinTest(templates, pseudo_experiments=100)
    events = round(SpinTest(templates).separation(0.8).events_needed.value)
    right = [quick.verdict(toy(rng, events)).preferred == "a" for _ in range(100)]
    right += [quick.verdict(toy(rng, events, 0.4, 0.3)).preferred == "b" for _ in range(100)]
    assert np.mean(right) == pytest.approx(0.8, abs=0.08)


def test_verdict(test, rng):
    verdict = test.verdict(toy(rng, 500, 0.4, 0.3))
    assert (verdict.preferred, verdict.compatible, verdict.notes) == ("b", ("b",), ())
    assert verdict.p_values["a"] == 1 / 4001
    assert verdict.angles_only.preferred == "b"
    assert json.loads(json.dumps(verdict.to_dict(), allow_nan=False))["preferred"] == "b"
    assert str(verdict).startswith("Preferred: b (500 events)")


@pytest.mark.parametrize("means", [{"idle": 0.3}, {"mass": 0.2, "angle": 0.15}])
def test_data_that_matches_neither_says_so(test, rng, means):
    verdict = test.verdict(toy(rng, 2000, **means))
    assert verdict.compatible == ()
    assert "matches none" in verdict.notes[0]
    assert ("off in idle" in verdict.notes[0]) == ("idle" in means)
    assert not verdict.valid
    assert verdict.to_dict()["preferred"] is verdict.to_dict()["angles_only"]["preferred"] is None
    assert str(verdict).startswith("No verdict")


@pytest.mark.parametrize("signed", [False, True])
def test_p_values_allow_for_templates_smaller_than_the_data(rng, signed):
    def draw(events, mass=0.0):
        weights = np.where(rng.random(events) < 0.15, -1.0, 1.0) if signed else 1.0
        return toy(rng, events, mass, weights=weights)

    verdicts = [
        SpinTest({"a": draw(400), "b": draw(400, 0.5)}, ["mass"], pseudo_experiments=200).verdict(
            draw(2000)
        )
        for _ in range(80)
    ]
    for p in ([v.p_values["a"] for v in verdicts], [v.goodness_of_fit["a"] for v in verdicts]):
        # Ignoring the templates' errors would make this width 2.4.
        assert np.std(norm.ppf(np.clip(p, 0.002, 0.998))) == pytest.approx(1, abs=0.26)
        assert np.mean(p) == pytest.approx(0.5, abs=0.1)


def test_three_hypotheses_with_wrong_solutions(rng):
    def draw(events, x=0.0, y=0.0):
        counts = rng.integers(1, 5, events)
        right = np.asarray(
            ak.ravel(ak.local_index(ak.unflatten(np.zeros(counts.sum()), counts))) == 0
        )
        columns = {"x": rng.normal(x * right), "y": rng.normal(y * right)}
        return EventSample.fill({k: ak.unflatten(v, counts) for k, v in columns.items()})

    shifts = {"a": (0, 0), "b": (0.8, 0), "c": (0, 0.8)}
    three = SpinTest({h: draw(4000, *s) for h, s in shifts.items()}, pseudo_experiments=500)
    for name, shift in shifts.items():
        verdict = three.verdict(draw(500, *shift))
        assert verdict.preferred == name
        assert all(p < 0.01 for other, p in verdict.p_values.items() if other != name)
        own = [three.verdict(draw(100, *shift)).p_values[name] for _ in range(25)]
        assert np.mean(own) == pytest.approx(0.5, abs=0.2)


def test_a_difference_in_correlation_alone_is_found(rng):
    def draw(rho):
        x, y = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 10_000).T
        return EventSample.fill({"x": x, "y": y})

    needed = SpinTest({"a": draw(0.2), "b": draw(-0.2)}).separation().events_needed
    assert needed.value == pytest.approx(ideal_events(0.4), rel=0.25)


def test_neither_order_nor_last_bits_leave_a_trace(rng):
    columns = [rng.normal(mean, 1, (2, 600)) for mean in (0, 0.3, 0.1)]
    keys = rng.integers(0, 2**60, (3, 600))

    def verdict(order, factor=1):
        a, b, data = (
            EventSample.fill({"x": x[order] * factor, "y": y[order]}, keys=key[order])
            for (x, y), key in zip(columns, keys, strict=True)
        )
        return SpinTest({"a": a, "b": b}, pseudo_experiments=500).verdict(data)

    first = verdict(rng.permutation(600))
    assert first == verdict(rng.permutation(600))
    nudged = verdict(slice(None), 1 + 2e-7 * rng.normal(size=600))
    assert nudged.p_values == first.p_values
    assert nudged.admixture["value"] == pytest.approx(first.admixture["value"], abs=1e-5)


def test_templates_that_do_not_differ(rng):
    same = SpinTest({"a": toy(rng, 2000), "b": toy(rng, 2000)}, pseudo_experiments=200)
    assert same.separation().events_needed.to_dict() == {"value": None, "error": None}
    assert any("Simulate more" in note for note in same.verdict(toy(rng, 500)).notes)
    sample = toy(rng, 500)
    assert SpinTest({"a": sample, "b": sample}).verdict(toy(rng, 50)).preferred is None


@pytest.mark.parametrize("template_statistics", [False, True])
def test_empty_template_bins_and_useless_observables(rng, template_statistics):
    def draw(events, mean):
        x = rng.normal(mean, 1, events)
        return EventSample.fill({"x": x, "constant": np.ones(events), "absent": x * np.nan})

    apart = SpinTest(
        {"a": draw(500, 0), "b": draw(500, 20)}, template_statistics=template_statistics
    )
    assert (apart.templates["a"].values == 0).any()
    verdict = apart.verdict(draw(30, 20) + draw(1, 0))
    assert verdict.preferred == "b"
    assert math.isfinite(verdict.log_likelihoods["a"])
    assert apart.separation().events_needed.value == 1


def test_a_discrete_observable(rng):
    def draw(events, share):
        return EventSample.fill({"tagged": rng.random(events) < share})

    counted = SpinTest({"a": draw(5000, 0.35), "b": draw(5000, 0.65)}, pseudo_experiments=2000)
    verdict = counted.verdict(draw(300, 0.35))
    assert (verdict.preferred, verdict.compatible, verdict.notes) == ("a", ("a",), ())
    needed = counted.separation().events_needed.value
    assert needed == pytest.approx(ideal_events(0.3 / math.sqrt(0.35 * 0.65)), rel=0.25)


def test_too_few_events(test, templates, rng):
    for nothing in (toy(rng, 0), toy(rng, 2, weights=[1, -1])):
        verdict = test.verdict(nothing).to_dict()
        assert (verdict["preferred"], verdict["p_values"]) == (None, {"a": None, "b": None})
    one = test.verdict(toy(rng, 1))
    assert one.compatible == ("a", "b")
    assert math.isnan(one.goodness_of_fit["a"])
    with pytest.raises(InputError, match="template c has 20 effective events"):
        SpinTest(templates | {"c": toy(rng, 20)})


def test_data_that_is_part_of_its_template(rng):
    p_values = []
    for _ in range(60):
        a, b = toy(rng, 1000), toy(rng, 1000, 0.5)
        verdict = SpinTest({"a": a, "b": b}, ["mass"], pseudo_experiments=200).verdict(a[:700])
        p_values.append([verdict.p_values["a"], verdict.goodness_of_fit["a"]])
    assert "700 data events are also in the template a" in verdict.notes[-1]
    # Taken as independent, they would have a width of sqrt(300 / 1700) = 0.42.
    widths = np.std(norm.ppf(np.clip(p_values, 0.002, 0.998)), axis=0)
    assert widths == pytest.approx(1, abs=0.27)


def tilted(rng, events, shifts):
    """One sample of unit Gaussians in x and y, reweighted to these means."""
    columns = rng.normal(size=(2, events))
    weightings = {name: np.exp(np.dot(shift, columns)) for name, shift in shifts.items()}
    sample = EventSample.fill(dict(zip("xy", columns, strict=True)), weightings=weightings)
    return {name: sample.weighted(name) for name in shifts}


def test_templates_that_share_events_differ_more_surely(rng):
    shifts = {"a": (0, 0), "b": (0.05, 0)}
    needed = SpinTest(tilted(rng, 2000, shifts)).separation().events_needed
    assert needed.value == pytest.approx(ideal_events(0.05), rel=0.2)
    # Independent templates of this size differ by 1.6 standard errors, and these by sqrt(2000).
    assert needed.error / needed.value == pytest.approx(2 / math.sqrt(2000), rel=0.15)


def test_data_that_is_the_template_matches_it(rng):
    shared = tilted(rng, 2000, {"a": (0, 0), "b": (0.3, 0)})
    verdict = SpinTest(shared).verdict(shared["a"])
    assert (verdict.preferred, verdict.compatible) == ("a", ("a",))


SCANNED = {"s": (0, 0), "twin": (0.01, 0), "left": (0, -0.3), "right": (0, 0.3), "far": (0.5, 0)}


def scan_of(rng, events):
    assignments = {"left": "fermion", "right": "fermion"}
    return SpinScan(tilted(rng, events, SCANNED), assignments=assignments, pseudo_experiments=1000)


def gaussian(rng, events, shift):
    return EventSample.fill(dict(zip("xy", rng.normal(shift, 1, (events, 2)).T, strict=True)))


def test_the_scan_excludes_keeps_and_groups(rng):
    scan = scan_of(rng, 20_000)
    found = scan.test(gaussian(rng, 400, (0, 0)))
    assert {name for name, entry in found.items() if entry.excluded} == {"fermion", "far"}
    assert found["s"].indistinguishable_from == ("twin",)
    assert found["s"].separations["far"] == pytest.approx(0.5 * math.sqrt(400), rel=0.1)
    found = scan.test(gaussian(rng, 400, (0, -0.3)))
    assert [(n, e.template) for n, e in found.items() if not e.excluded] == [("fermion", "left")]
    assert scan.events_needed()["s", "fermion"] == pytest.approx(ideal_events(0.3), rel=0.1)
    with pytest.raises(InputError, match="a scan needs 20"):
        scan.test(gaussian(rng, 5, (0, 0)))


def test_a_scan_that_nothing_fits_excludes_nothing(rng):
    # The data leans away from every rival of "far", whose p-value is therefore high.
    found = scan_of(rng, 5000).test(gaussian(rng, 400, (1.5, 0)))
    assert found["far"].p_value > 0.9
    assert found["s"].p_value < 0.01
    assert not any(entry.excluded for entry in found.values())
    assert [check.name for check in found["s"].checks if not check.passed] == ["fit"]


def test_a_template_that_a_few_weights_carry_gives_no_verdict(rng):
    weights = np.where(np.arange(3000) < 3, 150, 1)
    carried = {"a": toy(rng, 3000), "b": toy(rng, 3000, 0.5, weights=weights)}
    data = toy(rng, 200)
    for checks in (
        SpinTest(carried).verdict(data).checks,
        SpinScan(carried).test(data)["b"].checks,
    ):
        (failed,) = (check for check in checks if not check.passed)
        assert "hold 13.1% of the template b" in failed.text


def test_the_scan_allows_for_a_simulation_smaller_than_the_data(rng):
    p = [scan_of(rng, 500).test(gaussian(rng, 2000, (0.5, 0)))["far"].p_value for _ in range(50)]
    # Ignoring the simulation's errors would make this width 2.5.
    assert np.std(norm.ppf(np.clip(p, 0.002, 0.998))) == pytest.approx(1, abs=0.3)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.floats(1e-6, 1e6))
def test_the_normalisation_of_templates_does_not_matter(first, second):
    rng = np.random.default_rng(3)
    shared, data = tilted(rng, 500, {"a": (0, 0), "b": (0.3, 0)}), gaussian(rng, 50, (0.1, 0))
    scaled = {"a": shared["a"].scaled(first), "b": shared["b"].scaled(second)}
    one, other = (SpinTest(t, pseudo_experiments=200).verdict(data) for t in (shared, scaled))
    assert one.log_likelihoods == pytest.approx(other.log_likelihoods, abs=1e-3)
    assert one.goodness_of_fit == pytest.approx(other.goodness_of_fit, rel=1e-3)


def test_a_predicted_background_and_the_breakdown_of_errors(templates, rng):
    import pyhf

    # 300 events are predicted, from weights of both signs. The variation moves only their number.
    weights = np.where(rng.random(20_000) < 0.1, -1.0, 1.0)
    other = toy(rng, 20_000, 0.4, 0.3, weights=weights * 300 / weights.sum())
    test = SpinTest(
        templates,
        backgrounds={"other": Background.predicted(other, 1000, error=0.1)},
        variations={"rate": Variation({"other": other.scaled(1.05)})},
        pseudo_experiments=500,
    )
    data = toy(rng, 700) + toy(rng, 300, 0.4, 0.3)
    verdict = test.verdict(data)
    assert (verdict.preferred, verdict.compatible) == ("a", ("a",))
    # The background looks like b, so 30 more of its events pass for 30 / 700 of the signal.
    errors = verdict.admixture["errors"]
    assert errors["other_normalisation"] == pytest.approx(30 / 700, rel=0.1)
    assert errors["rate"] == pytest.approx(15 / 700, rel=0.1)
    assert errors["statistical"] == pytest.approx(1 / (0.7 * 0.5 * math.sqrt(1000)), rel=0.1)
    assert abs(verdict.admixture["value"]) < 3 * verdict.admixture["error"]

    workspace = pyhf.Workspace(test.workspace("a", data, signal=350))
    signal, background = workspace["channels"][0]["samples"]
    assert (sum(signal["data"]), sum(background["data"])) == pytest.approx((350, 300))
    assert sum(background["modifiers"][-1]["data"]["hi_data"]) == pytest.approx(315)
    model = workspace.model()
    fitted = pyhf.infer.mle.fit(workspace.data(model), model)
    assert fitted[model.config.poi_index] == pytest.approx(2, abs=0.15)
    pull = fitted[model.config.par_slice("other_normalisation")][0]
    assert verdict.pulls["a"]["other_normalisation"].value == pytest.approx(pull, abs=0.03)


def test_systematics_do_not_need_pyhf(templates, rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhf", None)
    test = SpinTest(templates, ["mass"], template_statistics=True)
    assert test.verdict(toy(rng, 400)).preferred == "a"


def test_background_dilutes_as_in_closed_form(templates, rng):
    def events(count, mass, angle):
        return toy(rng, round(0.7 * count), mass, angle) + toy(rng, round(0.3 * count), 0.2, 0.15)

    background = Background(toy(rng, 20_000, 0.2, 0.15), fraction=0.3, error=0.2)
    diluted = SpinTest(templates, backgrounds={"top": background}, pseudo_experiments=2000)
    assert diluted.separation().events_needed.value == pytest.approx(ideal_events(0.35), rel=0.18)
    verdict = diluted.verdict(events(2000, 0.4, 0.3))
    assert (verdict.preferred, verdict.compatible) == ("b", ("b",))


@pytest.fixture(scope="module")
def with_scale(templates):
    """The mass may shift by as much as the hypotheses differ in it."""
    rng = np.random.default_rng(2)
    up, down = (
        {"a": toy(rng, 30_000, shift), "b": toy(rng, 30_000, 0.4 + shift, 0.3)}
        for shift in (0.3, -0.3)
    )
    return SpinTest(templates, variations={"scale": Variation(up, down)}, pseudo_experiments=2000)


def test_a_shape_variation_saves_shifted_data_from_the_wrong_verdict(test, with_scale, rng):
    shifted = toy(rng, 2000, mass=0.4)
    assert test.verdict(shifted).preferred == "b"
    verdict = with_scale.verdict(shifted)
    assert (verdict.preferred, verdict.compatible) == ("a", ("a",))
    assert with_scale.separation().events_needed.value == pytest.approx(ideal_events(0.3), rel=0.2)


def test_p_values_cover_the_nuisance_parameter(templates, rng):
    up = {"a": toy(rng, 30_000, 0.1), "b": toy(rng, 30_000, 0.5, 0.3)}
    varied = SpinTest(templates, ["mass"], variations={"scale": Variation(up)})
    # 900 events measure the mean to 0.033; with the variation, 0.2 is 1.9 standard deviations.
    data = EventSample.fill({"mass": norm.ppf((np.arange(900) + 0.5) / 900, 0.2)})
    verdict = varied.verdict(data)
    assert norm.isf(verdict.p_values["a"]) == pytest.approx(1.9, abs=0.35)
    assert verdict.pulls["a"]["scale"].value == pytest.approx(1.8, abs=0.35)


def test_pyhf_finds_the_same_likelihood_ratio_in_the_workspaces(with_scale, rng):
    import pyhf

    data, deviances = toy(rng, 300, 0.1), {}
    for name in "ab":
        workspace = pyhf.Workspace(json.loads(json.dumps(with_scale.workspace(name, data))))
        model = workspace.model()
        _, value = pyhf.infer.mle.fit(workspace.data(model), model, return_fitted_val=True)
        at_rest = model.constraint_logpdf(
            np.array(model.config.auxdata), np.array(model.config.suggested_init())
        )
        deviances[name] = float(value + 2 * at_rest)
    ours = with_scale.verdict(data).log_likelihoods
    assert 2 * (ours["a"] - ours["b"]) == pytest.approx(deviances["b"] - deviances["a"], abs=0.02)


def test_a_failed_fit_prefers_nothing(with_scale, rng, monkeypatch):
    import iminuit

    migrad = iminuit.Minuit.migrad
    monkeypatch.setattr(iminuit.Minuit, "migrad", lambda self: migrad(self, ncall=3, iterate=1))
    verdict = with_scale.verdict(toy(rng, 300, 0.2, 0.6))
    assert verdict.preferred is None
    assert "did not converge" in verdict.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda _: {"observables": ["mas"]}, "Did you mean 'mass'"),
        (lambda _: {"observables": []}, "1 to 40 observables"),
        (lambda s: {"backgrounds": {"top": Background(s, 1.2)}}, "sum to less than 1"),
        (lambda s: {"backgrounds": {"a": Background(s, 0.2)}}, "both a hypothesis and"),
        (lambda s: {"variations": {"scale": Variation({"c": s})}}, "neither a hypothesis"),
    ],
)
def test_refusals(templates, options, message):
    with pytest.raises(InputError, match=message):
        SpinTest(templates, **options(templates["a"]))


def test_p_values_of_few_events_follow_the_binomial_tail():
    def tagged(events, tags):
        return EventSample.fill({"tagged": np.arange(events) < tags})

    rare = SpinTest({"a": tagged(20_000, 400), "b": tagged(20_000, 6000)})
    # One tag in five events is 2.9 standard deviations above 2%, yet happens one time in ten.
    assert 0.02 < rare.verdict(tagged(5, 1)).p_values["a"] < 1.1 * (1 - 0.98**5)


def test_events_needed_among_three_hypotheses(rng):
    corners = {"a": (0, 0), "b": (0.4, 0), "c": (0.2, 0.2 * math.sqrt(3))}
    found = SpinTest(tilted(rng, 20_000, corners)).separation()
    # The best test takes the corner that is nearest to the events' mean.
    means = rng.normal(size=(50_000, 1, 2)) / math.sqrt(found.events_needed.value)
    nearest = np.linalg.norm(means - list(corners.values()), axis=-1).argmin(axis=1)
    assert np.mean(nearest == 0) == pytest.approx(0.95, abs=0.015)
