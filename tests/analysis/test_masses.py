import json

import numpy as np
import pytest
from typer.testing import CliRunner

from cascadespin import CascadeSpinError, Config, load
from cascadespin.analysis import _mass_fit as masses
from cascadespin.analysis import run_mass_fit
from cascadespin.cli import app
from cascadespin.errors import ConfigError
from cascadespin.inference import MassFit, Measurement

TRUE = {"Z": 515, "Y": 180, "X": 144, "N": 97}


def test_command_finds_madgraphs_masses(samples, tmp_path):
    settings = ["masses.Z.value=440", "masses.Y.value=160", "masses.X.value=159", "samples={}"]
    settings += ["mass_fit.fixed=['N']", "mass_fit.max_events=60", "plots.observables=[]"]
    arguments = ["fit-masses", "double-chain", str(samples / "lhe/sbottom.lhe.gz"), "--smear"]
    arguments += ["--chunk-size=70", "-o", str(tmp_path / "out"), *(f"--set={s}" for s in settings)]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert "Masses [GeV]" in result.output
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["masses"].pop("N") == {"value": 97, "error": 0}
    resolved = Config.load(tmp_path / "out/config.toml")
    for name, mass in summary["masses"].items():
        assert abs(mass["value"] - TRUE[name]) < 4 * mass["error"] < 0.05 * TRUE[name]
        assert resolved.masses[name].value == mass["value"]
        assert f"mass_profile_{name}" in load(tmp_path / "out").figures
    assert summary["mass_fit"]["events"] == 60
    assert (tmp_path / "out/plots/mass_covariance.pdf").exists()


def test_failure_names_the_file_and_writes_nothing(samples, tmp_path):
    config = Config.load("double-chain", {"run.max_events": 20, "samples": {}})
    with pytest.raises(CascadeSpinError, match=r"sbottom.lhe.gz: .* needs 30 accepted events"):
        run_mass_fit(config, samples / "lhe/sbottom.lhe.gz", tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_exactly_solvable_tree_is_refused(samples):
    with pytest.raises(ConfigError, match=r"single-chain: .* over-constrained"):
        run_mass_fit("single-chain", samples / "lhe/susy_single.lhe.gz")


def test_covariance_becomes_nuisance_parameters_of_generated_templates(samples):
    config, covariance = Config.load("double-chain"), np.array([[4.0, 1.5], [1.5, 1.0]])
    values = {"Z": Measurement(520, 2), "N": Measurement(99, 1)}
    fit = MassFit(values, covariance, config.topology, 400, 1, 2, 2, {}, ())
    changes, cautions = masses._at_fitted_masses(config, fit)
    fitted = config.updated(changes)
    assert (fitted.masses["Z"].value, fitted.masses["Z"].error, cautions) == (520, 2, [])
    shifts = np.array([[v.masses["Z"], v.masses["N"]] for v in fitted.variations.values()])
    np.testing.assert_allclose(shifts.T @ shifts, covariance)

    template = {"files": [str(samples / "lhe/sbottom.lhe.gz")], "role": "hypothesis"}
    config = Config.load(config.to_dict() | {"samples": {"a": template, "b": template}})
    changes, (caution,) = masses._at_fitted_masses(config, fit)
    assert "keep their own masses" in caution
    assert not config.updated(changes).variations
