import pytest

from cascadespin import Config, run
from cascadespin.errors import ConfigError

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
    assert drawn == {"spin_density_2_data", "spin_density_2_data_entanglement"}


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("delphes/ttbar.root", {"run.level": "parton"}, "at detector level, and the simulation"),
        ("lhe/ttbar.lhe.gz", {}, "at parton level, and the simulation ttbar at smeared parton"),
        ("lhe/ttbar.lhe.gz", {"run.smear": True}, "too small"),
        ("lhe/ttbar.lhe.gz", {"spin_density.simulation": "tbar"}, "Did you mean 'ttbar'"),
    ],
)
def test_an_unfit_simulation_corrects_nothing(samples, file, change, cause):
    config = Config.load("ttbar", QUICK | {"samples.ttbar.events": 100} | change)
    summary = run(config, samples / file).summary
    assert "corrected" not in summary["samples"]["data"]["spin_density"]
    assert any(cause in warning for warning in summary["warnings"])


def test_bad_tables_are_refused_before_any_work():
    with pytest.raises(ConfigError, match="rising order"):
        Config.load("ttbar", {"spin_density.mass_edges": [500, 400]})
    with pytest.raises(ConfigError, match="told apart"):
        Config.load("double-chain", {"spin_density.mass_edges": [1200]})
