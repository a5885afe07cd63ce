"""ROOT files: a TTree or RNTuple of any known layout, through uproot."""

from __future__ import annotations

import re
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from cascadespin._columns import Column, as_column
from cascadespin.errors import InputError, suggest
from cascadespin.events import Beams
from cascadespin.io._branches import Branches
from cascadespin.io._formats.table import Builder, TableSource
from cascadespin.io._options import InputOptions
from cascadespin.io._schemas import detect_layout, refusal
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._source import Piece, Request
from cascadespin.io._streams import is_url, open_binary, refuse_without_ranges, refusing, split_tree

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_VECTORS = ("TLorentzVector", "TVector3")
_NUMBERS = re.compile(r"(vector<|ROOT::VecOps::RVec<)*[a-z ]+[> ]*")
_BOOKKEEPING = (".fBits", ".fUniqueID")

#: Reads a branch's entries from ``entry_start`` to ``entry_stop``.
Reader = Callable[..., ak.Array]


class _RootFile:
    """A file that is opened once in each process, and closed when nothing refers to it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._directory: Any = None
        self._readers: dict[str, dict[str, Reader]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.path,)

    @property
    def directory(self) -> Any:
        if self._directory is None:
            import uproot

            stack = ExitStack()
            weakref.finalize(self, stack.close)
            if is_url(self.path):
                refuse_without_ranges(self.path)
                file = uproot.open({self.path: None}, array_cache=None)
            else:  # as an open file, so that no character of its name is taken for syntax
                stream = stack.enter_context(open_binary(self.path))
                self._refuse_truncated(stream.read(20))
                file = uproot.open(stream, array_cache=None, use_threads=False)
            self._directory = stack.enter_context(file)
        return self._directory

    def _refuse_truncated(self, header: bytes) -> None:
        """Compare the size with the header's, for a cut-off file may still list its trees."""
        wide = int.from_bytes(header[4:8], signed=True) >= 1_000_000
        size, whole = Path(self.path).stat().st_size, header[12 : 20 if wide else 16]
        if size < max(int.from_bytes(whole), 100):
            raise InputError(f"{self.path}: truncated after {size} bytes. Copy or make it again.")

    def trees(self) -> list[str]:
        """The names of all trees, without cycles: uproot takes the latest."""
        classes = self.directory.classnames(cycle=False)
        return [name for name, kind in classes.items() if kind in _TREE_CLASSES]

    def readers(self, tree: str) -> dict[str, Reader]:
        """The branches of a tree that hold values rather than further branches, by full path."""
        if tree not in self._readers:
            table = self.directory[tree]
            leaves = _fields if "RNTuple" in table.classname else _leaf_branches
            self._readers[tree] = dict(leaves(table))
        return self._readers[tree]

    def branches(self, origin: str, tree: str) -> Branches:
        """The names of the `readers`."""
        return Branches(origin, self.readers(tree), lambda k, n: self.columns(tree, [k], 0, n)[k])

    def columns(
        self, tree: str, names: Iterable[str], start: int, stop: int | None
    ) -> dict[str, Column]:
        """A range of entries of some branches."""
        with self._lock, refusing(self.path):
            readers = self.readers(tree)
            return {
                name: as_column(readers[name](entry_start=start, entry_stop=stop), name, self.path)
                for name in names
            }


def _read_field(ntuple: Any, name: str, **entries: int) -> ak.Array:
    if "." in name and any(field.name == name for field in ntuple.fields):
        return ntuple.arrays(filter_name=name, **entries)[name]  # uproot would split the name
    return ntuple[name].array(**entries)


def _leaf_branches(parent: Any, above: str = "") -> Iterator[tuple[str, Reader]]:
    """The branches of a TTree, which uproot itself would look up one at a time."""
    for branch in parent.branches:
        path = f"{above}{branch.name}"
        if branch.branches:
            yield from _leaf_branches(branch, f"{path}/")
        elif members := _members(branch, split=bool(above)):
            for keys in members:
                yield ".".join([path, *keys]), partial(_read_member, branch, keys)
        elif not path.endswith(_BOOKKEEPING):
            yield path, branch.array


def _members(branch: Any, *, split: bool) -> list[tuple[str, ...]]:
    """The members of a list of leaves, or of an object that ROOT has not split."""
    name = branch.member("fClassName", none_if_missing=True) or ""
    is_object = name in _VECTORS if split else bool(name) and not _NUMBERS.fullmatch(name)
    if not is_object and len(branch.member("fLeaves")) < 2:
        return []
    try:
        columns = branch.interpretation.awkward_form(branch.file).columns(list_indicator=None)
    except Exception:  # noqa: BLE001, as it is refused only if it is asked for
        return []
    return [tuple(column.split(".")) for column in columns if column and "@" not in column]


