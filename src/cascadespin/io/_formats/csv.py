"""Tables as text, with one row an event, as spreadsheets and pandas save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin._columns import Column
from cascadespin.errors import InputError
from cascadespin.io._branches import Branches
from cascadespin.io._formats.table import RowSource
from cascadespin.io._options import InputOptions
from cascadespin.io._schemas import table_layout
from cascadespin.io._streams import text_head, text_lines

_SEPARATORS = "\t;|, "
_LINES_JUDGED = 200
_FEWEST_COLUMNS = 3  # of one momentum
_FILE = re.compile(r"\w[/.][A-Za-z]{2}")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?")
_WORDS = {"true": "1", "false": "0"} | dict.fromkeys(
    ("", "na", "n/a", "#n/a", "null", "none"), "nan"
)
# A number whose mark can only be a decimal one, for it does not set off three digits.
_DECIMAL = r"[-+\u2212]?(?:0?{0}\d+|\d+{0}(?:\d{{1,2}}|\d{{4,}}))(?:[eE][-+]?\d+)?"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Outline:
    """How a table is written: its `separator`, decimal `mark`, and `names`, up to line `start`."""

    separator: str
    mark: str
    names: list[str]
    start: int

    @classmethod
    def of(cls, head: bytes) -> _Outline | None:
        """From the start of a file. None unless it has a row of names above rows of numbers."""
        lines = [line.decode(errors="replace") for line in head.splitlines()[:_LINES_JUDGED]]
        for separator in _SEPARATORS if b"\0" not in head else ():
            with suppress(csv.Error):
                rows = [(n, row) for n, row in enumerate(_reader(lines, separator), 1) if any(row)]
                if found := cls._above_numbers(rows, separator):
                    return found
        return None

    @classmethod
    def _above_numbers(cls, rows: list[Row], separator: str) -> _Outline | None:
        first = next((n for n, (_, row) in enumerate(rows) if _is_data(row)), len(rows))
        # Titles have fewer cells than the names do, and a row of units has repeated ones.
        named = [(line, _names(row)) for line, row in rows[:first]]
        width = len(_names(rows[first][1])) if first < len(rows) else 0
        named.sort(key=lambda each: (len(each[1]) >= width, min(len({*each[1]}), width or 999)))
        if not named or len(names := named[-1][1]) < _FEWEST_COLUMNS:
            return None
        cells = [cell.strip() for _, row in rows[first:] for cell in row]
        words, is_list = " ".join(names).lower(), any(map(_FILE.search, cells))
        if not re.search("phi|px", words) and (
            separator == " " or "=" in words or is_list or not width
        ):
            return None  # prose, settings and lists of files also have words above numbers
        if not width and (len(rows) > 1 or separator == " "):
            return None
        votes = {
            m: sum(bool(re.fullmatch(_DECIMAL.format(f"[{m}]"), c)) for c in cells) for m in ".,"
        }
        if not any(votes.values()) and separator == ";":
            votes = {mark: sum(mark in cell for cell in cells) for mark in ".,"}
        start = max(line for line, _ in rows[:first])
        return cls(separator, "," if votes[","] > votes["."] else ".", names, start)


def _reader(lines: Any, separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _names(row: list[str]) -> list[str]:
    """The cells without a comment sign before them, and without empty ones after them."""
    names = [cell.strip() for cell in (row[1:] if row[0] == "#" and len(row) > 1 else row)]
    names[0] = names[0].lstrip("# ")
    while names and not names[-1]:
        names.pop()
    return names


def _is_data(row: list[str]) -> bool:
    numbers = sum(_NUMBER.fullmatch(cell.strip()) is not None for cell in row)
    return numbers >= max(_FEWEST_COLUMNS, sum(map(bool, row)) / 2) and not row[0].startswith("#")


class CsvSource(RowSource):
    """A table of numbers below a row of names. A branch map says what its columns are."""

    name, is_text = "CSV", True

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """Whether the text starts as such a table."""
        return _Outline.of(head) is not None

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        outline = _Outline.of(text_head(path))
        assert outline is not None
        self._outline = outline
        self.branches = Branches(path, filter(None, outline.names), self._first)
        with closing(self._rows()) as rows:
            self.entries = None if next(rows, None) else 0
        self._adopt(table_layout(path, self.branches, options))
        self.format = f"CSV ({self.schema})"

    def _rows(self) -> Generator[Row]:
        """Each event's line number and cells."""
        names, label = self._outline.names, None
        with closing(text_lines(self.path)) as lines:
            reader = _reader(islice(lines, self._outline.start, None), self._outline.separator)
            try:
                for row in reader:
                    line = self._outline.start + reader.line_num
                    if not "".join(row).strip() or row[0].startswith("#"):
                        continue
                    # A row of totals has a word, or nothing, where the others have a number.
                    is_number = row[0].isdigit() or bool(_NUMBER.fullmatch(row[0].strip()))
                    label = not is_number if label is None else label
                    if not is_number and _names([row[0].lstrip("\ufeff"), *row[1:]]) == names:
                        continue  # files that were joined
                    if not (is_number or label or row[0].strip().lower() in {*_WORDS, "nan"}):
                        raise self._fault(
                            line, f"starts with {row[0][:40]!r}, so it is no event", "Remove it"
                        )
                    if len(row) < len(names) or "".join(row[len(names) :]).strip():
                        remedy = "Mend it; if the numbers have decimal commas, separate them with ;"
                        raise self._fault(
                            line, f"has {len(row)} cells for {len(names)} names", remedy
                        )
                    yield line, row
            except csv.Error as error:
                line = self._outline.start + reader.line_num
                raise self._fault(line, f"cannot be read ({error})", "Check the quotes") from None

    def _batches(
        self, names: list[str], size: int, stop: int | None
    ) -> Generator[dict[str, Column]]:
        if twice := [name for name in names if self._outline.names.count(name) > 1]:
            raise InputError(f"{self.path}: several columns are called {twice[0]}. Rename one.")
        places = [self._outline.names.index(name) for name in names]
        with closing(self._rows()) as every:
            rows = ((line, *map(row.__getitem__, places)) for line, row in islice(every, stop))
            while batch := list(islice(rows, size)):
                lines, *columns = zip(*batch, strict=True)
                pairs = zip(names, columns, strict=True)
                yield {
                    name: Column(self._numbers(name, cells, lines), None) for name, cells in pairs
                }

    def _numbers(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> NDArray[Any]:
        """Whole numbers if all are, since event numbers are too long for floats."""
        for kind in (np.int64, np.float64) if self._outline.mark == "." else (np.int64,):
            with suppress(ValueError, OverflowError):
                return np.array(cells, kind)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = _number(cell, self._outline.mark)
            except ValueError:
                cause = f"has {cell[:40]!r} for {name}, which is no number with the decimal "
                cause += f"mark {self._outline.mark!r}"
                raise self._fault(
                    lines[row], cause, "Save plain numbers, without units or grouped digits"
                ) from None
        return values

    def _fault(self, line: int, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.path}: line {line} {cause}. {remedy}.")


def _number(cell: str, mark: str) -> float:
    """A cell's value. The other mark may group digits, where that is beyond doubt."""
    text = cell.strip().lower().replace("\u2212", "-")
    group = "[" + ("," if mark == "." else ".") + "]"
    blank = "['\u2019 \u00a0\u202f]"
    groups, decimals = rf"(?:{group}\d{{3}})", rf"(?:[{mark}]\d+)"
    grouped = rf"{groups}+{decimals}|{groups}{{2,}}|(?:{blank}\d{{3}})+{decimals}?"
    if re.fullmatch(rf"[-+]?\d{{1,3}}(?:{grouped})", text):
        text = re.sub(f"{group}|{blank}", "", text)
    if re.search(group, text):
        raise ValueError(cell)
    return float(_WORDS.get(text, text).replace(mark, "."))
