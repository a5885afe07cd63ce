"""Learning a detector: it must find again a response that is known, and refuse unfit input."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import cascadespin
from cascadespin import cli
from cascadespin.analysis import calibrate
from cascadespin.errors import CascadeSpinWarning, InputError, OutputError
from cascadespin.events import Level
from cascadespin.simulation import Generator

pytest.importorskip("sklearn")
DATA = Path(__file__).parents[1] / "data"
JETS = {"response": 0.8, "resolution": [{"constant": 0.05, "eta": 0.01, "phi": 0.01}]}


def toy_detector(events):
    """Jets respond at 0.8, and no lepton is seen at abs(eta) above 1."""
    events = cascadespin.Detector.load("paper").with_cuts({"jets": JETS}).smear(events)
    events = ak.with_field(events, events.leptons[abs(events.leptons.eta) < 1], "leptons")
    return ak.with_field(events, ak.full_like(events.level, Level.DETECTOR), "level")


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    ak.to_parquet(toy_detector(Generator("ttbar").events(2500, seed=1)), folder / "top.parquet")
    with pytest.warns(CascadeSpinWarning):
        return calibrate(folder / "top.parquet", folder / "toy.detector", plots=False)


def test_a_known_detector_is_found_again_on_other_events(learnt):
    partons = Generator("ttbar", phase_space=True).events(3000, seed=2)
    ours, known = learnt.detector.smear(partons), toy_detector(partons)
    assert ak.count(ours.leptons.pt) == pytest.approx(ak.count(known.leptons.pt), rel=0.04)
    assert ak.mean(abs(ours.leptons.eta) < 1.05) > 0.99
    assert ak.sum(ours.jets.pt) / ak.sum(partons.jets.pt) == pytest.approx(0.8, abs=0.02)
    assert learnt.detector.jets.response == pytest.approx(0.8, abs=0.02)
    assert (learnt.learnt, learnt.held_out) == (2000, 500)
    assert learnt.warnings[0].startswith("Too few events with photons (0)")
    for name in ("Number of leptons", "Leading jet pT [GeV]", "Missing pT [GeV]"):
        assert abs(learnt.closure[name].pull) < 4


def test_an_event_is_measured_alike_in_any_chunk(learnt):
    partons = Generator("ttbar").events(200, seed=3)
    whole, part = learnt.detector.smear(partons), learnt.detector.smear(partons[120:])
    assert whole[120:].jets.pt.tolist() == part.jets.pt.tolist()


def test_the_file_holds_only_data_and_knows_its_range(learnt):
    with np.load(learnt.detector.file, allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files)
    with pytest.warns(CascadeSpinWarning, match="outside the range that it learnt"):
        learnt.detector.smear(Generator("sbottom-pair").events(100))


def test_the_command_on_delphes_files_gives_a_detector_for_run(tmp_path, capsys):
    files = [str(DATA / "delphes" / name) for name in ("ued_single.root", "ttbar.root")]
    output = str(tmp_path / "cms")
    cli.app(["calibrate", *files, "-o", output], standalone_mode=False)
    assert "Number of leptons" in capsys.readouterr().out
    assert Path(f"{output}.closure.png").stat().st_size > 10_000
    samples = {f"samples.{name}.events": 3000 for name in ("susy", "ued")}
    changes = {"detector": output, "samples.susy_ps": None, "samples.ued_ps": None} | samples
    config = cascadespin.Config.load("single-chain", changes)
    data = cascadespin.run(config, DATA / "delphes/susy_single.root").summary["samples"]["data"]
    assert data["spin_test"]["compatible"] == ["susy"]


def test_unfit_input_is_refused_with_its_cause(tmp_path):
    bare = cascadespin.read(DATA / "delphes/ttbar.root")
    ak.to_parquet(bare, tmp_path / "bare.parquet")
    for file, cause in (
        (DATA / "lhe/ttbar.lhe.gz", "no detector has measured"),
        (tmp_path / "bare.parquet", "only from a decay record"),
        (DATA / "delphes/ttbar_full_record.root", "too few events"),
    ):
        with pytest.raises(InputError, match=cause):
            calibrate(file, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(OutputError):
        calibrate(DATA / "delphes/ttbar.root", tmp_path / "notes")
