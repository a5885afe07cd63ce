"""Functions of events on dask-awkward arrays, which are computed later, a partition at a time.

dask-awkward first calls a function with arrays that have a type but no data, to learn which
columns it touches. Each column that is read from those is marked and comes back empty. So the
function runs as it does on no events, and needs no second list of what it reads.
"""

from __future__ import annotations

import functools
import operator
import pickle
import uuid
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.errors import CascadeSpinWarning, InputError

_ADDED_AT_ONCE = 8

#: A file and its tree; two numbers; and whether those are a range of entries, or a step of so many.
Place = tuple[str, str, int, int, bool]


def is_lazy(events: Any) -> bool:
    """Whether these are a dask-awkward array, or a mapping that holds one."""
    arrays = events.values() if isinstance(events, Mapping) else [events]
    return any(type(array).__module__.startswith("dask_awkward") for array in arrays)


def mapped(function: Callable[[Any], ak.Array], events: Any) -> Any:
    """The lazy array of `function` of each partition, which gives a row for each event."""
    return _partitionwise(function, events, output_divisions=1)


def summed(function: Callable[[Any], Any], events: Any) -> Any:
    """The delayed sum of `function` of each partition."""
    from dask import delayed

    # Only a graph of arrays is cut down to the columns that it needs, so the sums pass as bytes.
    packed = _partitionwise(functools.partial(_packed, function), events)
    parts = [delayed(_unpacked)(part) for part in packed.to_delayed()]
    while len(parts) > 1:
        starts = range(0, len(parts), _ADDED_AT_ONCE)
        parts = [delayed(_added)(*parts[n : n + _ADDED_AT_ONCE]) for n in starts]
    return parts[0]


def _partitionwise(function: Callable[[Any], ak.Array], events: Any, **options: Any) -> Any:
    import dask_awkward
    from dask.blockwise import BlockIndex

    names, arrays = None, [events]
    if isinstance(events, Mapping):
        names = [name for name, array in events.items() if array is not None]
        arrays = [events[name] for name in names]
        if eager := [name for name in names if not is_lazy(events[name])]:
            raise InputError(f"{eager[0]} is in memory, beside Dask arrays. Make all of one kind.")
        if len({array.npartitions for array in arrays}) > 1:
            raise InputError(
                "The Dask arrays differ in their partitions. Take all from one source."
            )
    call = _Call(function, names, _places(events) if names is None else [])
    index, token = BlockIndex((arrays[0].npartitions,)), uuid.uuid4().hex
    return dask_awkward.map_partitions(
        call, index, *arrays, label="cascadespin", token=token, **options
    )


@dataclass(frozen=True)
class _Call:
    """A `function` of one partition, which is one array or a mapping with these `names`."""

    function: Callable[[Any], ak.Array]
    names: list[str] | None
    places: list[Place]

    def __call__(self, index: Any, *arrays: ak.Array) -> ak.Array:
        events = arrays[0] if self.names is None else dict(zip(self.names, arrays, strict=True))
        is_traced = ak.backend(arrays[0]) == "typetracer"
        if self.places:  # NanoEvents then say what they do under coffea's Runner
            known = (
                {"filename": self.places[0][0]} if is_traced else _located(self.places[index[0]])
            )
            events = ak.with_parameter(events, "metadata", {**known, **arrays[0].metadata})
        if not is_traced:
            return self.function(events)
        with warnings.catch_warnings(action="ignore", category=CascadeSpinWarning):
            empty = self.function(events)
        return ak.Array(empty.layout.to_typetracer(forget_length=True), behavior=empty.behavior)


def _places(events: Any) -> list[Place]:
    """Where each partition of NanoEvents is read from. None are given if uproot does not tell."""
    inputs = [layer.inputs for layer in events.dask.layers.values() if hasattr(layer, "io_func")]
    if len(inputs) != 1 or not events.layout.purelist_parameter("metadata"):
        return []
    places = [each for each in inputs[0] if isinstance(each, tuple) and len(each) == 5]
    return places if len(places) == events.npartitions and isinstance(places[0][0], str) else []


def _located(place: Place) -> dict[str, Any]:
    file, tree, start, stop, is_range = place
    if not is_range:
        import uproot

        with uproot.open({file: tree}) as opened:
            size, entries = -(-opened.num_entries // stop), opened.num_entries
        start, stop = min(start * size, entries), min((start + 1) * size, entries)
    return {"filename": file, "treename": tree, "entrystart": start, "entrystop": stop}


def _packed(function: Callable[[Any], Any], events: Any) -> ak.Array:
    return ak.Array(np.frombuffer(pickle.dumps(function(events)), np.uint8))


def _unpacked(packed: ak.Array) -> Any:
    return pickle.loads(ak.to_numpy(packed).tobytes())


def _added(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)
