import errno
import json
import os

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cascadespin._files import atomic_file, partial_beside
from cascadespin._outputs import check_file
from cascadespin.analysis._execution import store
from cascadespin.analysis._results import folder
from cascadespin.analysis._results.folder import atomic_folder, check_folder, distinct_paths, seal
from cascadespin.errors import OutputError


def write_result(output, plot, failure=None):
    with atomic_folder(output) as new:
        (new / "plots").mkdir()
        (new / "plots" / plot).write_text(plot)
        if failure:
            raise failure
        provenance = {"program": "cascadespin", "files": seal(new)}
        (new / "summary.json").write_text(json.dumps({"provenance": provenance}))


def listing(path):
    return sorted(
        p.relative_to(path).as_posix()
        for p in path.rglob("*")
        if p.is_file() and p.name != folder.CHECKSUMS
    )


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


@settings(derandomize=True, max_examples=200)
@given(st.sets(st.text("aA_'*%2./\\:\0é\udcff", max_size=4), max_size=12))
@example({"../x", "/etc/x", "a/../../x", "Z'", "Z*", "z'", "Z_", "Z%27", "é" * 300, "é" * 301})
def test_distinct_names_get_distinct_paths_inside_the_folder(names):
    paths = distinct_paths(names).values()
    assert len({path.casefold() for path in paths}) == len(names)
    for part in (part for path in paths for part in path.split("/")):
        assert 0 < len(part.encode()) < 255
        assert not part.startswith(".")
        assert not set(part) & set("\\:*\0")


def test_a_rerun_keeps_permissions_and_edited_files(tmp_path):
    write_result(tmp_path / "out", "a.png")
    modes = {"out": 0o2750, "out/plots": 0o700, "out/summary.json": 0o660}
    for name, mode in modes.items():
        (tmp_path / name).chmod(mode)
    (tmp_path / "out/plots/a.png").write_text("retouched")
    write_result(tmp_path / "out", "a.png")
    assert {name: (tmp_path / name).stat().st_mode & 0o7777 for name in modes} == modes
    assert (tmp_path / "out/plots/a.earlier.png").read_text() == "retouched"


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
