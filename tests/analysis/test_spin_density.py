import pytest

from cascadespin import Config, load, run
from cascadespin.errors import ConfigError

FIGURES = ("_entanglement", "_impacts", "_matrix", "_prediction")
QUICK = {"samples.ttbar_ps": None, "plots.observables": [], "reconstruction.draws": 16}


def test_each_number_is_marked_with_its_level(samples, tmp_path):
    config = Config.load("ttbar", QUICK | {"samples.ttbar.events": 3000, "run.smear": True})
    summary = run(config, samples / "lhe/ttbar.lhe.gz", tmp_path / "out").summary
    data, simulation = summary["samples"]["data"], summary["samples"]["ttbar"]
    assert list(simulation["spin_density"]) == ["detector", "truth"]
    levels = data["spin_density"]
    assert list(levels) == ["detector", "corrected", "truth"]
    assert levels["corrected"]["simulation"] == "ttbar"
    assert levels["detector"]["inclusive"]["D"] == pytest.approx(data["measurements"]["D"])
    assert levels["truth"]["inclusive"]["D"] == pytest.approx(data["truth_measurements"]["D"])
    edges = [(entry["low"], entry["high"]) for entry in levels["corrected"]["mass_bins"]]
    assert edges == [(None, 400), (400, 550), (550, None)]
    assert "Corrected" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    drawn = {path.stem for path in (tmp_path / "out/plots").glob("spin_density*.pdf")}
    assert drawn == {f"spin_density_2_data{ending}" for ending in ("", *FIGURES)}


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("delphes/ttbar.root", {"run.level": "parton"}, "holds detector-level events, but"),
        ("lhe/ttbar.lhe.gz", {}, "Smear both"),
        ("lhe/ttbar.lhe.gz", {"run.smear": True}, "too small"),
        ("lhe/ttbar.lhe.gz", {"spin_density.simulation": "tbar"}, "Did you mean 'ttbar'"),
    ],
)
def test_an_unfit_simulation_corrects_nothing(samples, file, change, cause):
    config = Config.load("ttbar", QUICK | {"samples.ttbar.events": 100} | change)
    summary = run(config, samples / file).summary
    assert "corrected" not in summary["samples"]["data"]["spin_density"]
    assert any(cause in warning for warning in summary["warnings"])
    answer = summary["conclusions"][0]
    assert not answer["valid"]
    assert answer["text"].startswith("No corrected spin state")
    assert cause in answer["text"]


def test_bad_tables_are_refused_before_any_work():
    with pytest.raises(ConfigError, match="rising order"):
        Config.load("ttbar", {"spin_density.mass_edges": [500, 400]})
    with pytest.raises(ConfigError, match="told apart"):
        Config.load("double-chain", {"spin_density.mass_edges": [1200]})


def test_an_unfolded_distribution_reaches_the_summary_the_figures_and_hepdata(samples, tmp_path):
    changes = {
        "samples.ttbar.events": 3000,
        "run.smear": True,
        "spin_density": None,
        "observables.cos_opening.bins": 2,
        "unfolding": {"observables": ["cos_opening", "pair_mass"], "simulation": "ttbar"},
        "observables.pair_mass.bins": 50,
    }
    config = Config.load("ttbar", QUICK | changes)
    run(config, samples / "lhe/ttbar.lhe.gz", tmp_path)
    result = load(tmp_path)
    ((name, found),) = result.summary["samples"]["data"]["unfolded"].items()
    assert (name, found["edges"]) == ("cos_opening", [-1, 0, 1])
    assert sum(found["values"]) == pytest.approx(1)
    assert abs(found["values"][0] - found["truth"][0]) < 3 * found["covariance"][0][0] ** 0.5
    assert found["predictions"]["ttbar"]["p_value"] > 0.001
    good, bad = (c for c in result.summary["conclusions"] if "unfolded" in c["text"])
    assert (good["valid"], bad["valid"]) == (True, False)
    assert "wider bins" in bad["text"]
    assert "cos_opening of data, unfolded covariance" in (
        tmp_path / "hepdata/submission.yaml"
    ).read_text("utf-8")
    for ending in ("_response", "_impacts"):
        assert result.figure(f"cos_opening_unfolded_data{ending}").axes
    with pytest.raises(ConfigError, match="Did you mean 'pair_mass'"):
        config.updated({"unfolding.observables": ["pairmass"]})
