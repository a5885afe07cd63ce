"""Cuts and weights from branches, normalisation and variations, against sums made by hand."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import cascadespin
from cascadespin import Config, Processor
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError

SIZE = 300
MAP = {
    "muons": {"pt": "pt", "eta": "eta", "phi": "phi", "charge": "q"},
    "met": {"pt": "met", "phi": "met_phi"},
}
BASE = {
    "topology": {"decays": ["W -> nu l"], "invisible": ["nu"], "missing_pt": True},
    "visible": {"l": {"from": "muons"}},
    "masses": {"W": 80.4, "nu": 0},
    "input": {"branches": MAP},
    "selection": {"cuts": {"isolated": {"expression": "iso < 0.5"}}},
    "run": {"chunk_size": 170},
}


def ntuple(path, seed, *, simulated=True):
    """Events that all have a solution, as their transverse mass is below the W's."""
    rng = np.random.default_rng(seed)
    columns = {name: rng.uniform(25, 35, SIZE) for name in ("pt", "met")}
    columns |= {name: rng.uniform(-2, 2, SIZE) for name in ("eta", "phi", "met_phi")}
    columns |= {"q": rng.choice([-1, 1], SIZE), "iso": rng.uniform(0, 1, SIZE)}
    columns |= {"run": np.full(SIZE, seed, np.uint32), "event": 2**62 + np.arange(SIZE)}
    if simulated:
        columns |= {
            "gen": rng.choice([2.0, 2.0, 2.0, -2.0], SIZE),
            "pu": rng.uniform(0.5, 1.5, SIZE),
        }
    with uproot.recreate(path) as file:
        file.mktree("Events", {name: values.dtype for name, values in columns.items()}).extend(
            columns
        )
    return columns


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return {
        name: ntuple(f"{name}.root", n, simulated=name != "data")
        for n, name in enumerate(["data", "a", "b"])
    }


def config_of(weights, **samples):
    tables = {name: {"files": [f"{name}.root"]} | entry for name, entry in samples.items()}
    return Config.load(BASE | {"weights": weights, "samples": tables})


def solved_weight(tally):
    return tally.event_samples["reconstructed"].sum_of_weights


def test_weights_normalisation_and_variations(files):
    weights = {
        "nominal": "gen * pu",
        "luminosity": 2,
        "variations": {
            "pileup": {"up": "gen * pu**2", "down": "gen"},
            "rate": {"rate": 0.2, "samples": ["a"]},
            "other": {"alternatives": {"a": {"up": "b"}}},
        },
    }
    simulated = {"cross_section": 3, "sum_of_weights": 500}
    config = config_of(
        weights, data={}, a={"role": "signal"} | simulated, b={"role": "variation"} | simulated
    )
    result = cascadespin.run(config)
    data, a, b = (files[name] for name in ("data", "a", "b"))
    passed, factor = a["iso"] < 0.5, 1000 * 3 * 2 / 500

    assert solved_weight(result.tallies["data"]) == (data["iso"] < 0.5).sum()
    assert not result.tallies["data"].variations
    assert result.tallies["a"].cutflow["isolated"] == passed.sum()
    nominal = factor * (a["gen"] * a["pu"])[passed]
    assert result.summary["samples"]["a"]["yield"]["value"] == pytest.approx(nominal.sum())
    assert result.summary["samples"]["a"]["yield"]["error"] == pytest.approx(
        np.hypot.reduce(nominal)
    )
    expected = {
        ("pileup", "up"): factor * (a["gen"] * a["pu"] ** 2)[passed].sum(),
        ("pileup", "down"): factor * a["gen"][passed].sum(),
        ("rate", "up"): 1.2 * nominal.sum(),
        ("rate", "down"): 0.8 * nominal.sum(),
        ("other", "up"): factor * (b["gen"] * b["pu"])[b["iso"] < 0.5].sum(),
    }
    for (name, side), value in expected.items():
        assert solved_weight(result.tallies["a"].sides[name][side]) == pytest.approx(value)
        stored = result.summary["samples"]["a"]["variations"][name][side]["yield"]
        assert stored["value"] == pytest.approx(value)


def test_a_background_from_a_control_region(files):
    inverted = {
        "role": "background",
        "group": "Fakes",
        "cuts": {"isolated": {"expression": "iso >= 0.5"}},
    }
    config = config_of(
        {"nominal": "gen"},
        data={},
        loose=inverted | {"files": ["data.root"], "collision_data": True, "scale": 0.8},
        a=inverted | {"scale": -0.8},
    )
    tallies = cascadespin.run(config).tallies
    assert solved_weight(tallies["loose"]) == pytest.approx(
        0.8 * (files["data"]["iso"] >= 0.5).sum()
    )
    assert solved_weight(tallies["a"]) == pytest.approx(
        -0.8 * files["a"]["gen"][files["a"]["iso"] >= 0.5].sum()
    )


@pytest.mark.usefixtures("files")
def test_a_part_of_a_sample_predicts_as_much_as_the_whole():
    config = config_of(
        {"luminosity": 1}, a={"role": "signal", "cross_section": 1, "sum_of_weights": 600}
    )
    part = cascadespin.run(config.updated({"run.max_events": 100})).summary["samples"]["a"]
    assert part["normalisation"]["factor"] == pytest.approx(1000 / 200)


