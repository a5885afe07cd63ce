"""LHC Olympics text files, as PGS, Delphes's root2lhco and MadAnalysis write them."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from itertools import islice

import numpy as np

from cascadespin._columns import Column
from cascadespin.io._branches import Branches
from cascadespin.io._formats.table import RowSource
from cascadespin.io._options import BranchMap, Cut, InputOptions, MetBranches, ObjectBranches
from cascadespin.io._schemas import amended
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._streams import damaged_event, text_lines

_COLUMNS = ("row", "typ", "eta", "phi", "pt", "jmas", "ntrk", "btag", "had_em", "dum1", "dum2")
_TYPES = {"photons": 0, "electrons": 1, "muons": 2, "taus": 3, "jets": 4}
_MISSING = 6

Event = tuple[tuple[int, int], list[list[float]]]


class LhcoSource(RowSource):
    """An LHCO file, in GeV and without weights. ``source`` counts all of an event's objects."""

    name, is_text = "LHCO", True
    # MadGraph puts its Les Houches header in front, as comments.
    signature = (
        rb"\A\s*#\s*<LesHouchesEvents|\A(?:[ \t]*+(?:#[^\r\n]*+)?[\r\n]++)*+"
        rb"[ \t]*0(?:[ \t]+-?\d+){2}[ \t]*[\r\n]\s*(?:#[^\r\n]*\s*)*1[ \t]+\d[ \t]"
        rb"|\A\s*#\s+typ\s+eta\s+phi\s+pt\s+jmas"
    )

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        names = (*_COLUMNS[1:], "event", "trigger", "met", "met_phi")
        self.branches = Branches(path, names, self._first)
        tables = {
            kind: ObjectBranches(
                pt="pt",
                eta="eta",
                phi="phi",
                mass="jmas",
                charge="ntrk" if kind in ("electrons", "muons", "taus") else None,
                btag=Cut(expression="btag > 0") if kind == "jets" else None,
                cuts=(Cut(expression=f"typ == {code}"),),
            )
            for kind, code in _TYPES.items()
        }
        branches = BranchMap.model_validate({**tables, "met": MetBranches(pt="met", phi="met_phi")})
        self._adopt(amended(Layout(path, "LHCO", branches, is_data=False), self.branches, options))

    def _events(self) -> Generator[Event]:
        """Each event's number and trigger word, and its rows."""
        entry, head, rows = -1, (0, 0), list[list[float]]()
        with closing(text_lines(self.path)) as lines:
            for line in lines:
                if not (words := line.partition("#")[0].split()):
                    continue
                if words[0] == "0":
                    if entry >= 0:
                        yield head, self._whole(rows, entry)
                    entry, rows = entry + 1, []
                try:
                    if words[0] == "0" and len(words) == 3:
                        head = int(words[1]) % 2**63, int(words[2]) % 2**63
                        continue
                    rows.append([float(word) for word in words])
                    is_valid = len(words) == len(_COLUMNS) and rows[-1][0] == len(rows)
                except ValueError:
                    is_valid = False
                if not (is_valid and entry >= 0 and rows[-1][1] in (*_TYPES.values(), _MISSING)):
                    cause = f"{' '.join(words)[:100]!r} is not its next object, "
                    cause += "with 11 numbers and a type of 0 to 4, or 6"
                    raise damaged_event(self.path, max(entry, 0), cause)
        if entry >= 0:
            yield head, self._whole(rows, entry)

    def _whole(self, rows: list[list[float]], entry: int) -> list[list[float]]:
        if [row[1] for row in rows].count(_MISSING) != 1:
            cause = "it has not one missing pT (type 6), so the file may be truncated"
            raise damaged_event(self.path, entry, cause)
        return rows

    def _batches(
        self, names: list[str], size: int, stop: int | None
    ) -> Generator[dict[str, Column]]:
        with closing(self._events()) as every:
            events = islice(every, stop)
            while batch := list(islice(events, size)):
                counts = np.array([len(rows) for _, rows in batch])
                table = dict(
                    zip(_COLUMNS, np.concatenate([rows for _, rows in batch]).T, strict=True)
                )
                missing = table["typ"] == _MISSING
                numbers, triggers = np.array([head for head, _ in batch], np.int64).T
                single = {"event": numbers, "trigger": triggers}
                single |= {"met": table["pt"][missing], "met_phi": table["phi"][missing]}
                yield {
                    name: Column(single[name], None)
                    if name in single
                    else Column(table[name], counts)
                    for name in names
                }
