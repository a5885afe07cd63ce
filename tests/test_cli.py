import gzip
import json
import shutil
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from typer.testing import CliRunner

from cascadespin import Config, Processor, Status, read, reconstruct
from cascadespin.analysis._execution import checkpoints
from cascadespin.cli import app
from cascadespin.errors import ConfigError, InputError, OutputError

DATA = Path(__file__).parent / "data"
SINGLE = DATA / "lhe/susy_single.lhe.gz"
QUICK = ["--set", "samples={}", "--set", "plots.observables=[]"]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cli(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def rows(path):
    with Path(path).open("rb") as raw, uproot.open(raw) as file:
        assert file.classname_of("Events") == "TTree"
        return file["Events"].arrays()


def test_help_imports_no_heavy_library():
    code = (
        "import sys, cascadespin.cli as c; c.app(['run', '--help'], standalone_mode=False);"
        "print({'numpy', 'rich'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "--skip-bad-files" in output
    assert output.endswith("set()\n")


def test_a_mistake_is_one_line_on_stderr_and_writes_nothing():
    command = [sys.executable, "-m", "cascadespin", "run", "single-chain", "none.root", "-o", "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    assert done.stderr.startswith("Error: ")
    assert "none.root" in done.stderr
    assert not list(Path().iterdir())


def test_reconstruct_writes_a_row_for_every_event():
    file = shutil.copy(DATA / "delphes/sbottom.root", "é: m=5.root")
    cli("reconstruct", "double-chain", file, file, "-o", "a: b.root", "--chunk-size", 299)
    events = read([file, file])
    topology = Config.load("double-chain").topology
    expected = reconstruct(events, "double-chain")
    found = rows("a: b.root")
    assert found.status.tolist() == expected.status.tolist()
    assert set(found.status.tolist()) >= {Status.OK, Status.NO_ASSIGNMENT, Status.CHI2_CUT}
    assert found.weight.tolist() == events.weight.tolist()
    assert found.nsol.tolist() == ak.num(expected.solutions).tolist()
    assert found.sol_far2_index.tolist() == expected.solutions.index.far2.tolist()
    p4 = expected.solutions.p4
    assert ak.almost_equal(found.sol_chi2, expected.solutions.chi2, check_parameters=False)
    assert ak.almost_equal(found.sol_pair_mass, (p4.Z1 + p4.Z2).mass)
    for name in topology.particles:
        assert ak.almost_equal(found[f"sol_{name}_pz"], p4[name].pz)


def test_reconstruct_leaves_out_a_cut_off_file_whole():
    Path("cut.lhe").write_bytes(gzip.decompress(SINGLE.read_bytes())[:-5000])
    command = ["reconstruct", "single-chain", "cut.lhe", SINGLE, "-o", "a.root", "--chunk-size", 60]
    cli("reconstruct", "single-chain", SINGLE, "-o", "a.root", "--max-events", 3)
    with pytest.raises(InputError, match=r"cut\.lhe"):
        cli(*command)
    assert len(rows("a.root")) == 3
    assert "Skipped a file" in cli(*command, "--skip-bad-files")
    assert rows("a.root").entry.tolist() == list(range(100))
    assert sorted(path.name for path in Path().iterdir()) == ["a.root", "cut.lhe"]


@pytest.mark.parametrize(("change", "chunks_left"), [(None, 1), ("rows", 3), ("seed", 3)])
def test_reconstruct_resumes_from_sound_rows(monkeypatch, change, chunks_left):
    command = ["reconstruct", "single-chain", SINGLE, "--smear", "--chunk-size", 40, "-o"]
    expected = cli(*command, "whole.root")
    calls, usual = [], Processor.solve

    def interrupted(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 3:
            sys.exit(143)
        return usual(*arguments, **options)

    monkeypatch.setattr(Processor, "solve", interrupted)
    monkeypatch.setattr(checkpoints, "_ROWS_SECONDS", 0)
    with pytest.raises(AssertionError):
        cli(*command, "a.root", "--seed", int(change == "seed"))
    assert not Path("a.root").exists()
    if change == "rows":
        (saved,) = Path().glob(".a.root.*/rows")
        number = ak.ravel(rows("whole.root").sol_N_pz).to_numpy()[:1].astype(">f8").tobytes()
        saved.write_bytes(saved.read_bytes().replace(number, bytes(8)))
    assert cli(*command, "a.root", "--seed", 0) == expected.replace("whole.root", "a.root")
    assert len(calls) == 3 + chunks_left
    assert ak.array_equal(rows("a.root"), rows("whole.root"), equal_nan=True)
    assert sorted(path.name for path in Path().iterdir()) == ["a.root", "whole.root"]


def test_reconstruct_does_not_replace_other_events():
    shutil.copy(DATA / "delphes/ttbar.root", "first.root")
    with pytest.raises(OutputError, match=r"first\.root: exists and is not an earlier output"):
        cli("reconstruct", "single-chain", "-o", "first.root", SINGLE)


def test_a_forgotten_config_is_named_as_that():
    with pytest.raises(ConfigError, match="holds events, where a config is expected"):
        cli("run", SINGLE, "-o", "out")


def test_options_reach_the_reconstruction():
    options = ["--no-cuts", "--weights", "posterior", "--max-events", 40, "--set", "masses.Z=186"]
    cli("reconstruct", "single-chain", SINGLE, "-o", "a.root", *options)
    found = rows("a.root")
    assert len(found) == 40
    assert Status.NO_ASSIGNMENT not in found.status.tolist()
    assert ak.sum(found.sol_weight[found.nsol > 0], axis=1).to_numpy() == pytest.approx(1)
    mass2 = found.sol_Z_E**2 - sum(found[f"sol_Z_p{axis}"] ** 2 for axis in "xyz")
    assert np.sqrt(ak.ravel(mass2).to_numpy()) == pytest.approx(186, abs=0.01)
    cli("reconstruct", "single-chain", SINGLE, "-o", "a.root", "--max-events", 0)
    assert (len(rows("a.root")), rows("a.root").fields) == (0, found.fields)


def test_a_particles_name_cannot_change_the_shape_of_a_branch():
    tree = [
        "--set",
        'topology.decays=["W -> nu l[2]/F"]',
        "--set",
        'visible={"l[2]/F"={from="leptons"}}',
    ]
    cli("reconstruct", "single-w", DATA / "lhe/ttbar.lhe.gz", "-o", "a.root", *tree)
    found = rows("a.root")
    assert ak.sum(found.nsol) > 0
    assert ak.almost_equal(found.sol_l_2__F_px, found.sol_W_px - found.sol_nu_px)


def test_run_prints_the_cut_flow_and_repeats_in_place():
    output = cli("run", "single-chain", f"[b]x={SINGLE}", "-o", "out", "--smear", *QUICK)
    summary = json.loads(Path("out/summary.json").read_text())
    line = next(line for line in output.splitlines() if "with a solution" in line)
    assert int(line.split()[-1]) == summary["samples"]["[b]x"]["events_with_solution"] > 0
    assert "[b]x" in output
    cli("run", "out/config.toml", "-o", "out")
    assert json.loads(Path("out/summary.json").read_text()) == summary
    config = Path("out/config.toml")
    config.write_text(f"# A remark that a rewritten file would lose.\n{config.read_text()}")
    with pytest.raises(OutputError, match="is an input"):
        cli("run", "out/config.toml", "-o", "out", "--seed", 1)


@pytest.mark.parametrize("command", [["reconstruct", "single-chain"], ["redecay"]])
def test_an_input_is_never_the_output(command):
    shutil.copy(SINGLE, "a.lhe.gz")
    with pytest.raises(OutputError, match="input"):
        cli(*command, "a.lhe.gz", "-o", "./a.lhe.gz")


def test_describe():
    output = cli("describe", "double-chain", DATA / "delphes/sbottom.root")
    for fact in ("8 unknowns, 10 constraints", "2 degrees of freedom", "Jet.PT"):
        assert fact in output
    assert "48 at most" in output  # 16 for four like leptons, with each pair of three jets
    assert "1 free direction: sample" in cli("describe", "single-w", "--set", "masses={nu=0}")


def test_generate_and_redecay():
    cli("generate", "ttbar", "-n", 20, "--seed", 1, "-o", "a.lhe", "--set", "masses.top.value=300")
    cli("redecay", "a.lhe", "-o", "b.lhe.gz")
    first, second = (read(name, truth=True) for name in ("a.lhe", "b.lhe.gz"))
    tops = [ak.ravel(e.truth[e.truth.pdg_id == 6].mass).to_numpy() for e in (first, second)]
    assert np.median(tops[0]) == pytest.approx(300, abs=3)
    assert tops[1] == pytest.approx(tops[0])
    assert ak.all(first.met.px != second.met.px)