def test_arrays_in_memory_give_what_their_file_gives(files, assert_same):
    weights = {"nominal": "gen", "luminosity": 1, "variations": {"pu": {"up": "gen * pu"}}}
    config = config_of(
        weights, data={"files": ["a.root"], "cross_section": 1, "sum_of_weights": 50}
    )
    tallies = Processor(config).process(ak.Array(files["a"]))
    assert_same(
        cascadespin.summarise(config, tallies).tallies["data"],
        cascadespin.run(config).tallies["data"],
    )


@pytest.mark.usefixtures("files")
def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"a\.root.*gens.*'gen'"):
        cascadespin.run(config_of({"nominal": "gens"}, a={"role": "signal"}))
    with pytest.raises(ConfigError, match="no sample 'aa'"):
        cascadespin.run(config_of({"variations": {"x": {"rate": 0.1, "samples": ["aa"]}}}, a={}))
    with pytest.raises(ConfigError, match=r"weights\.nominal"):
        config_of({"nominal": "__import__('os').getcwd()"}, a={})
    with pytest.raises(InputError, match=r"variation x/up.*entry \d"):
        cascadespin.run(config_of({"variations": {"x": {"up": "log(gen)"}}}, a={}))
    warnings = cascadespin.run(config_of({"nominal": "gens"}, a={})).summary["warnings"]
    assert any("taken as collision data" in text and "'gen'" in text for text in warnings)


def test_the_runs_tree_normalises_a_skim(samples):
    path = samples / "nanoaod/ttbar.root"
    with uproot.open(path) as file:
        stored = file["Runs"]["genEventSumw"].array(library="np").sum()
    entry = {"files": [str(path)], "role": "signal", "cross_section": 88}
    changes = {"samples": {"tt": entry}, "weights.luminosity": 10, "spin_density": None}
    found = cascadespin.run(Config.load("ttbar", changes)).summary["samples"]["tt"]
    assert found["normalisation"]["factor"] == pytest.approx(88_000 * 10 / stored)


def test_a_jet_variation_is_the_analysis_with_scaled_jets(samples):
    entry = {"files": [str(samples / "delphes/ttbar.root")]}
    variations = {
        "jes": {"jet_scale": 0.1, "samples": ["tt"]},
        "jer": {"jet_resolution": 0.3, "samples": ["tt"]},
    }
    changes = {"samples": {"tt": entry, "up": entry | {"jet_scale": 1.1}}, "spin_density": None}
    tallies = cascadespin.run(
        Config.load("ttbar", changes | {"weights.variations": variations})
    ).tallies
    nominal, scaled, sides = tallies["tt"], tallies["up"], tallies["tt"].sides
    assert sides["jes"]["up"].cutflow == scaled.cutflow != nominal.cutflow
    np.testing.assert_allclose(
        sides["jes"]["up"].distributions["pair_mass"].values,
        scaled.distributions["pair_mass"].values,
    )
    assert sides["jer"]["up"].cutflow != nominal.cutflow


@pytest.mark.parametrize("suffix", ["root", "parquet"])
def test_the_output_joins_its_input(files, suffix):
    from cascadespin.analysis._execution.stream import Stream
    from cascadespin.analysis._results.solutions_file import write_solutions

    weights = {"nominal": "gen * pu", "variations": {"pu": {"up": "gen"}}}
    config = config_of(weights).updated({"input.keep": ["is*"], "output.rows": "means"})
    write_solutions(config, ["a.root", "b.root"], f"out.{suffix}", Stream())
    if suffix == "root":
        with uproot.open("out.root") as file:
            rows = file["Events"].arrays()
    else:
        rows = ak.from_parquet("out.parquet")
    both = {name: np.append(files["a"][name], files["b"][name]) for name in files["a"]}
    for name in ("run", "event", "iso"):
        assert rows[name].tolist() == both[name].tolist()
    assert rows.file.tolist() == [0] * SIZE + [1] * SIZE
    assert rows.weight.tolist() == (both["gen"] * both["pu"]).tolist()
    assert rows.weight_pu_up.tolist() == both["gen"].tolist()
    assert not [name for name in rows.fields if name.startswith("sol_")]
    assert (
        (rows.status != 0).tolist()
        == np.isnan(rows.mean_pt_W).tolist()
        == (both["iso"] >= 0.5).tolist()
    )


def test_a_harsh_acceptance_is_named(files):
    config = Config.load(BASE, {"selection.objects.leptons.pt_min": 34})
    with pytest.warns(CascadeSpinWarning, match="leptons with pT > 34 GeV"):
        cascadespin.reconstruct(ak.Array(files["a"]), config)
    assert "pT > 34 GeV" in " ".join(cascadespin.run(config, "a.root").summary["warnings"])


def test_pseudo_data_loses_its_generator_weights():
    file = str(Path(__file__).parents[1] / "data/nanoaod/ttbar.root")
    samples = {"data": {"files": [file], "collision_data": True}, "mc": {"files": [file]}}
    found = cascadespin.run(
        Config.load("ttbar", {"samples": samples, "spin_density": None})
    ).summary["samples"]
    assert found["data"]["yield"]["value"] == found["data"]["events_with_solution"] > 0
    assert found["mc"]["yield"]["value"] > 50 * found["data"]["yield"]["value"]
