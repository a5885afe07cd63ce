"""The spin test and the bounds on spin in a whole run."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from cascadespin import Config, run
from cascadespin.analysis._execution.generated import regenerated
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.analysis._measurements.spin_state.asymmetries import older_names
from cascadespin.analysis._measurements.verdict import partons
from cascadespin.errors import ConfigError
from cascadespin.events import stacked
from cascadespin.kinematics import P4
from cascadespin.model._density.cross_section import production_of
from cascadespin.simulation import Generator

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")

DATA = Path(__file__).parents[1] / "data"
SUSY, UED = {"process": "neutralino-chargino"}, {"process": "kk-zw"}


def single_chain(samples, **spin_test):
    samples = {name: {"events": 5000} | entry for name, entry in samples.items()}
    table = {"pseudo_experiments": 500, **spin_test}
    changes = {"samples": samples, "spin_test": table, "plots.draw": []}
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
    assert result.figure("spin_separation_luminosity").axes[0].get_xscale() == "log"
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
    assert exact["spin_test"]["preferred"] is None
    verdicts = [c for c in summary["conclusions"] if c["figure"] == "spin_discriminant"]
    assert [c["valid"] for c in verdicts] == [True, False]
    assert verdicts[1]["text"].startswith("No verdict on the spins in exact. Different levels")
    assert sum("Different levels" in warning for warning in summary["warnings"]) == 2


def test_small_templates_cost_only_the_test():
    few = {"events": 20}
    samples = {"susy": SUSY | few, "ued": UED | few, "data": SUSY | few | {"role": "data"}}
    summary = run(single_chain(samples)).summary
    assert summary["samples"]["data"]["spin_test"]["preferred"] is None
    assert summary["events_needed"]["likelihood"] is None
    assert "a spin test needs 50" in summary["warnings"][0]
    assert not summary["conclusions"][0]["valid"]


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
    assert list(config.variations) == ["jet_scale", "scale_factor", *(f"mass_{m}" for m in "ZYXN")]
    changes = {key: varied for key, varied, _ in regenerated(config, ["susy", "ued"])}

    def varied(name):
        return [changes[f"{name}/{side}"] for side in ("up", "down")]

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
        ({"spin_test.scan_events": 1000}, "Set scan = true"),
        ({"spin_test": {"scan": True, "scan_spins": {"Z": 0, "X": 0}}}, "nothing to compare"),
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


def test_workspaces_of_names_that_look_alike_are_two_files(tmp_path):
    few = {"events": 300}
    result = run(single_chain({"Z'": SUSY | few, "Z*": UED | few}), output=tmp_path / "out")
    paths = (result.folder / "histfactory" / "expected").iterdir()
    assert {json.loads(p.read_text())["measurements"][0]["name"] for p in paths} == {"Z'", "Z*"}


def test_each_key_has_one_meaning():
    def measured(config, process):
        changes = {"samples": {"s": {"process": process, "events": 200}}}
        entry = run(Config.load(config, changes)).summary["samples"]["s"]
        return {k: m["value"] for k, m in entry["measurements"].items()}, entry["older_names"]

    tops, older = measured("ttbar", "ttbar")
    assert older == {"D": "D_ll"}
    assert tops["D"] == tops["D_ll"] != tops["D_jj"] == 2 * tops["A_jj"]
    sbottoms, older = measured("double-chain", "sbottom-pair")
    assert older == {"D": "D_jj"}
    assert sbottoms["D"] == sbottoms["D_jj"] == 2 * sbottoms["A_jj"]
    assert "D_ll" not in sbottoms
    assert older_names(Config.load("slepton-pair"))["A_jj"] == "A_opening"


def test_predicted_backgrounds_and_variations_reach_every_result(tmp_path):
    # The data holds 2 fb of SUSY and 1 fb of a background, which two samples predict together.
    other = UED | {"role": "background", "group": "other", "events": 1500}
    samples = {
        "susy": SUSY | {"cross_section": 0.002, "events": 2000},
        "ued": UED | {"cross_section": 0.002, "events": 2000},
        "susy_ps": SUSY | {"role": "phase_space", "events": 2000},
        "more": other | {"cross_section": 0.0015},
        "less": other | {"cross_section": 0.0005, "scale": -1},
        "first": SUSY | {"role": "data", "group": "data", "events": 600, "cross_section": 0.002},
        "second": UED | {"role": "data", "group": "data", "events": 300, "cross_section": 0.001},
    }
    weights = {"luminosity": 300, "variations": {"rate": {"rate": 0.1, "samples": ["other"]}}}
    config = single_chain(samples).updated({"weights": weights})
    result = run(config, output=tmp_path / "out")
    found = result.summary["samples"]
    predicted = found["more"]["yield"]["value"] + found["less"]["yield"]["value"]

    test = found["first"]["spin_test"]
    assert (test["preferred"], test["group"]) == ("susy", "data")
    assert "susy" in test["compatible"]
    signal = test["events"] - predicted
    assert test["admixture"]["errors"]["rate"] == pytest.approx(0.1 * predicted / signal, rel=0.1)
    workspace = json.loads((result.folder / "histfactory" / "data" / "susy.json").read_text())
    yields = {sample["name"]: sum(sample["data"]) for sample in workspace["channels"][0]["samples"]}
    assert yields == pytest.approx({"susy": found["susy"]["yield"]["value"], "other": predicted})

    sources = {"statistical", "background statistics", "rate"}
    asymmetry = found["first"]["signal_measurements"]["mean_charge_cos_helicity"]
    bound = found["first"]["spin_bounds"]["cos_helicity_signed"]["errors"]["P1"]
    assert set(asymmetry["errors"]) == sources
    assert set(bound) == {*sources, "simulation statistics"}
    assert all(error > 0 for error in [*asymmetry["errors"].values(), *bound.values()])


def test_bounds_from_a_sample_and_its_own_phase_space():
    samples = {
        "mc": SUSY | {"events": 2000},
        "mc_ps": {"reweight": "mc", "role": "phase_space"},
        "apart": SUSY | {"events": 2000, "phase_space": "mc_ps"},
    }
    changes = {"samples": samples, "spin_test.pseudo_experiments": 100}
    found = run(Config.load("single-chain", changes)).summary["samples"]
    shared, apart = (
        found[name]["spin_bounds"]["cos_helicity_signed"]["coefficients"]["P1"]
        for name in ("mc", "apart")
    )
    # The accepted events of the generator's record have a slope of 0.23.
    assert shared["value"] == pytest.approx(0.23, abs=0.02 + 3 * shared["error"])
    assert shared["error"] < 0.5 * apart["error"]


def test_the_scan_of_madgraph_sbottoms():
    changes = {
        "samples": {"data": {"files": [str(DATA / "lhe" / "sbottom.lhe.gz")], "smear": True}},
        "spin_test": {"scan": True, "scan_events": 3000, "pseudo_experiments": 1000},
    }
    summary = run(Config.load("double-chain", changes)).summary
    scan = {tuple(e["spins"].values()): e for e in summary["samples"]["data"]["spin_scan"]}
    assert len(scan) == 8
    assert list(summary["samples"]) == ["data"]
    assert scan[0, 0.5, 0, 0.5]["p_value"] > 0.05
    # A fermion between two scalars makes the mass of the two leptons peak at one end.
    assert scan[0.5, 0, 0.5, 0]["excluded"]


def test_the_scan_without_data_gives_the_events_needed():
    table = {"scan": True, "scan_samples": ["mc"], "scan_spins": {"Z": 0.5}}
    samples = {"mc": {"process": "kk-bottom-pair", "events": 1500, "role": "phase_space"}}
    found = run(Config.load("double-chain", {"samples": samples, "spin_test": table})).summary
    assert found["spin_scan"]["samples"] == ["mc"]
    assert [spins["Z"] for spins in found["spin_scan"]["assignments"]] == [0.5] * 4
    # Only in row 0 is X a fermion between two scalars, which tilts the mass of the two leptons.
    # Rows 1 and 3 both end in a vector, which dilutes that.
    needed = found["spin_scan"]["events_needed"]
    assert needed[0][1] == needed[1][0] < 30
    assert needed[1][3] is None or needed[1][3] > 300
    # MadGraph makes 2,219 such pairs in 1/fb, and about 57% pass the cuts.
    reach = found["spin_scan"]["reach"][0]["3_sigma"]
    assert reach["events"] / reach["luminosity"] == pytest.approx(0.57 * 2219, rel=0.2)


def test_a_detector_outside_its_range_gives_no_forecast():
    changes = {"run.level": "detector", "run.max_events": 600, "masses.Z.value": 5000}
    answer = run(Config.load("double-chain", changes)).summary["conclusions"][0]
    assert answer["text"].startswith("No forecast of the events needed.")
    assert "outside the range that it learnt" in answer["text"]


def test_a_tree_alone_is_enough_for_a_scan():
    changes = {"samples": {}, "spin_test": {"scan": True, "scan_events": 3000}}
    summary = run(Config.load("ee-slepton-pair", changes)).summary
    spins = summary["spin_scan"]["assignments"]
    scalar, fermion = (spins.index({"slepton": s, "lsp": 0.5 - s}) for s in (0, 0.5))
    # The sin^2 of scalars is far from the 1 + cos^2 of fermions.
    assert 5 < summary["spin_scan"]["events_needed"][scalar][fermion] < 300
    assert summary["conclusions"][0]["figure"] == "spin_scan_reach"


def renamed_double_chain(**jet):
    """The double chain with its b quarks called q1 and q2, tested on a few sbottom pairs."""
    tables = json.loads(
        re.sub(r"\bb([12])", r"q\1", json.dumps(Config.load("double-chain").to_dict()))
    )
    del tables["reconstruction"]["b_quarks"]
    tables["visible"] |= {name: {"from": "jets", **jet} for name in ("q1", "q2")}
    spins = {"susy": (0, 0.5, 0, 0.5), "ued": (0.5, 1, 0.5, 1)}
    tables["hypotheses"] = {
        h: {"spins": dict(zip("ZYXN", s, strict=True))} for h, s in spins.items()
    }
    tables["samples"] = {h: {"hypothesis": h, "events": 400} for h in spins}
    tables["samples"]["data"] = {"process": "sbottom-pair", "events": 20, "role": "data"}
    return tables


@pytest.mark.parametrize("jet", [{}, {"flavour": "b"}])
def test_the_flavour_of_the_jets_is_stated_and_held_against_the_tags(jet):
    answer = run(renamed_double_chain(**jet)).summary["conclusions"][0]
    assert f"take q1 and q2 for {'b' if jet else 'light'} jets" in answer["text"]
    assert any("b tags contradict" in text for text in answer["warnings"]) == (not jet)
    # So few events lean one way by chance, which is no finding.
    assert "do not decide between" in answer["text"]


def test_flavours_that_cannot_be_are_refused():
    tables = renamed_double_chain(flavour="light")
    with pytest.raises(ConfigError, match="says that q1 is light"):
        run(Config.load(tables, {"reconstruction.b_quarks": ["q1"]}))
    with pytest.raises(ConfigError, match="sbottom-pair does not fit"):
        run(Config.load(tables, {"samples": {"susy": {"process": "sbottom-pair"}}}))
    with pytest.raises(ConfigError, match="leptons are never of flavour"):
        Config.load(tables, {"visible.near1.flavour": "b"})


def sbottoms(events, mass):
    data = {"process": "sbottom-pair", "role": "data", "events": events}
    return data | {"settings": {"masses": {"Z": mass}}}


def test_a_wrong_mass_that_leaves_few_events_gives_no_verdict():
    changes = {"samples.data": sbottoms(40, 1000), "run.max_events": 300}
    summary = run(Config.load("double-chain", changes)).summary
    assert summary["samples"]["data"]["spin_test"]["events"] < 20
    assert "solutions" in [
        c["name"] for c in summary["conclusions"][0]["checks"] if not c["passed"]
    ]


def test_a_scan_at_a_wrong_mass_excludes_nothing():
    changes = {
        "samples": {"data": sbottoms(600, 1.25 * 515)},
        "spin_test": {"scan": True, "scan_events": 1500, "scan_spins": {"Z": 0}},
    }
    result = run(Config.load("double-chain", changes))
    answer, rows = result.summary["conclusions"][0], result.summary["samples"]["data"]["spin_scan"]
    assert answer["text"].startswith("No verdict on the spins in data.")
    assert "The data matches none" in answer["text"]
    assert min(row["p_value"] for row in rows) < 0.01
    assert not any(row["excluded"] for row in rows)
    assert {row[1] for row in result.tables[0].rows} == {"no verdict"}
    assert result.figure(answer["figure"]).axes[0].get_legend() is None


def test_templates_allow_for_the_calibration_of_the_datas_jets():
    config = Config.load("double-chain")
    assert config._jet_response_error("susy", 0.04) == pytest.approx(0.05)
    assert config._jet_response_error("susy_ps", 0.04) == 0.04
    stated = config.updated({"weights.variations.jes.jet_scale": 0.01})
    assert stated._jet_response_error("susy", 0.04) == 0.04


def test_the_errors_from_the_parton_densities():
    samples = {
        name: {"process": name, "events": 1500} for name in ("sbottom-pair", "kk-bottom-pair")
    }
    changes = {"samples": samples, "run.level": "detector", "weights.detector_errors": False}
    result = run(Config.load("double-chain", changes | {"masses.Z.value": 2000}))
    sbottoms = result.event_sample("sbottom-pair")
    sides = partons.added(Varied(sbottoms), "").variations["parton_gluons"]
    angle = abs(sbottoms.observable("cos_production")[:, 0].to_numpy())
    up, down = (np.average(angle, weights=sides[side].weights) for side in ("up", "down"))
    # Quarks make scalars as sin^2, whose mean |cos| is 3/8. Gluons make them further forward.
    assert down + 0.005 < angle.mean() < up - 0.005
    assert sides["up"].sum_of_weights == pytest.approx(sbottoms.sum_of_weights)


def test_the_share_of_gluons_is_madgraphs():
    hypothesis = Config.load("double-chain").hypothesis("kk-bottom-pair")
    record = Generator(hypothesis).events(3000).truth
    roots = [P4(*stacked(record[record.mother < 0][:, n])) for n in (0, 1)]
    up = partons._factors(production_of(hypothesis.dynamics), roots)["parton_gluons/up"]
    gluons = (up - 1) / np.expm1(2.5 * 1.2 * 1030 / 14000)
    assert 1 - gluons.mean() == pytest.approx(0.407, abs=0.012)


def test_the_significance_at_a_luminosity_grows_beyond_the_end_of_its_table():
    rates = {"susy": SUSY | {"cross_section": 1}, "ued": UED | {"cross_section": 4}}
    found = run(single_chain({k: s | {"events": 600} for k, s in rates.items()}, projection=10))
    table = found.summary["separation"]
    for expected in table["at_luminosity"].values():
        assert expected["events"] > 10 * table["events"][-1]
        growth = (expected["events"] / table["events"][-1]) ** 0.5
        assert expected["significance"] == pytest.approx(growth * table["significance"][-1])
    susy = table["at_luminosity"]["susy"]
    for sigmas in (3, 5):
        needed = table["reach"]["susy"][f"{sigmas}_sigma"]["luminosity"]
        assert needed == pytest.approx(10 * (sigmas / susy["significance"]) ** 2)
    answer = found.summary["conclusions"][0]
    assert f"{needed:.2g}/fb if susy is true" in answer["text"]
    assert answer["figure"] == "spin_separation_luminosity"
