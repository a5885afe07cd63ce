"""A result folder appears whole or not at all, and never in place of a user's own files."""

from __future__ import annotations

import ctypes
import json
import os
import re
import shutil
import sys
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from cascadespin._files import partial_beside, writing
from cascadespin._outputs import check_parent, same_file
from cascadespin.errors import OutputError

SUMMARY = "summary.json"
PROGRAM = "cascadespin"
CHECKSUMS = ".checksums.json"


def check_folder(output: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse, before any work is done, an `output` that a result cannot safely replace."""
    folder = Path(os.path.realpath(output))
    with writing(output):
        check_parent(output, folder)
        if not folder.exists():
            return
        if not folder.is_dir():
            raise OutputError(f"{output}: is a file, but a result is a folder. Choose a new name.")
        if Path.cwd().is_relative_to(folder) or folder.is_mount():
            raise OutputError(
                f"{output}: holds the working directory or is a mount point, so it cannot be "
                f"replaced by a result. Name a folder inside it, such as {Path(output) / 'out'}."
            )
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OutputError(
                f"{output}: is write-protected, so it is left alone. Choose another folder."
            )
        ours = _our_files(folder)
        if ours is None and any(folder.iterdir()):
            raise OutputError(
                f"{output}: exists and is not a result of cascadespin, so it is left alone. "
                "Choose a new or empty folder."
            )
        for path in inputs:
            if any(same_file(path, folder / name) for name in ours or ()):
                raise OutputError(
                    f"{path}: is an input, and writing to {output} would overwrite it. "
                    "Choose another folder."
                )


def _our_files(folder: Path) -> set[str] | None:
    """The files that a run wrote into `folder`, or None if it is not a result."""
    try:
        provenance = json.loads((folder / SUMMARY).read_bytes())["provenance"]
        return set(map(str, provenance["files"])) if provenance["program"] == PROGRAM else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def unmarked_figures(folder: Path) -> set[Path]:
    """The figures that an older result lists as its own, since they carry no mark."""
    return {(folder / name).resolve() for name in _our_files(folder) or () if name[:6] == "plots/"}


@contextmanager
def atomic_folder(output: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder that replaces `output` if the block succeeds.

    Files that a user has put into an earlier result, or has edited there, are carried over to the
    new one. So are the permissions.
    """
    folder = Path(os.path.realpath(output))
    with writing(output), partial_beside(folder) as partial:
        partial.mkdir()
        _copy_permissions(folder, partial)  # first, so that the new files inherit its group
        try:
            yield partial
        except OutputError as error:  # name the folder as the user knows it
            raise OutputError(str(error).replace(str(partial), os.fspath(output))) from error
        check_folder(output, ())  # a long run leaves time for it to have changed
        _carry_over(folder, partial)
        _swap(partial, folder)


def _carry_over(old: Path, new: Path) -> None:
    ours = (_our_files(old) or set()) - _edited(old)
    replaced = []
    for path in sorted(old.rglob("*")):
        name = path.relative_to(old)
        if path.is_dir() and not path.is_symlink():
            (new / name).mkdir(exist_ok=True)
            replaced.append(name)
        elif name.as_posix() in ours:
            replaced.append(name)
        else:
            target = new / name
            while os.path.lexists(target):
                target = target.with_stem(f"{target.stem}.earlier")
            try:
                os.link(path, target, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(path, target, follow_symlinks=False)
    for name in reversed(replaced):
        _copy_permissions(old / name, new / name)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the group, the mode and the access lists of `old`, as far as we may."""
    with suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)


def seal(folder: Path) -> list[str]:
    """Note the checksum of each file written so far, and return the names of all of a result."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    sums = {name: zlib.crc32(path.read_bytes()) for name, path in files.items() if path.is_file()}
    (folder / CHECKSUMS).write_text(json.dumps(sums, sort_keys=True), encoding="utf-8")
    return sorted([*sums, CHECKSUMS, SUMMARY])


def _edited(folder: Path) -> set[str]:
    """The files of a result that have changed since it was written. An older one cannot tell."""
    try:
        sums = dict(json.loads((folder / CHECKSUMS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()
    present = {name: folder / name for name in sums if (folder / name).is_file()}
    return {name for name, path in present.items() if zlib.crc32(path.read_bytes()) != sums[name]}


def distinct_paths(names: Iterable[str]) -> dict[str, str]:
    """For each name, a relative path of plain characters that no part of it can lead out of.

    Names that would then be the same in one folder, even if only where case is ignored, spell out
    their other characters as URLs do, and get a checksum of the name if that is not enough.

    Examples
    --------
    >>> list(distinct_paths(["a b/Z'.json", "a b/Z*.json"]).values())
    ['a_b/Z%27.json', 'a_b/Z%2A.json']
    """
    given = {name: tuple(name.split("/")) for name in names}
    siblings: dict[tuple[str, ...], set[str]] = {}
    for parts in given.values():
        for depth, part in enumerate(parts):
            siblings.setdefault(parts[:depth], set()).add(part)
    spelt = {parent: _spelt_apart(parts) for parent, parts in siblings.items()}
    return {
        name: "/".join(spelt[parts[:depth]][part] for depth, part in enumerate(parts))
        for name, parts in given.items()
    }


def _spelt_apart(names: set[str]) -> dict[str, str]:
    def spelling(name: str, step: int) -> str:
        other = (lambda sign: quote(sign[0], "", errors="replace")) if step else "_"
        text = re.sub(r"[^\w+.-]", other, name).lstrip(".")
        if step < 2 and len(text.encode()) <= 200:
            return text or "_"
        stem, ending = os.path.splitext(text)  # noqa: PTH122
        return f"{stem[:48]}~{zlib.crc32(name.encode(errors='backslashreplace')):08x}{ending[:9]}"

    def key(text: str) -> str:
        return unicodedata.normalize("NFC", text).casefold()

    paths = {name: spelling(name, 0) for name in names}
    for step in (1, 2):
        counts = Counter(map(key, paths.values()))
        paths |= {name: spelling(name, step) for name in names if counts[key(paths[name])] > 1}
    return paths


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
