"""Pythia and Delphes as a detector. Tests that take `cards` run the real programs."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import cascadespin
from cascadespin import Config, Detector
from cascadespin.cli import app
from cascadespin.errors import ConfigError, InputError, OutputError, ProgramError
from cascadespin.simulation import Generator, generate
from cascadespin.simulation._delphes import program
from cascadespin.simulation._delphes.card import Card
from cascadespin.simulation._delphes.jobs import generator_jobs, pythia_jobs, simulate
from cascadespin.simulation._delphes.pruning import _hard_process
from cascadespin.truth import match_truth

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CASCADESPIN_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PYTHIA8DATA", raising=False)


@pytest.fixture
def cards():
    found = shutil.which(program.NAME)
    if not found or not (folder := Path(found).resolve().parents[1] / "cards").is_dir():
        pytest.skip("needs DelphesPythia8 on PATH, with its stock cards")
    return folder


@pytest.fixture
def card(tmp_path):
    path = tmp_path / "card.tcl"
    path.write_text("set ExecutionPath {}\n")
    return path


@pytest.fixture
def runs(monkeypatch):
    """The folders of the programs that were started."""
    started, run = [], program.Program.run

    def counted(self, folder, *arguments):
        started.append(folder)
        return run(self, folder, *arguments)

    monkeypatch.setattr(program.Program, "run", counted)
    return started


def test_a_missing_program_says_how_to_install_it(card, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ProgramError, match=r"micromamba create .* conda-forge delphes"):
        generate("ttbar", 10, tmp_path / "out.root", detector=card)
    with pytest.raises(ProgramError, match="not on PATH"):
        cascadespin.run(Config.load("ttbar", {"detector": card}), None, tmp_path / "out")
    assert not list(tmp_path.glob("*out*"))


def test_a_crash_shows_the_log_and_keeps_the_old_output(card, tmp_path, monkeypatch):
    fake = tmp_path / program.NAME
    lines = "print('Error: first cause'); [print('line', n) for n in range(99)]; exit(3)"
    fake.write_text(f"#!{sys.executable}\n{lines}\n")
    fake.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    generate("ttbar", 5, output := tmp_path / "out.root")
    before = output.read_bytes()
    with pytest.raises(ProgramError, match=r"(?s)card.tcl.*code 3.*first cause.*line 98$"):
        generate("ttbar", 10, output, detector=card)
    assert output.read_bytes() == before
    with pytest.raises(ConfigError, match=r"typical value for each free mass.*mass of X"):
        cascadespin.run(Config.load("ditau", {"detector": card}), DATA / "delphes/ttbar.root")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no such Delphes card"),
        ("puts hello", "is no Delphes card"),
        ("set ExecutionPath {}\nsource gone.tcl", "sources gone.tcl, which is not in"),
        ("set ExecutionPath {}\n  source card.tcl ;# again", "sources itself"),
    ],
)
def test_a_bad_card_is_refused(text, message, tmp_path):
    if text:
        (tmp_path / "card.tcl").write_text(text)
    with pytest.raises(ConfigError, match=message):
        Card.load(tmp_path / "card.tcl")


def test_bad_requests_are_refused(card, tmp_path):
    with pytest.raises(OutputError, match="need a ROOT file"):
        generate("ttbar", 10, tmp_path / "out.lhe", detector=card)
    with pytest.raises(ConfigError, match="Give a list of settings"):
        generate("ttbar", 10, tmp_path / "out.root", detector=card, pythia=["MPI"])
    with pytest.raises(ConfigError, match="is a Delphes card"):
        Detector.load(card)
    with pytest.raises(ConfigError, match="soft_trem"):
        Config.load("ttbar", {"detector": card, "detector.soft_trem": 3})
    with pytest.raises(ConfigError, match="is not learnt yet"):
        Config.load("ttbar", {"detector": card}).detector_for(0)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_pruning_keeps_the_tree_that_the_whole_record_gives(seed):
    path, rng = DATA / "delphes/ttbar_full_record.root", np.random.default_rng(seed)
    with uproot.open(path) as file:
        leaves = file["Delphes"].arrays(filter_name="Particle.*", how=dict)
    record = ak.zip({name.partition(".")[2]: leaf for name, leaf in leaves.items()})
    record["Charge"], record["fUniqueID"] = 0, ak.local_index(record) + rng.integers(1, 50)
    # As Delphes's filters leave it: without most hadrons, out of order, and with repeats.
    rows = [
        rng.permutation([*np.flatnonzero(keep), 0, *rng.integers(len(keep), size=99)])
        for keep in ak.to_list(abs(record.PID) < 100)
    ]
    pruned, whole = _hard_process(record[rows]), cascadespin.read(path, truth=True).truth
    hard = pruned[(pruned.Status != 4) & (pruned.Status != 21)]  # beams, and their partons
    assert hard.PID.to_list() == whole.pdg_id.to_list()
    mothers = ak.where(pruned.Status[hard.M1] == 21, 0, pruned.PID[hard.M1])
    assert mothers.to_list() == ak.where(whole.mother < 0, 0, whole.pdg_id[whole.mother]).to_list()
    assert hard.Px.to_list() == whole.px.to_list()


def test_generate_through_an_unusual_card(cards, tmp_path, monkeypatch, runs):
    """It sources another, has its own name for the jets, and would see the invisible particle."""
    folder = tmp_path / "my cards; $(touch x) [a]"
    (folder / "parts").mkdir(parents=True)
    stock = (cards / "delphes_card_CMS.tcl").read_text()
    stock = stock.replace("jets Jet Jet", "jets MyJets Jet").replace("{1000022}", "{1000099}")
    (folder / "parts/cms.tcl").write_text(stock)
    (card := folder / "it's.tcl").write_text("source parts/cms.tcl\n")
    monkeypatch.chdir(tmp_path)
    command = ["generate", "sbottom-pair", "-n", "150", "-o", "a b.root", "--detector", str(card)]
    for _ in range(2):
        result = CliRunner().invoke(app, [*command, "--set", "input.collections.jets=MyJets"])
        assert result.exit_code == 0, result.exception
    assert len(runs) == 1
    assert Path("a b.root").stat().st_size < 1500 * 150

    events = cascadespin.read("a b.root", truth=True, options={"collections": {"jets": "MyJets"}})
    tree = Config.load("double-chain").topology
    true = ak.drop_none(match_truth(events, tree)[:, 0])
    partons = match_truth(Generator("sbottom-pair").events(150), tree)[:, 0]
    assert np.allclose(true.Z1.mass, 515, rtol=1e-3)
    # Only a gluon from a sbottom itself changes the pair's mass.
    assert np.median(abs((true.Z1 + true.Z2).mass / (partons.Z1 + partons.Z2).mass - 1)) < 0.01
    assert np.median(np.abs(events.met.px - (true.N1 + true.N2).px)) < 30
    assert (
        0.8
        < np.median(
            ak.max(events.jets.pt, axis=1, mask_identity=False) / np.maximum(true.b1.pt, true.b2.pt)
        )
        < 1.2
    )
    assert 0.5 < ak.mean(ak.sum(events.jets.btag, axis=1)) < 2


def test_a_failed_sample_resumes_and_taus_keep_their_products(cards, runs):
    card = Card.load(cards / "delphes_card_ATLAS.tcl")
    higgs = ["HiggsSM:gg2H = on", "25:onMode = off", "25:onIfAny = 15"]
    (good,) = pythia_jobs(higgs, 30, 1, taus=True)
    bad = replace(good, settings=(*good.settings, "Higgs:nonsense = on"))
    with pytest.raises(ProgramError, match=r"(?s)ATLAS.tcl.*Higgs:nonsense"):
        list(simulate(card, [good, bad], workers=1))
    steps = []
    (tables,) = simulate(card, [good], progress=steps.append)
    assert (len(runs), sum(steps)) == (2, 30)
    record = tables["Particle"]
    products = record[(record.M1 >= 0) & (abs(record.PID[record.M1]) == 15)]
    taus = record[abs(record.PID) == 15]
    assert ak.all(ak.num(taus) == 2)
    assert np.allclose(ak.sum(products.E, axis=1), ak.sum(taus.E, axis=1), rtol=1e-4)
    has_tau = ak.any(tables["Jet"].TauTag != 0, axis=1)
    assert ak.any(has_tau)
    assert ak.all((ak.num(tables["EFlowTrack"]) > 0) == has_tau)


def test_a_fault_in_the_card_is_named(cards, tmp_path):
    text = (cards / "delphes_card_CMS.tcl").read_text().replace("module BTagging", "module BTag")
    (card := tmp_path / "card.tcl").write_text(text)
    with pytest.raises(ProgramError, match=r"(?s)card.tcl.*ERROR.*BTag"):
        list(simulate(Card.load(card), generator_jobs(Generator("ttbar"), 5, 0)))


def test_a_run_learns_the_card_once(cards, tmp_path, runs):
    """A card whose jets come out 30% high must give a detector that knows it."""
    stock = (cards / "delphes_card_CMS.tcl").read_text()
    (card := tmp_path / "high.tcl").write_text(
        stock.replace("ScaleFormula {", "ScaleFormula {1.3*")
    )
    samples = {"data": {"process": "ttbar", "events": 100, "role": "data"}}
    given = {"detector": card, "detector.events": 1000, "samples": samples, "spin_density": None}
    config = Config.load("ttbar", given)
    with pytest.raises(InputError, match=r"high.tcl: .*JetPUPPI"):
        cascadespin.run(config.updated({"input.collections.jets": "JetPUPPI"}))
    result = cascadespin.run(config, workers=1)
    assert result.summary["samples"]["data"]["levels"] == ["detector"]
    detector = result.config.detector_for(2)
    assert detector.name == "high.tcl"
    shipped = Detector.load("delphes-cms-learnt")
    assert detector.jets.response / shipped.jets.response == pytest.approx(1.3, abs=0.1)
    started = len(runs)
    assert cascadespin.run(config, workers=1).config.detector == result.config.detector
    assert len(runs) == started
