"""The core works with no extra installed, and what needs one says how to install it."""

import subprocess
import sys
from pathlib import Path

import awkward as ak
import pytest

import cascadespin
from cascadespin.errors import MissingExtraError
from cascadespin.simulation import Generator

DATA = Path(__file__).parent / "data"
EXTRAS = [
    "coffea",
    "dask",
    "distributed",
    "fastjet",
    "pandas",
    "parton",
    "pyarrow",
    "pyhepmc",
    "pyhf",
    "pylhe",
    "sklearn",
]


def test_a_whole_run(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import cascadespin
small = {{f"samples.{{name}}.events": 1000 for name in ("susy", "ued", "susy_ps", "ued_ps")}}
small["plots.observables"] = ["cos_helicity_plus"]
config = cascadespin.Config.load("single-chain", small)
cascadespin.run(config, {str(DATA / "delphes/susy_single.root")!r}, "out")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    data = cascadespin.load(tmp_path / "out").summary["samples"]["data"]
    assert data["spin_test"]["preferred"] == "susy"


def test_parquet(tmp_path, monkeypatch):
    ak.to_parquet(cascadespin.read(DATA / "lhe/ttbar.lhe.gz"), tmp_path / "a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match=r"a\.parquet: .* pip install pyarrow$"):
        cascadespin.read(tmp_path / "a.parquet")


def test_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match=r"pip install 'dask\[distributed\]'$"):
        cascadespin.run("ttbar", DATA / "delphes/ttbar.root", scheduler="tcp://127.0.0.1:1")


def test_lhapdf(tmp_path, monkeypatch):
    (tmp_path / f"{tmp_path.name}.info").touch()
    monkeypatch.setitem(sys.modules, "parton.pdf", None)
    with pytest.raises(MissingExtraError, match=r"pip install parton$"):
        Generator("ttbar", {"pdf": str(tmp_path)}).events(1)
