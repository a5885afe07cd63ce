"""From what a user types (globs and lists of files) to single files."""

# Unlike pathlib's, these functions answer for any text, however long or odd.
# ruff: noqa: PTH110, PTH111, PTH113

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from os.path import exists, expanduser, isfile
from pathlib import Path

from cascadespin.errors import CascadeSpinError, InputError
from cascadespin.io._formats import format_of
from cascadespin.io._streams import PathLike, is_url, small_text, split_tree

_DATA_NAME = re.compile(r"\.(root|lhef?|hepmc\d?|parquet)(\.\w+)?(:[^:]+)?$", re.IGNORECASE)
_WORD = re.compile(r"""\"([^"]+)"|'([^']+)'|([^\s,;"']+)""")


def expand(sources: PathLike | Iterable[PathLike]) -> list[str]:
    """The single files that `sources` stand for.

    Parameters
    ----------
    sources : path or iterable of paths
        Files, URLs, globs and text files that list any of these, one a line. All but the lists
        may end in ``:tree``.

    Returns
    -------
    list of str
        In the given order, with the matches of a glob sorted. A file that is missing stays in the
        list, to be refused or skipped when it is opened.
    """
    given = [sources] if isinstance(sources, str | os.PathLike) else sources
    files = [file for source in given for file in _matches(os.fspath(source))]
    return [file for name in files for file in _listed(name) or [name]]


def _matches(source: str) -> list[str]:
    """The files that a glob matches; anything else as it is."""
    if is_url(source):
        return [source]
    source = source if exists(source) else expanduser(source)
    pattern, tree = split_tree(source)
    if exists(pattern) or not re.search(r"[*?[]", pattern):
        return [source]
    found = sorted(filter(isfile, glob.glob(pattern, recursive=True)))  # noqa: PTH207
    if not found:
        raise InputError(f"{source}: no file matches this pattern. Check the path.")
    return [f"{file}:{tree}" if tree else file for file in found]


def _listed(path: str) -> list[str]:
    """The files named by a list of files; none if `path` is anything else."""
    try:
        if not isfile(path) or format_of(path):
            return []
        text = os.fsdecode(small_text(path, "a list of files"))
    except CascadeSpinError:
        return []
    if "\0" in text:
        return []
    lines = [line.strip() for line in re.split(r"[\r\n]", text)]
    rows = [_names_in(line, path) for line in lines if re.match(r"[^#]*?[\w*]", line)]
    if not any(is_file for _, is_file in rows[:2]):
        return []
    if not rows[0][1] and re.fullmatch(r"[\w ,;\t=\[\"']+", rows[0][0][0]):
        del rows[0]  # the heading of a table
    return [file for names, _ in rows for name in names for file in _matches(_beside(name, path))]


def _names_in(line: str, listing: str) -> tuple[list[str], bool]:
    """The names on one line of a list, and whether they look like files of events.

    A line may have quotes, a comment, further columns, or several names.
    """
    bare = re.sub(r"\s+#.*", "", line).strip("\"',; \t")
    for name in (line, bare, bare.replace("\\", "/")):
        if isfile(split_tree(_beside(name, listing))[0]):
            return [name], True
    words = ["".join(groups) for groups in _WORD.findall(re.sub(r"\s+#.*", "", line))]
    names = [word for word in words if is_url(word) or _DATA_NAME.search(word)]
    if len(names) == 1 and bare.endswith(names[0]) and not re.search(r"[,;\t\"']", bare):
        names = names if is_url(names[0]) or isfile(_beside(names[0], listing)) else [bare]
    return names or [bare], bool(names)


def _beside(name: str, listing: str) -> str:
    """A listed name, relative to the list's folder unless only the working folder has it."""
    if is_url(name) or name.startswith("~"):
        return name
    beside = str(Path(listing).parent / name)

    def found(source: str) -> bool:
        file = split_tree(source)[0]
        return exists(file) or ("\0" not in file and any(glob.iglob(file)))  # noqa: PTH207

    return name if not found(beside) and found(name) else beside
