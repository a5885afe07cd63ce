"""The spin test and the bounds on spin in a whole run."""

import json

import numpy as np
import pytest

from cascadespin import Config, run
from cascadespin.analysis._execution.stream import Stream
from cascadespin.analysis._measurements.spin_test_samples import _changes
from cascadespin.analysis._runner import Analysis
from cascadespin.errors import ConfigError

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")

SUSY, UED = {"process": "neutralino-chargino"}, {"process": "kk-zw"}


def single_chain(samples, **spin_test):
    samples = {name: {"events": 5000} | entry for name, entry in samples.items()}
    table = {"pseudo_experiments": 500, **spin_test}
    changes = {"samples": samples, "spin_test": table, "plots.observables": []}
    return Config.load("single-chain", changes)


def test_a_whole_run(tmp_path):
    samples = {
        "susy": SUSY | {"cross_section": 2.0, "branching_fraction": 0.1},
        "ued": UED,
        "susy_ps": SUSY | {"role": "phase_space"},
        "data": SUSY | {"role": "data", "events": 300},
        "exact": UED | {"role": "data", "events": 300, "smear": False},
    }
    result = run(single_chain(samples, luminosity=0.05), output=tmp_path / "out")
    summary = json.loads((result.folder / "summary.json").read_text())
    data, exact, susy = (summary["samples"][name] for name in ("data", "exact", "susy"))

    test = data["spin_test"]
    assert (test["preferred"], test["angles_only"]["preferred"]) == ("susy", "susy")
    assert test["p_values"]["ued"] == 1 / 501 < test["p_values"]["susy"]
    assert 1 < summary["events_needed"]["likelihood"] < summary["events_needed"]["angles_only"] < 50
    accepted = 0.05 * 1000 * 2.0 * 0.1 * susy["events_with_solution"] / 5000
    assert summary["separation"]["at_luminosity"]["susy"]["events"] == pytest.approx(accepted)
    assert (result.folder / "plots" / "spin_separation_luminosity.png").exists()
    workspace = json.loads((result.folder / "histfactory" / "data" / "ued.json").read_text())
    assert sum(workspace["observations"][0]["data"]) == pytest.approx(data["events_with_solution"])
    assert "cos_helicity_plus" in (result.folder / "hepdata" / "submission.yaml").read_text()

    # The accepted events of the generator's record have a slope of 0.23.
    bound = susy["spin_bounds"]["cos_helicity_signed"]
    assert bound["corrected_for"] == "acceptance and wrong solutions"
    assert bound["coefficients"]["P1"]["value"] == pytest.approx(0.23, abs=0.19)
    assert bound["slope_interval_95"][0] < bound["coefficients"]["P1"]["value"]

    assert "exact holds unsmeared partons" in exact["spin_test"]["notes"][0]
    assert "spin_bounds" not in exact
    assert sum("Different levels" in warning for warning in summary["warnings"]) == 2


def test_small_templates_cost_only_the_test():
    few = {"events": 20}
    samples = {"susy": SUSY | few, "ued": UED | few, "data": SUSY | few | {"role": "data"}}
    summary = run(single_chain(samples)).summary
    assert summary["samples"]["data"]["spin_test"]["preferred"] is None
    assert summary["events_needed"]["likelihood"] is None
    assert "a spin test needs 50" in summary["warnings"][0]


def test_background_and_variation_from_samples():
    few = {"events": 1000}
    samples = {
        "susy": SUSY | few,
        "ued": UED | few,
        "flat": SUSY | few | {"role": "phase_space"},
        "soft": UED | few | {"role": "data", "settings": {"kk_quark_mass": 565}},
        "data": UED | {"role": "data", "events": 200},
    }
    config = single_chain(
        samples,
        observables=["pt_Z"],
        backgrounds={"flat": {"fraction": 0.05, "error": 1.0}},
        systematics={"samples": {"kk_quarks": {"up": {"ued": "soft"}}}},
    )
    found = run(config).summary["samples"]
    assert found["data"]["spin_test"]["preferred"] == "ued"
    assert set(found["data"]["spin_test"]["pulls"]["ued"]) == {"kk_quarks", "flat_normalisation"}
    assert "spin_test" not in found["soft"]


def test_variations_change_the_generator_and_not_the_reconstruction():
    systematics = {"masses": True, "jet_scale": 0.03, "scale_factor": 2}
    config = Config.load("double-chain", {"spin_test.systematics": systematics})
    changes = {
        name: sides for name, _, *sides in _changes(Analysis(config, Stream()), ["susy", "ued"])
    }
    assert list(changes) == ["jet_scale", "scale_factor", "mass_Z", "mass_Y", "mass_X", "mass_N"]

    def varied(name):
        return [config.updated(side) for side in changes[name]]

    assert [c.samples["ued"].jet_scale for c in varied("jet_scale")] == [1.03, 0.97]
    assert [c.samples["ued"].settings["scale_factor"] for c in varied("scale_factor")] == [2, 0.5]
    for changed, mass in zip(varied("mass_Z"), (521, 509), strict=True):
        assert changed.samples["susy"].settings["masses"] == {
            "Z": mass,
            "Y": 180,
            "X": 144,
            "N": 97,
        }
        assert changed.masses["Z"].value == 515


def test_like_chains_count_as_two_solutions():
    samples = {"susy": {"process": "sbottom-pair", "events": 100}}
    result = run(Config.load("double-chain", {"samples": samples}))
    kept, tested = (
        result.tallies["susy"].event_samples["reconstructed"],
        result.event_sample("susy"),
    )
    both = np.hstack([kept.observable(f"cos_decay_near_{n}").to_numpy() for n in (1, 2)])
    np.testing.assert_array_equal(tested.observable("cos_decay_near").to_numpy(), both)
    assert set(tested.shares) == {0.5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spin_test.hypotheses": ["susy", "uedd"]}, "Did you mean 'ued'"),
        ({"spin_test.observables": ["pair_mas"]}, "Did you mean 'pair_mass'"),
        ({"spin_test.backgrounds.top.fraction": 0.1}, "'top' is not possible"),
        ({"spin_test.systematics.jet_scal": 0.1}, "Did you mean 'jet_scale'"),
        ({"spin_test.systematics.masses": {"scale": {"Q": 1}}}, "'Q' is not possible"),
        (
            {
                "spin_test.systematics.masses": True,
                "samples.ued": {"files": ["kk.lhe"], "role": "hypothesis"},
            },
            "'ued' is read from files",
        ),
    ],
)
def test_mistakes_show_before_the_work(changes, message):
    with pytest.raises(ConfigError, match=message):
        Config.load("double-chain", changes)