def _read_member(branch: Any, keys: tuple[str, ...], **entries: int) -> ak.Array:
    return branch.array(**entries)[keys]


def _fields(ntuple: Any) -> Iterator[tuple[str, Reader]]:
    """The fields of an RNTuple as ``a.b``. Its own ``keys`` takes seconds for NanoAOD."""
    paths: list[tuple[str, ...]] = []
    for number, field in enumerate(ntuple.field_records):
        above = () if field.parent_field_id == number else paths[field.parent_field_id]
        paths.append(above if field.field_name == "_0" else (*above, field.field_name))
    parents = {path[:-1] for path in paths}
    # A converted TTree has each field once more, in a list without a name of its own.
    named = (path for path in paths if path and not path[0].startswith("_collection"))
    names = (".".join(path) for path in named if path not in parents)
    return ((name, partial(_read_field, ntuple, name)) for name in names)


class RootSource(TableSource):
    """One tree of a ROOT file."""

    name, signature = "ROOT", rb"\Aroot[\0\x80-\xff]"  # a version may be negative

    def __init__(self, source: str, options: InputOptions) -> None:
        super().__init__(source, options)
        path, tree = split_tree(source)
        self._file = _RootFile(path)
        with refusing(path):
            self._tree, self.branches, layout = self._choose(tree or options.tree)
            self.entries = int(self._file.directory[self._tree].num_entries)
        self._adopt(layout)
        self.settings = {*self.settings, "tree"}

    def _choose(self, tree: str | None) -> tuple[str, Branches, Layout]:
        """The tree that was asked for, or else the only one of a known layout."""
        trees = self._file.trees()
        if not trees:
            raise InputError(
                f"{self.path}: holds no TTree or RNTuple. Check that it is a file of events, "
                "and that the job which wrote it finished."
            )
        if tree is not None:
            if tree.strip("/").partition(";")[0] not in trees:
                raise InputError(f"{self._file.path}: has no tree {tree!r}. {suggest(tree, trees)}")
            trees = [tree]
        tables = {name: self._file.branches(self.path, name) for name in trees}
        layouts = {
            name: layout
            for name, branches in tables.items()
            if (layout := detect_layout(self.path, branches, self.options))
        }
        if len(layouts) > 1:
            raise InputError(
                f"{self.path}: holds several trees of events ({', '.join(layouts)}). "
                f"Name one, as in {self.path}:{next(iter(layouts))}, or with input.tree."
            )
        if not layouts:
            raise refusal(self.path, {f"tree {k}": v for k, v in tables.items()}, self.options)
        ((name, layout),) = layouts.items()
        return name, tables[name], layout

    def describe(self) -> dict[str, str]:
        """The tree, and the branches behind each part of an event."""
        return {"tree": self._tree} | super().describe()

    @property
    def sum_of_weights(self) -> float | None:
        """The sum of ``genEventSumw`` in NanoAOD's tree ``Runs``, which a skim leaves as it was."""
        sums = self._sums(r"genEventSumw(_?)")
        return sums.get("", sums.get("_"))

    @property
    def point_sums(self) -> dict[str, float]:
        """The sums of ``genEventSumw_POINT``, which a scan of masses has in place of one sum."""
        return self._sums(r"genEventSumw_(.+)")

    def _beams(self) -> Beams | None:
        stored = self._stored("Beams", r"(id|energy)")  # as `generate` writes them
        if [len(values) for values in stored.values()] != [2, 2]:
            return super()._beams()
        return Beams(tuple(stored["id"].tolist()), tuple(stored["energy"].tolist()))

    def _sums(self, pattern: str) -> dict[str, float]:
        return {k: float(v.sum(dtype=np.float64)) for k, v in self._stored("Runs", pattern).items()}

    def _stored(self, tree: str, pattern: str) -> dict[str, Any]:
        """The values of a side tree's branches that match `pattern`, by the text of its group."""
        with refusing(self.path):
            stored = self._file.readers(tree) if tree in self._file.trees() else {}
        found = {name: match[1] for name in stored if (match := re.fullmatch(pattern, name))}
        columns = self._file.columns(tree, found, 0, None) if found else {}
        return {found[name]: column.values for name, column in columns.items()}

    def _pieces(self, request: Request) -> Iterator[Piece]:
        file, tree = self._file, self._tree
        return request.pieces(
            self.entries, lambda: partial(_load, file, tree, *self._plan(request))
        )


def _load(
    file: _RootFile, tree: str, stored: list[str], build: Builder, start: int, stop: int
) -> ak.Array:
    columns = file.columns(tree, stored, start, stop)
    for name, column in columns.items():
        if column.events != stop - start:
            raise InputError(
                f"{file.path}: the branch {name} has fewer entries than its tree. Write it again."
            )
    return build(columns, start)
