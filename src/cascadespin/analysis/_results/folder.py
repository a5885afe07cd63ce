"""A result folder appears whole or not at all, and never in place of a user's own files."""

from __future__ import annotations

import ctypes
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cascadespin._files import partial_beside, writing
from cascadespin.errors import OutputError

SUMMARY = "summary.json"
PROGRAM = "cascadespin"


def check_folder(output: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse, before any work is done, an `output` that a result cannot safely replace."""
    folder = Path(os.path.realpath(output))
    with writing(output):
        _check_parent(output, folder)
        if not folder.exists():
            return
        if not folder.is_dir():
            raise OutputError(f"{output}: is a file, but a result is a folder. Choose a new name.")
        if Path.cwd().is_relative_to(folder) or folder.is_mount():
            raise OutputError(
                f"{output}: holds the working directory or is a mount point, so it cannot be "
                f"replaced by a result. Name a folder inside it, such as {Path(output) / 'out'}."
            )
        ours = _our_files(folder)
        if ours is None and any(folder.iterdir()):
            raise OutputError(
                f"{output}: exists and is not a result of cascadespin, so it is left alone. "
                "Choose a new or empty folder."
            )
        for path in inputs:
            if any(_same(path, folder / name) for name in ours or ()):
                raise OutputError(
                    f"{path}: is an input, and writing to {output} would overwrite it. "
                    "Choose another folder."
                )


def check_file(output: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse, before any work is done, an `output` file that is an input or cannot be written."""
    with writing(output):
        is_special = Path(output).exists() and not Path(output).is_file()
    if is_special:
        raise OutputError(f"{output}: is a folder or a device. Give the name of a file to write.")
    if any(_same(path, output) for path in inputs):
        raise OutputError(f"{output}: is also an input. Choose another name for the output.")
    _check_parent(output, Path(output).absolute())


def _check_parent(output: str | os.PathLike[str], path: Path) -> None:
    parent = next((parent for parent in path.parents if os.path.lexists(parent)), path)
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise OutputError(
            f"{output}: cannot be written, since {parent} is not a writable folder. "
            "Choose another place."
        )


def _same(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    try:
        return Path(first).samefile(second)
    except (OSError, ValueError):
        return False


def _our_files(folder: Path) -> set[str] | None:
    """The files that a run wrote into `folder`, or None if it is not a result."""
    try:
        provenance = json.loads((folder / SUMMARY).read_bytes())["provenance"]
        return set(map(str, provenance["files"])) if provenance["program"] == PROGRAM else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


@contextmanager
def atomic_folder(output: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder that replaces `output` if the block succeeds.

    Files that a user has put into an earlier result are carried over to the new one.
    """
    folder = Path(os.path.realpath(output))
    with writing(output), partial_beside(folder) as partial:
        partial.mkdir()
        try:
            yield partial
        except OutputError as error:  # name the folder as the user knows it
            raise OutputError(str(error).replace(str(partial), os.fspath(output))) from error
        check_folder(output, ())  # a long run leaves time for it to have changed
        _carry_over(folder, partial)
        _swap(partial, folder)


def _carry_over(old: Path, new: Path) -> None:
    ours = _our_files(old) or set()
    for path in sorted(old.rglob("*")):
        name = path.relative_to(old)
        if path.is_dir() and not path.is_symlink():
            (new / name).mkdir(exist_ok=True)
        elif name.as_posix() not in ours:
            target = new / name
            while os.path.lexists(target):
                target = target.with_stem(f"{target.stem}.earlier")
            try:
                os.link(path, target, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(path, target, follow_symlinks=False)


def _swap(new: Path, folder: Path) -> None:
    """Put `new` at `folder`, leaving what was there at `new`."""
    if not folder.exists():
        new.rename(folder)
    elif not _exchange(new, folder):
        # Under this name, the earlier result outlives a kill between the two steps.
        earlier = new.with_suffix(".earlier")
        try:
            folder.rename(earlier)
            new.rename(folder)
        finally:
            if earlier.exists():
                earlier.rename(new if folder.exists() else folder)


def _exchange(first: Path, second: Path) -> bool:
    """Exchange two folders in one step, where the system and the file system can."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    at_cwd, exchange = -100, 2
    return bool(renameat2 and renameat2(at_cwd, bytes(first), at_cwd, bytes(second), exchange) == 0)
