"""A release's stored results still open, and their configs still give their numbers.

The folders were written by that release from the files of tests/data, and are never made again.
"""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from scipy.special import ndtri

import cascadespin
from cascadespin.errors import CascadeSpinWarning
from cascadespin.inference import SpinTest
from cascadespin.simulation import Generator

RESULTS = sorted(path.parent for path in Path(__file__).parent.glob("*/*/summary.json"))
WITH_SUMS = [folder for folder in RESULTS if (folder / "tallies.npz").exists()]
#: The method `sample` draws other random numbers than it did in these releases.
SAMPLED = [folder for folder in RESULTS if folder.name in {"ttbar", "top-analysis"}]
SECOND = Path(__file__).parent / "9ab5a6d"
DATA = Path(__file__).parents[1] / "data"


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key, inner in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(inner, (*path, key))
    else:
        yield path, tree


def numbers(summary):
    return {
        path: value
        for path, value in leaves(summary)
        if isinstance(value, int | float) and path[0] not in {"format", "provenance"}
    }


def label(folder):
    return f"{folder.parent.name}-{folder.name}"


@pytest.mark.parametrize("folder", WITH_SUMS, ids=label)
def test_a_stored_result_opens_whole(folder):
    stored = cascadespin.load(folder)
    written = json.loads((folder / "summary.json").read_bytes())
    assert not stored.lacks
    assert numbers(written).items() <= numbers(stored.summary).items()
    for name, sample in written["samples"].items():
        assert stored.tallies[name].cutflow == sample["cutflow"]
    one_of_each = {type(picture.chart): name for name, picture in stored.figures.items()}
    assert len(one_of_each) > 2
    for name in one_of_each.values():
        assert stored.figure(name).axes


def test_stored_sums_give_the_stored_spin_density():
    stored = cascadespin.load(SECOND / "top-analysis")
    sums, written = stored.tallies["ttbar"].spin_sums["pair"], stored.summary["samples"]["ttbar"]
    for density, level in ((sums.detector_level(), "detector"), (sums.truth_level(), "truth")):
        for key, then in written["spin_density"][level]["inclusive"].items():
            assert density[key].value == pytest.approx(then["value"], abs=1e-6), key
    assert stored.tallies["ttbar"].sides.keys() == {"pileup", "jes"}


def test_stored_events_give_the_stored_verdict():
    stored = cascadespin.load(SECOND / "own-detector")
    test = SpinTest({name: stored.event_sample(name) for name in ("susy", "ued")})
    verdict = test.verdict(stored.event_sample("data"))
    assert verdict.preferred == stored.summary["samples"]["data"]["spin_test"]["preferred"]


def test_a_stored_detector_still_smears_like_its_simulation():
    detector = cascadespin.Detector.load(SECOND / "own-detector" / "detector.npz")
    simulated = cascadespin.read(DATA / "delphes" / "ued_single.root", truth=True)
    with pytest.warns(CascadeSpinWarning, match="taus"):  # its simulation had too few
        learnt = detector.smear(Generator("kk-zw", {"kk_quark_mass": 565}).events(2500, seed=1))
    for kind in ("leptons", "photons"):
        mean = [np.mean(ak.sum(events[kind].pt > 20, axis=1)) for events in (learnt, simulated)]
        assert mean[0] == pytest.approx(mean[1], abs=0.08)


def repeated(folder):
    stored = cascadespin.load(folder)
    here = {
        f"samples.{name}.files": [str(DATA.joinpath(*Path(f).parts[-2:])) for f in sample.files]
        for name, sample in stored.config.samples.items()
        if sample.files
    }
    return stored, cascadespin.run(stored.config.updated(here))


@pytest.mark.no_cover
@pytest.mark.parametrize("folder", SAMPLED, ids=label)
def test_a_stored_config_gives_its_stored_numbers_within_the_noise_of_the_draws(folder):
    then, now = (numbers(result.summary) for result in repeated(folder))
    measured = [path for path in then if path[-1] == "value" and (*path[:-1], "error") in then]
    pulls = {path: (now[path] - then[path]) / then[*path[:-1], "error"] for path in measured}
    assert len(pulls) > 50
    assert [pull for path, pull in pulls.items() if "truth" in path] == pytest.approx(
        [0 for path in pulls if "truth" in path], abs=1e-4
    )
    # In the release itself, another seed moves these few events by about half an error.
    assert np.sqrt(np.mean(np.square([*pulls.values()]))) < 0.5
    assert np.mean(np.abs([*pulls.values()]) < 1) > 0.9
    for path in (path for path in then if "cutflow" in path):
        assert now[path] == pytest.approx(then[path], abs=2 if "solution" in path[-1] else 0)


@pytest.mark.no_cover
@pytest.mark.parametrize("folder", [f for f in RESULTS if f not in SAMPLED], ids=label)
def test_a_stored_config_gives_its_stored_numbers(folder):
    stored, again = repeated(folder)
    then, now = numbers(stored.summary), numbers(again.summary)
    if any(variation.templates_only for variation in stored.config.variations.values()):
        # Those of the spin test used to reach nothing else, so the other errors may grow.
        for path in [
            p for p in then if {"spin_bounds", "yield_errors"} & {*p} and "value" not in p
        ]:
            was = then.pop(path)
            assert path[-1] not in {"error", "total"} or now[path] >= 0.9999 * was
    assert len(then) > 100
    folded = {path for path in then if {"spin_test", "events_needed", "separation"} & {*path}}
    exact = (then.keys() - folded) | {path for path in folded if "asymmetries" in path}
    expected = pytest.approx({path: then[path] for path in exact}, 1e-4, 1e-7)
    assert {path: now.get(path) for path in exact} == expected
    # A release's folds hung on the last bit of a float. Others move a score within its error.
    for path in folded - exact:
        if "goodness_of_fit" in path:
            assert now[path] == pytest.approx(then[path], rel=0.02), path
        elif "p_values" in path:
            assert ndtri(now[path]) == pytest.approx(ndtri(then[path]), abs=0.75), path
        elif path[-2:] == ("admixture", "value"):
            assert now[path] == pytest.approx(then[path], abs=then[*path[:-1], "error"]), path
        elif path[:-1] == ("events_needed",):
            errors = [found["events_needed", "errors", path[-1]] for found in (then, now)]
            assert now[path] == pytest.approx(then[path], abs=sum(errors)), path
        elif "events_per_inverse_fb" in path or path[-1] == "events":
            assert now[path] == pytest.approx(then[path], rel=1e-4), path
    for name, histogram in stored.histograms.items():
        values = [again.histograms[name].values(), histogram.values()]
        if name.endswith("spin_discriminant"):
            np.testing.assert_allclose(*(np.cumsum(v) / v.sum() for v in values), atol=0.12)
        else:
            np.testing.assert_allclose(*values, 1e-5, 1e-6)
