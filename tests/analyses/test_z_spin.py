"""The Z boson's spin, on a made-up table with the columns of CMS's."""

import re
import runpy
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

from cascadespin import Config, Detector
from cascadespin.simulation import Generator

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "analyses" / "z_spin.py"))


def test_simulated_pairs_have_spin_one(tmp_path, capsys):
    hypothesis = Config.load("z-ll", {"run.energy": 7000}).hypothesis("sm")
    leptons = (
        Detector.load("delphes-cms-learnt").smear(Generator(hypothesis).events(10_000)).leptons
    )
    pairs = leptons[(ak.num(leptons) == 2) & ak.all(leptons.flavour == 11, axis=1)]
    columns = [getattr(pairs[:, n], k) for n in (0, 1) for k in ("pt", "eta", "phi", "charge")]
    path, header = tmp_path / "pairs.csv", "pt1,eta1,phi1,Q1,pt2,eta2,phi2,Q2"
    np.savetxt(path, np.transpose(columns), "%.6g", ",", header=header, comments="")

    result = SCRIPT["main"](path, tmp_path / "out", 8000)
    printed = capsys.readouterr().out
    assert float(re.search(r"at ([\d.]+) sigma", printed)[1]) > 2.5
    value, error = map(float, re.search(r"c2 = ([\d.]+) ± ([\d.]+)", printed).groups())
    assert value == pytest.approx(0.5, abs=3 * error)
    assert "vector" in result.summary["samples"]["data"]["spin_test"]["compatible"]
    assert (tmp_path / "out.png").exists()
