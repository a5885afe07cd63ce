"""Events from arrays that are already in memory, coffea's NanoEvents included."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.errors import InputError, suggest
from cascadespin.events import COLLECTIONS
from cascadespin.io._options import KINDS, OptionsLike, as_options
from cascadespin.io._schemas import table_layout
from cascadespin.io._schemas.columns import Branches, leaves, take_columns
from cascadespin.io._source import Request, refuse_mev

_ORIGIN = "the arrays"
_KEYS = (*KINDS, "met", "weight", "entry", "level", "truth")


def as_events(
    array: ak.Array | Mapping[str, Any],
    options: OptionsLike = None,
    *,
    truth: bool = False,
    collections: Collection[str] | None = None,
) -> ak.Array:
    """Events in the layout of `cascadespin.events`, from arrays in memory.

    Parameters
    ----------
    array : ak.Array or mapping of arrays, shape (events,)
        Events in that layout, which are returned as they are; coffea NanoEvents; the branches of
        any known file layout; or collections by kind, such as ``{"electrons": events.Electron,
        "muons": events.Muon, "jets": events.Jet, "met": events.MET}``. Collections given by kind
        are taken as selected: no identification is applied to them.
    options : InputOptions or mapping, optional
    truth : bool
        Whether to add the decay record, if there is one.
    collections : collection of str, optional
        The kinds of object that must be there, as for `Source.chunks`.
    """
    options = as_options(options)
    if isinstance(array, np.ndarray) and array.dtype.names:
        array = ak.Array(array)
    if not isinstance(array, ak.Array | Mapping) or (
        isinstance(array, ak.Array) and not array.fields
    ):
        raise InputError(
            f"Cannot make events of this {type(array).__name__}. Give an awkward array of records "
            "or a mapping of arrays; compute a Dask array first."
        )
    if isinstance(array, Mapping):
        array = _arrays(array)
    elif _is_ours(array):
        return array
    metadata = getattr(array, "metadata", None)
    metadata = metadata if isinstance(metadata, Mapping) else {}
    origin = str(metadata.get("filename", _ORIGIN))
    first_entry = max(int(metadata.get("entrystart") or 0), 0)
    layout = table_layout(origin, Branches(leaves(array)), options)
    request = Request(1, truth=truth, collections=collections)
    events = layout.events(take_columns(array, layout.names(request), origin), first_entry, request)
    if first_entry == 0 and options.units != "GeV":
        refuse_mev(events, origin)
    return events


def _is_ours(array: ak.Array) -> bool:
    return {*COLLECTIONS, "met", "weight", "entry", "level"} <= set(array.fields) and (
        array["jets"].layout.purelist_parameter("__record__") == "Momentum4D"
    )


def _arrays(given: Mapping[str, Any]) -> dict[str, ak.Array]:
    """The values as awkward arrays. Beside collections by kind, a misspelt one is refused."""
    arrays = {}
    for name, values in given.items():
        try:
            arrays[name] = values if isinstance(values, ak.Array) else ak.Array(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"{_ORIGIN}: {name} is not an array with one row an event.") from error
    if any(kind in arrays and arrays[kind].fields for kind in KINDS):
        for name in arrays.keys() - _KEYS:
            raise InputError(f"{_ORIGIN}: unknown key {name!r}. {suggest(name, _KEYS)}")
    return arrays
