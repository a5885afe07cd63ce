"""Masses and widths from a spectrum in the SUSY Les Houches Accord, alone or in an event file."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import closing

from cascadespin._files import MAX_TEXT_BYTES
from cascadespin.errors import InputError
from cascadespin.io._formats import format_of
from cascadespin.io._formats.lhe import LheFile, LheSource
from cascadespin.io._streams import plain_text, text_blocks

_ENTRY = re.compile(r"([+-]?\d{1,10}) ([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?)", re.ASCII)


def read_masses(path: str | os.PathLike[str]) -> dict[int, float]:
    """The masses of ``BLOCK MASS`` in GeV, by the absolute PDG id and without their sign."""
    masses = _entries(os.fspath(path), "mass")
    if not masses:
        raise InputError(f"{path}: has no BLOCK MASS with entries. Check that it is an SLHA file.")
    return masses


def read_widths(path: str | os.PathLike[str]) -> dict[int, float]:
    """The total widths of the ``DECAY`` lines in GeV, by the absolute PDG id."""
    return _entries(os.fspath(path), "decay")


def _entries(path: str, wanted: str) -> dict[int, float]:
    found: dict[int, float] = {}
    for number, kind, words in _lines(_spectrum_text(path)):
        if kind != wanted or (kind == "decay" and words[-1].startswith("auto")):
            continue
        match = _ENTRY.fullmatch(" ".join(words))
        value = abs(float(match[2].replace("d", "e"))) if match else math.nan
        if match is None or not math.isfinite(value):
            raise InputError(
                f"{path}, line {number}: expected a PDG id and a number, but found "
                f"{' '.join(words)[:80]!r}. Mend that line."
            )
        pdg_id = abs(int(match[1]))
        if found.setdefault(pdg_id, value) != value:
            raise InputError(
                f"{path}, line {number}: a second, different value for {pdg_id}. Remove one."
            )
    return found


def _spectrum_text(path: str) -> str:
    if format_of(path) is not LheSource:
        # Numbers are ASCII, so the code page of an author's name in a comment does not matter.
        data = b""
        with closing(text_blocks(path)) as blocks:
            for block in blocks:
                data += block
                if len(data) > MAX_TEXT_BYTES:
                    raise InputError(
                        f"{path}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for a "
                        "spectrum. Check that it is the file you meant."
                    )
        return plain_text(data)
    before, _, rest = LheFile(path).header.lower().partition("<slha>")
    return "\n" * before.count("\n") + rest.partition("</slha>")[0]


def _lines(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """The line number, block name (or "decay") and words of each line of data, in lower case."""
    block = ""
    for number, line in enumerate(text.lower().split("\n"), start=1):
        words = line.partition("#")[0].split()
        if not words:
            continue
        if words[0] == "decay":
            block = ""
            yield number, "decay", words[1:] or words
        elif words[0] in ("block", "xsection") or words[0].startswith(("<", "]]>")):
            block = "mass" if words[:2] == ["block", "mass"] else ""
        else:
            yield number, block, words
