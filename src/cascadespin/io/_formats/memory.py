"""Events from arrays that are already in memory, coffea's NanoEvents included."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial, reduce
from operator import getitem
from typing import Any

import awkward as ak
import numpy as np
import vector

from cascadespin._columns import Column, as_column
from cascadespin.errors import CascadeSpinWarning, InputError, suggest
from cascadespin.events import (
    COLLECTIONS,
    COMPONENTS,
    Bools,
    beams_of,
    falling_pt,
    flat,
    no_events,
    with_beams,
)
from cascadespin.io._branches import Branches
from cascadespin.io._formats.table import TableSource
from cascadespin.io._lazy import is_lazy, mapped
from cascadespin.io._options import KINDS, InputOptions, OptionsLike, as_options
from cascadespin.io._schemas import table_layout
from cascadespin.io._source import (
    TRIGGER,
    Piece,
    Request,
    refuse_mev,
    triggers_among,
    warn_of_unused_settings,
)

_ORIGIN = "the arrays"
_OURS = (*COLLECTIONS, "met", "weight", "entry", "level")
_KEYS = (*KINDS, "met", "weight", "entry", "level", "truth", "extra")
_POLAR = ("pt", "eta", "phi", "mass")
_FLAVOURS = {"Electron": 11, "Muon": 13}


class MemorySource(TableSource):
    """An awkward array of records, or a mapping of arrays, with one row an event."""

    def __init__(self, array: Any, options: InputOptions) -> None:
        if isinstance(array, np.ndarray) and array.dtype.names:
            array = ak.Array(array)
        if not (isinstance(array, Mapping) or (isinstance(array, ak.Array) and array.fields)):
            raise InputError(
                f"Cannot make events of this {type(array).__name__}. Give an awkward array of "
                "records or a mapping of arrays."
            )
        metadata = getattr(array, "metadata", None)
        metadata = metadata if isinstance(metadata, Mapping) else {}
        super().__init__(str(metadata.get("filename", _ORIGIN)), options)
        self.first_entry = max(int(metadata.get("entrystart") or 0), 0)
        self._masked: Bools | None = None
        if isinstance(array, ak.Array):
            if array.layout.purelist_depth > 1:
                raise InputError(
                    f"{self.path}: these are lists of objects, not events. Give them by kind, as "
                    'in {"jets": events.Jet, "met": events.MET}.'
                )
            if array.layout.is_option:
                self._masked = as_column(ak.is_none(array), "", self.path).values
            array = {name: array[name] for name in array.fields}
        self._arrays = _arrays(array)
        self.entries = max((len(a) for a in self._arrays.values() if _has_data(a)), default=0)
        self._keys = {".".join(k): k for n, a in self._arrays.items() for k in _paths((n,), a)}
        self.branches = Branches(self.path, self._keys, self._column)
        self._adopt(table_layout(self.path, self.branches, options))
        self.settings = {*self.settings, "tree"}  # whoever made the arrays has followed it

    def _column(self, name: str, stop: int | None = None, start: int = 0) -> Column:
        values: Any = reduce(getitem, self._keys[name], self._arrays)
        whole = start == 0 and (stop is None or stop >= (self.entries or 0))
        return as_column(values if whole else values[start:stop], name, self.path)

    def _pieces(self, request: Request) -> Iterator[Piece]:
        return request.pieces(self.entries, lambda: partial(self.load, request))

    def load(self, request: Request, start: int = 0, stop: int | None = None) -> ak.Array:
        """The events from `start` to `stop`."""
        stored, build = self._plan(request)
        columns = {name: self._column(name, stop, start) for name in stored}
        events = build(columns, self.first_entry + start)
        return events if self._masked is None else _blanked(events, self._masked[start:stop])

    def refuse_misspelt_keys(self, extra: list[str]) -> None:
        """Beside collections by kind, a key that nothing uses is probably a misspelt kind."""
        stored, _ = self._plan(Request(1, collections=(), extra=tuple(extra)))
        used = {self._keys[name][0] for name in stored}
        for name in self._arrays.keys() - {*_KEYS, *used}:
            # Where further branches are in use, others may well have been given to spare.
            if (
                not extra
                or self._arrays[name].fields
                or difflib.get_close_matches(name, _KEYS, 1, 0.8)
            ):
                raise InputError(f"{self.path}: unknown key {name!r}. {suggest(name, _KEYS)}")

    def warn_of_misspelt_fields(self, extra: list[str]) -> None:
        """Records may have any other fields, but not ``muon`` or ``MET`` in place of our own."""
        absent = {
            key.rstrip("s"): key for key in (*KINDS, "met", "weight") if key not in self._arrays
        }
        used = {name.partition(".")[0] for name in (*extra, *self._layout.branches.names())}
        for name in self._arrays.keys() - used:
            if key := absent.get(name.lower().rstrip("s")):
                message = f"{self.path}: the field {name!r} is not used. Did you mean {key!r}?"
                warnings.warn(message, CascadeSpinWarning, stacklevel=3)


def as_events(
    array: ak.Array | Mapping[str, Any],
    options: OptionsLike = None,
    *,
    truth: bool = False,
    collections: Collection[str] | None = None,
    extra: Iterable[str] = (),
) -> ak.Array:
    """Events in the layout of `cascadespin.events`, from arrays in memory.

    The arrays are taken as they now are. Objects that are None or padding are left out, and a
    field that was replaced, such as a corrected ``pt``, is the one that counts. An event that is
    None keeps its place, without objects and with a weight of 0.

    Parameters
    ----------
    array : ak.Array or mapping of arrays, shape (events,)
        Events in that layout; coffea NanoEvents; the branches of any known file layout; or
        collections by kind, such as ``{"electrons": events.Electron, "muons": events.Muon,
        "jets": events.Jet, "met": events.MET}``. Collections given by kind are taken as selected:
        no identification is applied to them. Arrays of dask-awkward give one, lazily.
    options : InputOptions or mapping, optional
    truth : bool
        Whether to add the decay record, if there is one.
    collections : collection of str, optional
        The kinds of object that must be there, as for `Source.chunks`.
    extra : iterable of str
        Names or patterns of further branches, for the record ``extra``.

    Examples
    --------
    >>> jets = [[{"pt": 30, "eta": 0, "phi": 0}, None, {"pt": 80, "eta": 1, "phi": 0}]]
    >>> as_events({"jets": jets}).jets.source.tolist()
    [[2, 0]]
    """
    options = as_options(options)
    if is_lazy(array):
        wanted = {"truth": truth, "collections": collections, "extra": extra}
        return mapped(partial(as_events, options=options, **wanted), array)  # type: ignore[arg-type]
    extra = [*([extra] if isinstance(extra, str) else extra), *options.keep]
    ours = isinstance(array, ak.Array) and set(_OURS) <= set(array.fields)
    if isinstance(array, ak.Array) and ours and _has_data(array) and _is_untouched(array, extra):
        return array
    source = MemorySource(array, InputOptions() if ours else options)  # ours were read with them
    if triggers_among(extra, [source]):  # a chunk cannot ask the other files
        source.allow_absent(filter(TRIGGER.match, extra))
        if source.branches.never_fired and source.first_entry == 0:
            warnings.warn(source.assumptions[-1], CascadeSpinWarning, stacklevel=2)
    names = source.matching(extra)
    if isinstance(array, Mapping) and source.schema == "collections":
        source.refuse_misspelt_keys(names)
    elif source.schema == "collections":
        source.warn_of_misspelt_fields(names)
    events = source.load(Request(1, None, truth or ours, collections, tuple(names), positions=ours))
    if isinstance(array, ak.Array) and ours:
        return with_beams(events, beams_of(array))
    warn_of_unused_settings([source])
    if source.first_entry == 0 and options.units != "GeV":
        refuse_mev(events[: source.judged_events], source.path)
    # Delphes states its beams in the particle record, which is too large to read for them alone.
    return with_beams(events, source.beams if truth or source.schema != "Delphes" else None)


def _has_data(array: ak.Array) -> bool:
    """Dask first passes arrays that have only a type."""
    return bool(ak.backend(array) != "typetracer")


def _paths(above: tuple[str, ...], array: ak.Array) -> Iterator[tuple[str, ...]]:
    """The keys that lead to each field. Of records within records, only a tau's own is opened."""
    for name in _edited_last(array):
        yield from _paths((*above, name), array[name]) if name == "charged" else [(*above, name)]
    if not array.fields:
        yield above


