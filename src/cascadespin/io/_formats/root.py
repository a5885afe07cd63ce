"""ROOT files: a TTree or RNTuple of any known layout, through uproot."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak

from cascadespin.errors import InputError, suggest
from cascadespin.io._options import InputOptions
from cascadespin.io._paths import split_tree
from cascadespin.io._schemas import detect_layout, refusal
from cascadespin.io._schemas.columns import Branches, Column, as_column
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._source import Piece, Request, Source
from cascadespin.io._streams import is_url, refusing

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


class _RootFile:
    """A file that is opened once in each process, and closed when nothing refers to it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._directory: Any = None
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
                file = uproot.open({self.path: None}, array_cache=None)
            else:  # as an open file, so that no character of its name is taken for syntax
                stream = stack.enter_context(Path(self.path).open("rb"))  # noqa: SIM115
                self._refuse_truncated(stream.read(20))
                file = uproot.open(stream, array_cache=None, use_threads=False)
            self._directory = stack.enter_context(file)
        return self._directory

    def _refuse_truncated(self, header: bytes) -> None:
        """Compare the size with the header's, for a cut-off file may still list its trees."""
        wide = int.from_bytes(header[4:8]) >= 1_000_000
        size, whole = (
            Path(self.path).stat().st_size,
            int.from_bytes(header[12 : 20 if wide else 16]),
        )
        if size < max(whole, 100):
            raise InputError(f"{self.path}: truncated after {size} bytes. Copy or make it again.")

    def trees(self) -> list[str]:
        """The names of all trees, without cycles: uproot takes the latest."""
        classes = self.directory.classnames(cycle=False)
        return [name for name, kind in classes.items() if kind in _TREE_CLASSES]

    def branches(self, tree: str) -> Branches:
        """The branches of a tree that hold values rather than further branches."""
        table = self.directory[tree]
        return Branches(_field_names(table) if _is_rntuple(table) else _leaf_branches(table))

    def columns(
        self, tree: str, stored: dict[str, str], start: int, stop: int
    ) -> dict[str, Column]:
        """A range of entries of the branches `stored`, under its keys."""
        with self._lock, refusing(self.path):
            table = self.directory[tree]
            read = partial(_read_field, table) if _is_rntuple(table) else _branch_reader(table)
            return {
                key: as_column(read(name, entry_start=start, entry_stop=stop), name, self.path)
                for key, name in stored.items()
            }


def _read_field(ntuple: Any, name: str, **entries: int) -> ak.Array:
    if "." in name and any(field.name == name for field in ntuple.fields):
        return ntuple.arrays(filter_name=name, **entries)[name]  # uproot would split the name
    return ntuple[name].array(**entries)


def _branch_reader(tree: Any) -> Callable[..., ak.Array]:
    branches = _leaf_branches(tree)
    return lambda name, **entries: branches[name].array(**entries)


def _leaf_branches(tree: Any) -> dict[str, Any]:
    """The branches of a TTree by name, which uproot itself would look up one at a time."""
    return {branch.name: branch for branch in tree.itervalues() if not branch.branches}


def _field_names(ntuple: Any) -> list[str]:
    """The fields of an RNTuple as ``a.b``. Its own ``keys`` takes seconds for NanoAOD."""
    paths: list[tuple[str, ...]] = []
    for number, field in enumerate(ntuple.field_records):
        above = () if field.parent_field_id == number else paths[field.parent_field_id]
        paths.append(above if field.field_name == "_0" else (*above, field.field_name))
    parents = {path[:-1] for path in paths}
    # A converted TTree has each field once more, in a list without a name of its own.
    named = (path for path in paths if path and not path[0].startswith("_collection"))
    return [".".join(path) for path in named if path not in parents]


def _is_rntuple(table: Any) -> bool:
    return "RNTuple" in table.classname


class RootSource(Source):
    """One tree of a ROOT file."""

    name, signature = "ROOT", rb"\Aroot\0"

    def __init__(self, source: str, options: InputOptions) -> None:
        super().__init__(source, options)
        path, tree = split_tree(source)
        self._file = _RootFile(path)
        with refusing(path):
            self._tree, self._branches, self._layout = self._choose(tree or options.tree)
            self.entries = int(self._file.directory[self._tree].num_entries)
        self.format, self.level = self._layout.format, self._layout.level
        self.has_truth = self._layout.has_truth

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
        tables = {name: self._file.branches(name) for name in trees}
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
        return {"tree": self._tree} | self._layout.describe()

    def _pieces(self, request: Request) -> Iterator[Piece]:
        total = request.limit(self.entries or 0)
        if not total:  # an empty file may lack branches, and is no worse for it
            return
        stored = {name: self._branches.stored(name) for name in self._layout.names(request)}
        load = partial(_load, self._file, self._tree, stored, self._layout, request)
        for start in range(0, total, request.size):
            stop = min(start + request.size, total)
            yield stop - start, partial(load, start, stop)


def _load(
    file: _RootFile,
    tree: str,
    stored: dict[str, str],
    layout: Layout,
    request: Request,
    start: int,
    stop: int,
) -> ak.Array:
    return layout.events(file.columns(tree, stored, start, stop), start, request)
