"""Checks of an output file before the work starts, so that nothing of the user's is replaced."""

from __future__ import annotations

import gzip
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, Literal, get_args

from cascadespin._files import writing
from cascadespin.errors import OutputError

Kind = Literal["events", "solutions", "weights", "detector", "figure"]
PathLike = str | os.PathLike[str]

#: The text with which a writer marks its file: near either end, as the string ``cascadespin`` of
#: a ROOT file, or as that member of a zip archive.
MARK: dict[str, str] = {kind: f"written by cascadespin: {kind}" for kind in get_args(Kind)}

_REACH = 2**20
# Our Les Houches files may have another generator's header, so they are known by their numbers.
_OUR_MOMENTA = re.compile(rb"<event[^>]*>\n.*\n[ \d-]+( [+-]\d\.\d{14}e[+-]\d\d){5} ")


def check_file(output: PathLike, inputs: Iterable[PathLike] = (), kind: Kind = "events") -> None:
    """Refuse an `output` that cannot be written, or whose writing would destroy something.

    Only an empty file, or an earlier output of the same `kind` that is none of the `inputs`, may be
    replaced.
    """
    path = Path(output)
    with writing(output):
        if path.exists() and not path.is_file():
            raise OutputError(
                f"{output}: is a folder or a device. Give the name of a file to write."
            )
        if any(same_file(given, output) for given in inputs):
            raise OutputError(f"{output}: is also an input. Choose another name for the output.")
        if path.exists() and path.stat().st_size and not is_ours(path, kind):
            raise OutputError(
                f"{output}: exists and is not an earlier output of this kind from cascadespin, so "
                "it is left alone. Choose another name for the output, or delete the file."
            )
        check_parent(output, path.absolute())


def check_parent(output: PathLike, path: Path) -> None:
    """Refuse an `output`, at the absolute `path`, below something that is no writable folder."""
    parent = next((parent for parent in path.parents if os.path.lexists(parent)), path)
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise OutputError(
            f"{output}: cannot be written, since {parent} is not a writable folder. "
            "Choose another place."
        )


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether both name one file, through any link."""
    try:
        return Path(first).samefile(second)
    except (OSError, ValueError):
        return False


def is_ours(path: Path, kind: Kind) -> bool:
    """Whether this or an earlier version wrote the file, as an output of this `kind`."""
    try:
        with path.open("rb") as file:
            head = file.read(4)
            file.seek(0)
            if head == b"root":
                return _is_our_root_file(file, kind)
            text = _marked_parts(file, head)
    except Exception:  # noqa: BLE001, as what cannot be read cannot be shown to be ours
        return False
    return MARK[kind].encode() in text or (kind == "events" and bool(_OUR_MOMENTA.search(text)))


def _marked_parts(file: BinaryIO, head: bytes) -> bytes:
    if head == b"PK\x03\x04":
        with zipfile.ZipFile(file) as archive:
            name = next(n for n in archive.namelist() if n.removesuffix(".npy") == "cascadespin")
            with archive.open(name) as member:
                return member.read(_REACH).replace(b"\0", b"")  # NumPy's strings are UTF-32
    if head[:2] == b"\x1f\x8b":
        with gzip.open(file) as unpacked:
            return unpacked.read(4 * _REACH)
    start = file.read(4 * _REACH)
    file.seek(max(file.seek(0, os.SEEK_END) - _REACH, 0))
    return start + file.read()


def _is_our_root_file(raw: BinaryIO, kind: Kind) -> bool:
    import uproot

    with uproot.open(raw) as file:
        classes = file.classnames(cycle=False)
        if not set(classes.values()) <= {"TTree", "TObjString"}:  # the user has added to it
            return False
        if "cascadespin" in classes:
            return str(file["cascadespin"]) == MARK[kind]
        if kind == "events" and classes.keys() - {"Beams"} == {"Run", "Events"}:
            return set(file["Run"].keys()) == {"cross_section", "cross_section_error"}
        is_solutions = kind == "solutions" and classes.keys() == {"config", "Events"}
        return is_solutions and "[topology]" in str(file["config"]) and "status" in file["Events"]