def _edited_last(array: ak.Array) -> list[str]:
    """The fields, in such an order that of coffea's ``PT`` and ``pt`` a replaced one is the later.

    What coffea reads on demand has not been replaced. Without that sign, its own ``pt`` counts.
    """
    fields: list[str] = array.fields
    twins = [field for field in ("PT", "Eta", "Phi", "Mass") if {field, field.lower()} <= {*fields}]

    def is_virtual(field: str) -> bool:
        layout = array.layout
        while hasattr(layout, "content"):  # slicing would fail on a list that Dask has not read
            layout = (
                layout.contents[layout.field_to_index(field)]
                if layout.is_record
                else layout.content
            )
        return not isinstance(getattr(layout, "data", None), np.ndarray)

    for twin in twins:
        if is_virtual(twin):
            continue
        if is_virtual(twin.lower()):
            fields = [*(field for field in fields if field != twin), twin]
        elif not ak.array_equal(
            array[twin], array[twin.lower()], equal_nan=True, check_parameters=False
        ):
            warnings.warn(
                f"The fields {twin} and {twin.lower()} differ, and the later of them is used. "
                "Change both, or drop the other one with ak.without_field.",
                CascadeSpinWarning,
                stacklevel=6,
            )
    return fields


def _arrays(given: Mapping[str, Any]) -> dict[str, ak.Array]:
    """The values as awkward arrays. One that is None is left out."""
    arrays = {}
    for name, values in given.items():
        try:
            if values is not None:
                arrays[name] = values if isinstance(values, ak.Array) else ak.Array(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"{_ORIGIN}: {name} is not an array with one row an event.") from error
    for kind in arrays.keys() & {*KINDS, "met"}:
        objects = arrays[kind]
        if kind != "met" and "unknown" in str(objects.type) and not objects.fields:
            none = dict.fromkeys((*COMPONENTS, "pdg_id"), np.zeros(0))  # lists that are all empty
            objects = ak.unflatten(ak.zip(none), np.zeros(len(objects), np.int64))
        if kind == "leptons" and not {"pdg_id", "pdgId", "flavour"} & {*objects.fields}:
            objects = ak.transform(_with_flavour, objects)
        arrays[kind] = _with_whole_polar(objects, kind)
    return arrays


