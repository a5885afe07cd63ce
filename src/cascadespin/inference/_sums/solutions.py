"""Arrays of events by solutions, flattened so that each number knows its event."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.errors import InputError
from cascadespin.events import Floats, Ints, flat, owners


class Solutions(NamedTuple):
    """Solutions in each event, and each solution's values (solutions, columns) and weight."""

    counts: Ints
    values: Floats
    weights: Floats

    @property
    def event(self) -> Ints:
        """The index of each solution's event."""
        return owners(self.counts)


def flatten(columns: Mapping[str, Any], weights: Any) -> Solutions:
    """Flatten arrays of shape (events,) or (events, solutions), repeating the former.

    A missing value (None, or masked) becomes NaN, and a missing list an event with no solution.
    """
    named = [*columns.items(), ("weights", weights)]
    parts = [(name, *_numbers(name, array)) for name, array in named]
    lengths = {len(v if n is None else n) for _, v, n in parts if v.ndim}
    lists = [n for _, _, n in parts if n is not None]
    if len(lengths) != 1 or any(not np.array_equal(n, lists[0]) for n in lists):
        raise InputError(
            f"The shapes of {', '.join(name for name, _ in named)} do not match. "
            "Give each one number an event, or one a solution."
        )
    counts = lists[0] if lists else np.ones(lengths.pop(), np.int64)
    table = np.empty((len(parts), counts.sum()))
    for row, (_, values, n) in zip(table, parts, strict=True):
        row[:] = np.repeat(values, counts) if n is None and values.ndim else values
    if not np.isfinite(table[-1]).all():
        raise InputError("Some weights are NaN, infinite or missing. Remove those events.")
    return Solutions(counts, table[:-1].T, table[-1])


def _numbers(name: str, array: Any) -> tuple[Floats, Ints | None]:
    """The numbers of an array, and the lengths of its lists if it has any."""
    if np.isscalar(array):
        return np.asarray(array, dtype=np.float64), None
    array = array if isinstance(array, ak.Array) else ak.Array(array)
    layout = array.layout
    # The usual case is read directly: awkward's own functions cost more than the sums do.
    is_plain = isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy
    if is_plain and layout.purelist_depth == 2:
        return np.asarray(flat(array), np.float64), np.diff(layout.offsets.data).astype(np.int64)
    if array.ndim > 2 or array.fields:
        raise InputError(
            f"{name} has the type {array.type}. Give one number an event, or one a solution."
        )
    counts = None
    if array.ndim == 2:
        array = ak.fill_none(array, [], axis=0)
        counts = flat(ak.num(array)).astype(np.int64)
    return flat(ak.fill_none(array, np.nan, axis=-1)).astype(np.float64, copy=False), counts
