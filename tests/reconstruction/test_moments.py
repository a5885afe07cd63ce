"""Means and spreads come from all draws."""

import dataclasses

import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import Detector
from cascadespin.observables import catalogue, evaluate
from cascadespin.reconstruction import reconstruct

UNCUT = Detector.load("paper").without_cuts()
TREES = {"solve": toys.single_chain(), "fit": toys.double_chain(), "sample": toys.top_pair(1.4, 2)}


def run(method, size=40, observables=None, **options):
    topology = TREES[method]
    events = UNCUT.smear(toys.exact_events(topology, size)[0])
    observables = observables or catalogue(topology)
    options |= {"method": method, "detector": UNCUT, "observables": observables}
    result = reconstruct(events, topology, **options)
    return result, evaluate(observables, result.solutions.p4, events, detector=UNCUT)


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        ("solve", {}, 1e-6),
        ("fit", {"weights": "posterior"}, 1e-6),
        ("sample", {"draws": 16, "max_solutions": 10_000}, 1e-2),
    ],
)
def test_they_are_those_of_the_weighted_solutions(method, options, tolerance):
    result, values = run(method, **options)
    for name, value in values.items():
        weight = ak.where(np.isnan(value), 0, result.solutions.weight)
        x, scale = ak.nan_to_num(value), tolerance * ak.max(abs(ak.nan_to_num(value)))
        with np.errstate(invalid="ignore"):
            mean = ak.sum(weight * x, axis=1) / ak.sum(weight, axis=1)
            spread = np.sqrt(ak.sum(weight * (x - mean) ** 2, axis=1) / ak.sum(weight, axis=1))
        for prefix, expected in (("mean", mean), ("std", spread)):
            found = np.asarray(result[f"{prefix}_{name}"])
            np.testing.assert_allclose(found, np.asarray(expected), 0, scale, err_msg=name)


@pytest.mark.parametrize(
    ("method", "fewer"), [("sample", {"max_solutions": 1}), ("solve", {"keep": "best"})]
)
def test_they_do_not_depend_on_what_is_kept(method, fewer):
    (every, values), (one, _) = run(method, 400), run(method, 400, **fewer)
    assert ak.max(ak.num(one.solutions)) == 1
    for name in values:
        np.testing.assert_array_equal(
            np.asarray(one[f"std_{name}"]), np.asarray(every[f"std_{name}"])
        )
    name = "std_pair_mass" if method == "sample" else "std_pt_Z"
    assert np.nanmedian(np.asarray(one[name])) > 1
    assert np.isnan(one[name]).tolist() == (ak.num(one.solutions) == 0).tolist()


def test_an_observable_that_cannot_be_compiled_gives_the_same():
    mass = catalogue(TREES["sample"])["pair_mass"]
    (term,) = mass.terms
    listed = dataclasses.replace(term, function=lambda p: np.array(term.function(p).tolist()))
    slow, _ = run("sample", observables={"pair_mass": dataclasses.replace(mass, terms=(listed,))})
    fast, _ = run("sample")
    np.testing.assert_allclose(np.asarray(slow.std_pair_mass), np.asarray(fast.std_pair_mass))
