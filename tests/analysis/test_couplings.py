"""``[couplings]`` in whole runs."""

import json
from pathlib import Path

import pytest

import cascadespin
from cascadespin import Config, run
from cascadespin.errors import ConfigError

DATA = Path(__file__).parents[1] / "data"
SUSY = {"hypothesis": "neutralino-chargino", "measure": ["chirality.Z"], "simulation_events": 2500}


def generated(process, events, role="data", **settings):
    return {"process": process, "events": events, "role": role, "settings": settings}


def single_chain(samples, **table):
    return Config.load("single-chain", {"samples": samples, "couplings": SUSY | table})


def failed(result):
    checks = [check for found in result.summary["conclusions"] for check in found["checks"]]
    return [check["name"] for check in checks if not check["passed"]]


def test_madgraphs_leptons_are_right_handed(tmp_path):
    config = single_chain({}).updated({"plots.draw": ["couplings_data"]})
    run(config, DATA / "delphes/susy_single.root", tmp_path)
    result = cascadespin.load(tmp_path)
    found = result.summary["samples"]["data"]["couplings"]["chirality.Z"]
    assert -0.2 < found["interval_95"][0] < found["interval_68"][0] < found["interval_68"][1] == 1
    assert sum(error**2 for error in found["errors"].values()) == pytest.approx(found["error"] ** 2)
    assert result.summary["conclusions"][0]["text"].startswith("The data give chirality.Z = ")
    assert (tmp_path / "plots/couplings_data.png").exists()
    workspace = json.loads((tmp_path / "histfactory/data/couplings.json").read_bytes())
    assert workspace["measurements"][0]["config"]["poi"] == "chirality.Z"


def test_two_mixed_chiralities_and_a_variation():
    true = {"Z": 0.7, "Y": -0.8}
    samples = {"data": generated("kk-zw", 2500, chirality=true)}
    config = single_chain(samples, hypothesis="kk-zw", measure=["chirality.Z", "chirality.Y"])
    config = config.updated({"weights.variations.photons": {"photon_scale": 0.01}})
    found = run(config).summary["samples"]["data"]["couplings"]
    for name, value in true.items():
        entry = found[f"chirality.{name}"]
        assert entry["value"] == pytest.approx(value, abs=3 * entry["error"])
        assert 0 < entry["errors"]["photons"] < entry["error"] < 0.6


def test_the_cp_phase_of_a_higgs_boson():
    table = {"hypothesis": "model", "measure": ["cp_phase.H"], "simulation_events": 2500}
    model = {"spins": {"H": 0}, "tau_modes": ["pi", "rho"]}
    data = {"hypothesis": "mixed", "events": 2500, "role": "data", "smear": False}
    changes = {"hypotheses": {"model": model, "mixed": model | {"cp_phase": {"H": -40}}}}
    changes |= {"samples": {"data": data}, "couplings": table, "run.cuts": False}
    summary = run(Config.load("higgs-tautau", changes)).summary
    found = summary["samples"]["data"]["couplings"]["cp_phase.H"]
    assert found["value"] == pytest.approx(-40, abs=3 * found["error"])
    assert found["error"] < 7


def test_a_background_of_the_other_chirality_is_subtracted():
    signal, other = (generated("neutralino-chargino", 5000, chirality={"Z": c}) for c in (1, -1))
    config = single_chain({"data": signal, "part": other, "other": other | {"role": "background"}})
    tallies = run(config.updated({"couplings.simulation_events": 1})).tallies
    config = config.updated({"spin_test.backgrounds.other": {"fraction": 0.5, "error": 0.1}})
    mixed = {"data": tallies["data"] + tallies["part"], "other": tallies["other"]}
    summary = cascadespin.summarise(config, mixed).summary
    found = summary["samples"]["data"]["couplings"]["chirality.Z"]
    assert found["interval_95"][0] > 0
    assert found["errors"].keys() >= {"background statistics", "other fraction"}


def test_a_config_without_any_sample_gives_the_expected_error():
    found = run(single_chain({})).summary["couplings"]["expected"]["chirality.Z"]
    assert 0 < found["error"] < 2


def test_the_expected_error_of_the_top_pairs_correlation_falls_with_the_events():
    table = {"hypothesis": "ttbar", "measure": ["correlation"], "simulation": "mc"}
    samples = {"mc": generated("ttbar", 2500, "phase_space")}
    config = Config.load("ttbar", {"samples": samples, "spin_density": None, "couplings": table})
    result = run(config)
    more = cascadespin.summarise(
        config.updated({"couplings.expected_events": 4000}), result.tallies
    )
    few, many = (r.summary["couplings"]["expected"]["correlation"] for r in (result, more))
    # The true momenta of 1,000 events would give 0.135, and their opening angle alone 0.27.
    assert 0.135 < few["errors"]["statistical"] < 0.22
    assert many["errors"]["statistical"] == pytest.approx(few["errors"]["statistical"] / 2, rel=0.1)


@pytest.mark.parametrize(
    ("data", "table", "reason"),
    [
        (generated("kk-zw", 2500), {}, "goodness of fit"),
        (generated("neutralino-chargino", 40), {}, "events"),
        (generated("neutralino-chargino", 300), {"simulation_events": 100}, "simulation"),
        (generated("neutralino-chargino", 300), {"simulation": "unsmeared"}, "levels"),
    ],
)
def test_no_value_is_stated_where_the_fit_does_not_hold(data, table, reason):
    unsmeared = generated("neutralino-chargino", 1000, "phase_space") | {"smear": False}
    samples = {"data": data} | ({"unsmeared": unsmeared} if "simulation" in table else {})
    result = run(single_chain(samples, **table))
    assert reason in failed(result)
    assert result.summary["conclusions"][0]["text"].startswith("No measurement of the couplings")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            {"measure": ["chirality.z"]},
            r"no parameter 'chirality\.z'.* Did you mean 'chirality\.Z'",
        ),
        ({"measure": ["settings.masses.Z"]}, "measure masses with fit-masses"),
        ({"hypothesis": "susy"}, "Unknown hypothesis 'susy'"),
        ({"ranges": {"chromo_edm": [0, 1]}}, "'chromo_edm' is not a measured setting"),
        ({"simulation": "mc"}, "there is no sample 'mc'"),
        ({"simulation": "data"}, "say what it was simulated as"),
    ],
)
def test_mistakes_show_before_the_work(table, message):
    with pytest.raises(ConfigError, match=message):
        run(single_chain({}, **table), DATA / "lhe/susy_single.lhe.gz")
