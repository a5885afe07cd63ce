import errno
import json
import os

import numpy as np
import pytest

from cascadespin._files import atomic_file, partial_beside
from cascadespin.analysis._execution import store
from cascadespin.analysis._results import folder
from cascadespin.analysis._results.folder import atomic_folder, check_file, check_folder
from cascadespin.analysis._results.publish import _inside
from cascadespin.errors import OutputError


def write_result(output, plot, failure=None):
    with atomic_folder(output) as new:
        (new / "plots").mkdir()
        (new / "plots" / plot).write_text(plot)
        if failure:
            raise failure
        provenance = {"program": "cascadespin", "files": [f"plots/{plot}", "summary.json"]}
        (new / "summary.json").write_text(json.dumps({"provenance": provenance}))


def listing(path):
    return sorted(p.relative_to(path).as_posix() for p in path.rglob("*") if p.is_file())


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_new_result_replaces_our_files_and_keeps_the_users(tmp_path, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(folder, "_exchange", lambda *_: False)
    write_result(tmp_path / "out", "old.png")
    for name in ("notes.txt", "plots/new.png"):
        (tmp_path / "out" / name).write_text("mine")
    write_result(tmp_path / "out", "new.png")
    names = ["notes.txt", "plots/new.earlier.png", "plots/new.png", "summary.json"]
    assert listing(tmp_path) == [f"out/{name}" for name in names]
    assert (tmp_path / "out/plots/new.earlier.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "disk full"), OutputError)],
)
def test_a_failure_leaves_the_earlier_result(tmp_path, failure, seen):
    write_result(tmp_path / "out", "old.png")
    with pytest.raises(seen):
        write_result(tmp_path / "out", "new.png", failure)
    assert listing(tmp_path) == ["out/plots/old.png", "out/summary.json"]


@pytest.mark.parametrize("atomic", [atomic_folder, atomic_file])
def test_only_what_a_dead_run_left_is_removed(tmp_path, atomic):
    with partial_beside(tmp_path / "out") as mine, partial_beside(tmp_path / "out.2") as other:
        dead, alive, unrelated = (
            path.with_name(path.name.replace(f".{os.getpid()}.", f".{pid}."))
            for path, pid in ((mine, 2**30), (mine, os.getppid()), (other, 2**30))
        )
    for path in (dead, alive, unrelated):
        path.mkdir() if atomic is atomic_folder else path.touch()
    with atomic(tmp_path / "out") as new:
        new.touch()
    assert set(tmp_path.iterdir()) == {alive, unrelated, tmp_path / "out"}


def test_refusals(tmp_path, monkeypatch):
    write_result(tmp_path / "out", "a.png")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/summary.json").write_text('{"format": 1}')
    (tmp_path / "link").symlink_to(tmp_path / "out/plots/a.png")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for check, output, message in [
        (check_folder, "../theirs", "not a result"),
        (check_folder, "../link", "is a file"),
        (check_folder, "../link/below", "not a writable folder"),
        (check_folder, "../out", "is an input"),
        (check_folder, ".", "working directory"),
        (check_file, "../out/plots/a.png", "also an input"),
        (check_file, "../out", "is a folder"),
        (check_file, "x" * 300, "too long"),
        (check_folder, "x" * 300, "too long"),
    ]:
        with pytest.raises(OutputError, match=message):
            check(output, ["../link"])


@pytest.mark.parametrize("name", ["../x", "/etc/x", "a/../../x", "..\\x", "C:x", "a\0b"])
def test_a_name_cannot_lead_out_of_the_folder(tmp_path, name):
    assert tmp_path in _inside(tmp_path, name).resolve().parents


def test_the_store_unpickles_nothing_and_drops_the_longest_unused(tmp_path, monkeypatch):
    np.savez(tmp_path / "pickle.npz", x=np.array([{}], dtype=object))
    assert store.fetch(tmp_path / "pickle.npz") is None
    (tmp_path / "pickle.npz").unlink()
    monkeypatch.setattr(store, "MAX_FOLDER_BYTES", 20_000)
    for age, name in enumerate("ab"):
        store.keep(tmp_path / f"{name}.npz", {"x": np.ones(1000)})
        os.utime(tmp_path / f"{name}.npz", (age, age))
    assert store.fetch(tmp_path / "a.npz")["x"].sum() == 1000
    store.keep(tmp_path / "c.npz", {"x": np.ones(1000)})
    assert listing(tmp_path) == ["a.npz", "c.npz"]


def test_a_failed_write_names_the_result_folder(tmp_path):
    with (
        pytest.raises(OutputError, match=r"/out/a\.png: cannot be written \(No space"),
        atomic_folder(tmp_path / "out") as new,
        atomic_file(new / "a.png"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")
