"""Only an earlier output of the same kind is ever replaced."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import uproot

from cascadespin import cli, simulation
from cascadespin._outputs import MARK, check_file
from cascadespin.errors import OutputError

DATA = Path(__file__).parent / "data"


def replaceable(path):
    """The kinds of output that may take the place of this file."""

    def may(kind):
        try:
            check_file(path, [], kind)
        except OutputError as error:
            assert "left alone" in str(error)  # noqa: PT017
            return False
        return True

    return [kind for kind in MARK if may(kind)]


def test_the_users_files_are_left_alone(tmp_path):
    texts = {"my.toml": b"# my cascadespin detector", "cut.root": b"root\0", "cut.gz": b"\x1f\x8b"}
    texts |= {
        "cut.zip": b"PK\x03\x04",
        "a.lhe": gzip.decompress((DATA / "lhe/ttbar.lhe.gz").read_bytes()),
    }
    for name, text in texts.items():
        (tmp_path / name).write_bytes(text)
    with uproot.recreate(tmp_path / "ntuple.root") as file:
        file.mktree("Events", {"status": "int32"})
        file["config"] = "my own"
    for path in (*tmp_path.iterdir(), DATA / "delphes/gmsb.root", DATA / "lhe/ttbar.lhe.gz"):
        assert replaceable(path) == [], path.name
    (tmp_path / "empty").touch()
    assert replaceable(tmp_path / "empty") == replaceable(tmp_path / "new") == list(MARK)


@pytest.mark.parametrize("name", ["a.root", "a.lhe", "a.lhe.gz"])
def test_our_events_are_known_under_another_generators_header(tmp_path, name):
    simulation.redecay(DATA / "lhe/ttbar.lhe.gz", tmp_path / name)
    assert replaceable(tmp_path / name) == ["events"]


def test_our_solutions_are_known_until_the_user_adds_to_them(tmp_path):
    events, output = DATA / "lhe/susy_single.lhe.gz", tmp_path / "a.root"
    command = ["reconstruct", "single-chain", str(events), "--max-events", "20", "-o", str(output)]
    cli.app(command, standalone_mode=False)
    assert replaceable(output) == ["solutions"]
    with uproot.update(output) as file:
        file["mine"] = np.histogram([1, 2])
    assert replaceable(output) == []


def test_a_mark_is_found_but_never_frees_an_input(tmp_path):
    np.savez(tmp_path / "a.npz", cascadespin=MARK["detector"])
    (tmp_path / "b").write_bytes(bytes(6 * 2**20) + MARK["weights"].encode())
    assert [replaceable(tmp_path / name) for name in ("a.npz", "b")] == [["detector"], ["weights"]]
    (tmp_path / "link").hardlink_to(tmp_path / "a.npz")
    with pytest.raises(OutputError, match="also an input"):
        check_file(tmp_path / "a.npz", [tmp_path / "link"], "detector")
