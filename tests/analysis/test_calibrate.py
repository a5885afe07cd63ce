"""Learning a detector: it must find again a response that is known, and refuse unfit input."""

from dataclasses import replace
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import cascadespin
from cascadespin import cli
from cascadespin.analysis import calibrate
from cascadespin.analysis._calibration.closure import JUDGED, closure
from cascadespin.analysis._calibration.matching import Matched
from cascadespin.analysis._calibration.missing import share_out
from cascadespin.detector import _file
from cascadespin.detector._record import BOTTOM, KINDS, Record
from cascadespin.detector._response import with_factors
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


def test_the_closure_test_measures_how_wrong_a_detector_is(learnt):
    # Its own events close, so only the test's sensitivity remains.
    assert 0 < learnt.detector.uncertainties.jet_response < 0.005
    events = toy_detector(Generator("ttbar").events(1500, seed=4))
    sizes = closure(Matched.of(with_factors(events, "jets", 1.05)), learnt.detector.response, 0)[1]
    assert sizes["jet_response"] == pytest.approx(1 - 1 / 1.05, abs=0.006)


def test_a_rare_large_error_of_the_missing_pt_stays_with_one_particle():
    events = toy_detector(Generator("ttbar").events(2000, seed=5))
    rare = np.random.default_rng(0).random(ak.count(events.jets.pt)) < 0.05
    matched = Matched.of(with_factors(events, "jets", np.where(rare, 0.4, 1)))
    shares = share_out(matched, np.random.default_rng(0))
    # In this detector, all that a jet lacks is missing, and nothing else is.
    jets = np.flatnonzero((matched.true.kind == BOTTOM) & (matched.main >= 0))
    lack = (matched.true.transverse - matched.measured)[:, jets]
    assert np.median(np.hypot(*(shares.particles[:, jets] - lack))) < 0.1 * np.hypot(*lack).mean()
    assert shares.slopes[BOTTOM] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["delphes-cms-learnt", "delphes-atlas-learnt"])
def test_shipped_detectors_cover_the_z_to_3_tev(name):
    detector = cascadespin.Detector.load(name)
    response = detector.response
    assert (detector.file, response.name, response.borrowed) == (None, name, ())
    assert _file.BUILT_IN[name].stat().st_size <= 4e6
    assert response.ranges["hard scale"][0] < 91
    assert response.ranges["hard scale"][1] > 3000
    assert min(response.ranges[kind][1] for kind in KINDS) > 1000
    assert response.uncertainties.keys() == {"jet_response", "recoil", "missing_pt"}


@pytest.mark.parametrize("file", ["sbottom", "ttbar", "ued_single"])
def test_the_shipped_detector_closes_on_events_that_it_never_saw(file):
    events = cascadespin.read(DATA / f"delphes/{file}.root", truth=True, max_events=400)
    response = cascadespin.Detector.load("delphes-cms-learnt").response
    compared = closure(Matched.of(events), response, 0)[0]
    for name, size in response.uncertainties.items():
        if found := compared.get(JUDGED[name]):
            error = np.hypot(found.error, size * found.simulated_mean)
            assert abs(found.learnt_mean - found.simulated_mean) < 3 * error


def test_a_file_of_format_1_takes_the_shipped_uncertainties():
    old = DATA.parent / "release/9ab5a6d/own-detector/detector.npz"
    shipped = cascadespin.Detector.load("delphes-cms-learnt")
    assert cascadespin.Detector.load(old).uncertainties == shipped.uncertainties


@pytest.mark.parametrize(("process", "coloured"), [("sbottom-pair", 1), ("neutralino-chargino", 0)])
def test_radiation_does_not_hang_on_the_ids_of_new_particles(process, coloured):
    record = Record.of(Generator(process).events(20).truth)
    is_new = abs(record.pdg_id) > 1_000_000
    for ids in (record.pdg_id, *(np.where(is_new, n, record.pdg_id) for n in (9000001, 9000013))):
        assert (replace(record, pdg_id=ids).features()[-1] == coloured).all()
