"""The values of a branch as flat NumPy arrays, whatever held them."""

from __future__ import annotations

from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import InputError


class Column(NamedTuple):
    """The `values` of a branch, and their `counts` in each event, or None if it has one each.

    `missing` marks the values that were None, if any were. They keep their place, as NaN.
    """

    values: NDArray[Any]
    counts: NDArray[np.int64] | None
    missing: NDArray[np.bool_] | None = None

    @property
    def events(self) -> int:
        """The number of events."""
        return len(self.values if self.counts is None else self.counts)

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The number of values in each event."""
        return np.ones(self.events, np.int64) if self.counts is None else self.counts

    def element(self, index: int, name: str = "", origin: str = "") -> Column:
        """One element of each list, or NaN where the list is too short."""
        if self.counts is None:
            raise InputError(f"{origin}: {name} is not a list. Leave out [{index}].")
        rows, present = np.cumsum(self.counts) - self.counts + index, self.counts > index
        if present.all():
            return Column(self.values[rows], None)
        values = np.full(len(rows), np.nan)
        values[present] = self.values[rows[present]]
        return Column(values, None, ~present)

    def single(self, name: str, origin: str, default: float = np.nan) -> NDArray[Any]:
        """One number an event, which Delphes stores as a list of one. An empty one is `default`."""
        if self.counts is None:
            return self.values
        if (self.counts > 1).any():
            raise InputError(
                f"{origin}: {name} holds several numbers an event, where one is needed. "
                f"Name an element, as in {name}[0]."
            )
        return (
            self.values if self.counts.all() else np.where(self.counts, self.element(0)[0], default)
        )

    def array(self) -> ak.Array:
        """As an awkward array with one row an event."""
        values = ak.Array(self.values)
        return values if self.counts is None else ak.unflatten(values, self.counts)


def as_column(values: Any, name: str, origin: str) -> Column:
    """A number or a list of numbers an event. A missing list is empty."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biuf":
        return Column(values, None)
    layout = ak.to_layout(values)
    if not layout.backend.nplike.known_data:  # Dask asks which columns will be read
        layout = ak.to_layout(ak.typetracer.length_zero_if_typetracer(layout))
    layout = ak.to_layout(ak.materialize(layout))
    is_text = layout.purelist_parameter("__array__") in ("string", "bytestring")
    column = Column(np.array([None]), None)
    if isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy:
        offsets = np.asarray(layout.offsets, np.int64)
        column = Column(layout.content.data[offsets[0] : offsets[-1]], np.diff(offsets))
    elif not is_text and not layout.fields and layout.minmax_depth in ((1, 1), (2, 2)):
        array, counts = ak.Array(ak.without_parameters(layout, highlevel=False)), None
        if array.ndim == 2:
            counts = ak.to_numpy(ak.fill_none(ak.num(array), 0)).astype(np.int64)
            array = ak.flatten(array)
        numbers = ak.to_numpy(array)
        column = Column(np.asarray(numbers), counts)
        if np.ma.is_masked(numbers) and numbers.dtype.kind in "biuf":
            column = Column(numbers.astype(np.float64).filled(np.nan), counts, numbers.mask)
    if is_text or column.values.ndim != 1 or column.values.dtype.kind not in "biuf":
        raise InputError(
            f"{origin}: the branch {name} holds neither a number nor a list of numbers an event. "
            "Name another branch."
        )
    return column
