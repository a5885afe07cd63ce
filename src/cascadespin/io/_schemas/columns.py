"""Branches by name, whatever holds them, and their values as flat NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import InputError
from cascadespin.events import Ints, owners


class Column(NamedTuple):
    """The `values` of a branch, and their `counts` in each event, or None if it has one each."""

    values: NDArray[Any]
    counts: Ints | None

    @property
    def events(self) -> int:
        """The number of events."""
        return len(self.values if self.counts is None else self.counts)


def plain(name: str) -> str:
    """The one spelling of ``Jet/Jet.PT``, ``Jet.PT`` and ``Jet_PT``."""
    return name.rpartition("/")[2].replace(".", "_")


class Branches:
    """The `names` of a table's branches, each of which can be asked for in any spelling."""

    def __init__(self, names: Iterable[str]) -> None:
        self._stored = {plain(name): name for name in names}

    def __contains__(self, name: str) -> bool:
        return plain(name) in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def stored(self, name: str) -> str:
        """The table's own spelling."""
        return self._stored[plain(name)]

    def first(self, *names: str) -> str | None:
        """The first of `names` that is present."""
        return next((name for name in names if name in self), None)

    def prefixes(self, leaf: str) -> list[str]:
        """The collections that have this leaf."""
        return [name.removesuffix(f"_{leaf}") for name in self if name.endswith(f"_{leaf}")]


def leaves(array: ak.Array | Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The fields of `array` and of its collections as ``a.b``, with their keys. Reads no data."""
    found: dict[str, tuple[str, ...]] = {}
    for name in array if isinstance(array, Mapping) else array.fields:
        inner = getattr(array[name], "fields", [])
        found |= {f"{name}.{field}": (name, field) for field in inner}
        if not inner:
            found[name] = (name,)
    return found


def take_columns(
    array: ak.Array | Mapping[str, Any], names: Iterable[str], origin: str
) -> dict[str, Column]:
    """The named `leaves` of an array, in any spelling."""
    keys = {plain(name): key for name, key in leaves(array).items()}
    columns = {}
    for name in names:
        values: Any = array
        for key in keys[plain(name)]:
            values = values[key]
        columns[name] = as_column(values, name, origin)
    return columns


def as_column(values: Any, name: str, origin: str) -> Column:
    """A number or a list of numbers an event. A missing list is empty, a missing number NaN."""
    layout = ak.to_layout(ak.materialize(ak.to_layout(values)))
    if isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy:
        offsets = np.asarray(layout.offsets, np.int64)
        column = Column(layout.content.data[offsets[0] : offsets[-1]], np.diff(offsets))
    else:
        array, counts = ak.Array(ak.without_parameters(layout, highlevel=False)), None
        if array.ndim == 2:
            # ak.drop_none fails on the 32-bit offsets of Arrow's lists.
            counts = ak.to_numpy(ak.fill_none(ak.num(array), 0)).astype(np.int64)
            array = ak.flatten(array)
            missing = ak.to_numpy(ak.is_none(array))
            counts -= np.bincount(owners(counts)[missing], minlength=len(counts))
            array = array[~missing] if missing.any() else array
        elif array.ndim == 1 and ak.any(ak.is_none(array)):
            array = ak.fill_none(array, np.nan)
        numeric = array.ndim == 1 and not array.fields
        column = Column(np.asarray(ak.to_numpy(array)) if numeric else np.array([None]), counts)
    is_text = layout.purelist_parameter("__array__") in ("string", "bytestring")
    if is_text or column.values.ndim != 1 or column.values.dtype.kind not in "biuf":
        raise InputError(
            f"{origin}: the branch {name} holds neither a number nor a list of numbers an event. "
            "Name another branch."
        )
    return column
