"""Masses and widths from a spectrum in the SUSY Les Houches Accord, alone or in an event file."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Iterator

from cascadespin.errors import InputError
from cascadespin.io._formats import format_of
from cascadespin.io._formats.lhe import LheFile, LheSource
from cascadespin.io._streams import plain_text, small_text

_ENTRY = re.compile(r"([+-]?\d{1,10}) ([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?)", re.ASCII)


def read_masses(
    path: str | os.PathLike[str], used: Collection[int] | None = None
) -> dict[int, float]:
    """The masses of ``BLOCK MASS`` in GeV, by the absolute PDG id and without their sign.

    If the PDG ids that are `used` are given, a faulty entry of any other particle is left out.
    """
    masses = _entries(os.fspath(path), "mass", used)
    if not masses:
        raise InputError(f"{path}: has no BLOCK MASS with entries. Check that it is an SLHA file.")
    return masses


def read_widths(
    path: str | os.PathLike[str], used: Collection[int] | None = None
) -> dict[int, float]:
    """The total widths of the ``DECAY`` lines in GeV. The rest is as for `read_masses`."""
    return _entries(os.fspath(path), "decay", used)


def _entries(path: str, wanted: str, used: Collection[int] | None) -> dict[int, float]:
    found: dict[int, float] = {}
    faults: dict[int | None, str] = {}
    for number, kind, words in _lines(_spectrum_text(path)):
        if kind != wanted or (kind == "decay" and words[-1].startswith("auto")):
            continue
        match = _ENTRY.fullmatch(" ".join(words))
        pdg_id = abs(int(words[0])) if re.fullmatch(r"[+-]?[0-9]{1,10}", words[0]) else None
        value = abs(float(match[2].replace("d", "e"))) if match else math.nan
        if pdg_id is None or not math.isfinite(value):
            cause = f"expected a PDG id and a number, but found {' '.join(words)[:80]!r}"
            faults.setdefault(pdg_id, f"line {number}: {cause}. Mend that line.")
        elif found.setdefault(pdg_id, value) != value:
            cause = f"a second, different value for {pdg_id}"
            faults.setdefault(pdg_id, f"line {number}: {cause}. Remove one.")
    for pdg_id, fault in faults.items():
        if used is None or pdg_id in {abs(number) for number in used}:
            raise InputError(f"{path}, {fault}")
    return {pdg_id: value for pdg_id, value in found.items() if pdg_id not in faults}


def _spectrum_text(path: str) -> str:
    if format_of(path) is not LheSource:
        # Numbers are ASCII, so the code page of an author's name in a comment does not matter.
        return plain_text(small_text(path, "a spectrum"))
    header = LheFile(path).header.lower()
    # Some generators write the spectrum into a comment, without a tag of its own.
    start = re.search(r"<slha>", header) or re.search(r"^(?=[ \t]*block\s)", header, re.MULTILINE)
    before, rest = (header[: start.end()], header[start.end() :]) if start else ("", "")
    return "\n" * before.count("\n") + re.split(r"</|-->|<init", rest, maxsplit=1)[0]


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
