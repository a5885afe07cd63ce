"""The names of a table's branches, and which branch a user's spelling means."""

from __future__ import annotations

import difflib
import fnmatch
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cascadespin._columns import Column
from cascadespin.errors import InputError, suggest


class Pick(NamedTuple):
    """A `stored` branch, and the `part` of its lists that is meant.

    That is an element, their length, or the only element if the branch is a list at all.
    """

    stored: str
    part: int | Literal["length", "only"] | None = None

    def of(self, columns: Mapping[str, Column], origin: str) -> Column:
        """Its values, from the `columns` by their stored names."""
        column = columns[self.stored]
        if self.part == "only":
            return Column(column.single(self.stored, origin), None)
        if self.part == "length":
            return Column(column.lengths, None)
        return column if self.part is None else column.element(self.part, self.stored, origin)


def plain(name: str) -> str:
    """The one spelling of ``Jet/Jet.PT``, ``Jet/PT``, ``Jet.PT`` and ``Jet_PT``."""
    parts = name.split("/")
    # ROOT repeats the parent's name in that of a split branch.
    kept = [a for a, b in itertools.pairwise(parts) if not b.startswith(f"{a.rstrip('.')}.")]
    return "_".join([*kept, parts[-1]]).replace(".", "_").replace(":", "_")


def _short(name: str) -> str:
    """``Jet.PT`` for ``Jet/Jet.PT``."""
    last = name.rpartition("/")[2]
    return last if plain(last) == plain(name) else name


def _nearest(name: str, known: list[str]) -> str:
    """A hint, which of hundreds of branches lists only the nearest."""
    return suggest(name, difflib.get_close_matches(name, known, 8, 0) if known[40:] else known)


class Branches:
    """The branches of one table, each of which can be asked for in any spelling that is unique.

    Parameters
    ----------
    origin : str
        The file, for messages.
    names : iterable of str
        As they are stored, with their full paths.
    read : callable, optional
        Gives a stored branch's column for the first so many events.

    Attributes
    ----------
    aliases : dict
        Further names, such as those of weights, and the names that they stand for.
    numbers : set of str
        The aliases that mean one number an event, which Delphes stores as a list of one.
    never_fired : set of str
        Triggers that have no branch, because they were not in this file's menu.
    """

    def __init__(
        self, origin: str, names: Iterable[str], read: Callable[[str, int], Column] | None = None
    ) -> None:
        self.origin, self._read = origin, read
        self.names = {name: place for place, name in enumerate(names)}
        self.aliases: dict[str, str] = {}
        self.numbers: set[str] = set()
        self.never_fired: set[str] = set()
        full: dict[str, list[str]] = {}
        short: dict[str, list[str]] = {}
        for name in self.names:
            full.setdefault(plain(name), []).append(name)
            # A name may leave out the path, and the size that ROOT appends to a fixed array.
            bare = re.sub(r"\[\w+\]$", "", name)
            for part in {bare, bare.rpartition("/")[2], name.rpartition("/")[2]} - {name}:
                if name not in (alike := short.setdefault(plain(part), [])):
                    alike.append(name)
        self._bare = {name: key.replace("_", "") for key, names in full.items() for name in names}
        self._spellings = full | {key: names for key, names in short.items() if key not in full}

    def __contains__(self, name: str) -> bool:
        return name in self.aliases or bool(self._candidates(name) or self._element(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._spellings)

    def _candidates(self, name: str) -> list[str]:
        return [name] if name in self.names else self._spellings.get(plain(name), [])

    def _element(self, name: str) -> tuple[str, int] | None:
        match = re.fullmatch(r"(.+)\[\s*(\d{1,9})\s*\]", name)
        return (match[1], int(match[2])) if match and self._candidates(match[1]) else None

    def find(self, name: str, asked_by: str = "") -> Pick:
        """The branch that `name` means. `asked_by` is the setting to blame if there is none."""
        found = self._candidates(name)
        if len(found) > 1:
            raise InputError(
                f"{self.origin}: the name {name} fits several branches ({', '.join(found[:6])}). "
                "Give the one you mean in full."
            )
        if found:
            return Pick(found[0])
        if name in self.aliases:
            pick = self.find(self.aliases[name])
            return pick._replace(part="only") if name in self.numbers else pick
        if element := self._element(name):
            return Pick(self.find(element[0]).stored, element[1])
        # coffea hides the counters nJet and Jet_size.
        if counter := re.fullmatch(r"n([A-Z]\w*)|(\w+)_size", name):
            for other in self.names:
                if plain(other).startswith(f"{counter[1] or counter[2]}_"):
                    return Pick(other, "length")
        hint = _nearest(name, [*map(_short, self.names), *self.aliases])
        blamed = f", which {asked_by} names" if asked_by else ""
        raise InputError(f"{self.origin}: has no branch {name}{blamed}. {hint}")

    def first(self, *names: str) -> str | None:
        """The first of `names` that is present."""
        return next((name for name in names if name in self), None)

    def latest(self, *names: str) -> str | None:
        """The one of `names` that is stored last.

        Where a quantity has two spellings, that is the one which the user has added.
        """
        return max((name for name in names if name in self), key=self.place, default=None)

    def place(self, name: str) -> int:
        """The position of a branch among all."""
        return self.names[self.find(name).stored]

    def prefixes(self, leaf: str) -> list[str]:
        """The collections that have this leaf."""
        return [name.removesuffix(f"_{leaf}") for name in self if name.endswith(f"_{leaf}")]

    def column(self, name: str, events: int) -> Column:
        """A stored branch in the first events, to judge the whole table by."""
        return (
            self._read(self.find(name).stored, events) if self._read else Column(np.zeros(0), None)
        )

    def peek(self, name: str, events: int) -> NDArray[Any]:
        """The values of that `column`."""
        return self.column(name, events).values

    def spelt_like(self, pattern: str) -> str | None:
        """The last branch that fits a regular expression, whatever its case and separators."""
        fits = re.compile(pattern, re.IGNORECASE).fullmatch
        return next((name for name, bare in reversed(self._bare.items()) if fits(bare)), None)

    def matching(self, names: Iterable[str]) -> list[str]:
        """The `names`, with each pattern replaced by the branches of numbers that it matches."""
        found = []
        for name in names:
            if name in self or not re.search(r"[*?]", name):
                if name not in self.never_fired:
                    self.find(name)
                found.append(name)
                continue
            every = dict.fromkeys(map(plain, self.names)) | dict.fromkeys(self.aliases)
            matches = [other for other in every if fnmatch.fnmatchcase(plain(other), plain(name))]
            if not (matches := list(filter(self.holds_numbers, matches))):
                hint = _nearest(name.strip("*"), list(every))
                raise InputError(f"{self.origin}: no branch of numbers matches {name}. {hint}")
            found += matches
        return list(dict.fromkeys(found))

    def holds_numbers(self, name: str) -> bool:
        """Whether a branch can be read as numbers."""
        with suppress(InputError):
            self.peek(name, 1)
            return True
        return False