def _with_flavour(layout: Any, **_: Any) -> Any:
    """Delphes stores no flavour, but coffea's records keep their names when they are joined."""
    if not layout.is_record or layout.is_tuple:
        return None
    if (flavour := _FLAVOURS.get(layout.parameter("__record__"))) is None:
        return layout
    column = ak.contents.NumpyArray(
        layout.backend.nplike.full(layout.length, flavour, dtype=np.int64)
    )
    return layout.copy(contents=[*layout.contents, column], fields=[*layout.fields, "flavour"])


def _with_whole_polar(objects: ak.Array, kind: str) -> ak.Array:
    """Cartesian vectors to which a ``pt``, say, was added, with the other polar fields too."""
    cartesian, polar = (("px", "py"), ("pt", "phi")) if kind == "met" else (COMPONENTS, _POLAR)
    fields = objects.fields
    if not set(cartesian) <= set(fields):
        return objects
    added = set(polar) & set(fields[max(map(fields.index, cartesian)) :])
    if not added - {"mass"}:
        return objects
    objects = ak.with_name(objects, None)  # vector refuses mixed coordinates
    vectors = vector.zip({name: objects[name] * np.float64(1) for name in cartesian})
    with np.errstate(all="ignore"):
        for name in set(polar) - added:
            objects = ak.with_field(objects, getattr(vectors, name), name)
    return objects


_USUAL = no_events().type.content


def _is_untouched(events: ak.Array, extra: list[str]) -> bool:
    """Whether events in this package's layout still have its types and its order, and `extra`."""
    kept = events["extra"].fields if "extra" in events.fields else []
    if set(extra) - set(kept) or not _extends(events.type.content, _USUAL):
        return False
    for name in COLLECTIONS:
        px, py = flat(events[name]["px"]), flat(events[name]["py"])
        if falling_pt(flat(ak.num(events[name])), px, py) is not None or (px == py).any():
            return False  # padding has equal components
    return True


def _extends(found: Any, usual: Any) -> bool:
    """Whether a type is the `usual` one, but for further fields that are no polar coordinates."""
    if type(found) is not type(usual):
        return False
    if isinstance(usual, ak.types.ListType):
        return _extends(found.content, usual.content)
    if not isinstance(usual, ak.types.RecordType):
        return bool(found.primitive == usual.primitive)
    name, fields = usual.parameter("__record__"), set(found.fields or ())
    return (not name or (found.parameter("__record__") == name and not fields & {*_POLAR})) and all(
        key in fields and _extends(found.content(key), usual.content(key)) for key in usual.fields
    )


def _blanked(events: ak.Array, masked: Bools) -> ak.Array:
    """The events, with those that were None marked as `cascadespin.events` describes."""
    for key, value in (("weight", 0), ("entry", -1), (("met", "px"), 0), (("met", "py"), 0)):
        values = flat(events[key])
        events = ak.with_field(events, np.where(masked, value, values).astype(values.dtype), key)
    return events
