"""The one event layout, which every reader gives and every later step takes.

Events are an awkward array of records, in GeV:

``leptons``, ``taus``, ``photons``, ``jets``
    Lists of Momentum4D (float64 ``px, py, pz, E``) in falling pT, with ``charge``, ``flavour``
    (11, 13 or 15 for leptons, else 0) and ``btag``. ``leptons`` holds electrons and muons.
``met``
    Momentum2D (``px, py``) with ``cov_xx, cov_xy, cov_yy``, which are NaN where none is stored.
``weight``, ``entry``, ``level``
    The event's weight, its position in its file, and its `Level` of simulation.
``truth``
    Only if asked for and stored: the decay record, a list of Momentum4D with ``pdg_id`` and
    ``mother`` (an index into the list, or -1), one row a particle. Reconstruction never reads it.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray
from vector.backends.awkward import behavior

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

COLLECTIONS = ("leptons", "taus", "photons", "jets")
COMPONENTS = ("px", "py", "pz", "E")
_LABELS = {"charge": np.int8, "flavour": np.int8, "btag": np.bool_}


class Code(IntEnum):
    """A named value of an int8 column."""

    @property
    def dtype(self) -> np.dtype[np.int8]:
        """Without it, awkward refuses to compare an array with a member."""
        return np.dtype(np.int8)


class Level(Code):
    """How far the simulation of an event went. Collision data is at detector level."""

    PARTON = 0
    HADRON = 1
    DETECTOR = 2


def momenta(px: Any, py: Any, pz: Any, energy: Any, **extra: Any) -> ak.Array:
    """Momentum4D records from components of any one shape, with `extra` fields beside them."""
    fields = dict(zip(COMPONENTS, (px, py, pz, energy), strict=True))
    return ak.zip(fields | extra, with_name="Momentum4D", behavior=behavior)


def owners(counts: ArrayLike) -> Ints:
    """For flattened lists of these lengths, the index of the list that each entry came from."""
    counts = np.asarray(counts)
    return np.repeat(np.arange(len(counts)), counts)


def flat(array: ak.Array) -> NDArray[Any]:
    """All numbers of a jagged array as one NumPy array."""
    # The two usual layouts are read directly: a chunk takes hundreds of these calls.
    layout, part = getattr(array, "layout", None), slice(None)
    if isinstance(layout, ak.contents.ListOffsetArray):
        layout, part = layout.content, slice(layout.offsets[0], layout.offsets[-1])
    if isinstance(layout, ak.contents.NumpyArray) and isinstance(layout.data, np.ndarray):
        return layout.data[part].reshape(-1)
    return np.asarray(ak.to_numpy(ak.ravel(array)))


def stacked(vectors: ak.Array) -> Floats:
    """All momenta of a jagged array as one array of px, py, pz, E: shape (4, objects)."""
    return np.array([flat(vectors[name]) for name in COMPONENTS], dtype=np.float64)


def make_objects(counts: ArrayLike, columns: Mapping[str, ArrayLike]) -> ak.Array:
    """One collection of the event layout, from flat columns.

    Parameters
    ----------
    counts : array of int, shape (events,)
        Objects in each event.
    columns : mapping of arrays, shape (objects,)
        ``px, py, pz, E`` in GeV, and any of ``charge``, ``flavour`` and ``btag`` (default 0).

    Returns
    -------
    ak.Array
        Lists in falling pT, so that nothing downstream can learn from a file's row order.
    """
    counts = np.asarray(counts, dtype=np.int64)
    p4 = [np.asarray(columns[name], dtype=np.float64) for name in COMPONENTS]
    labels: dict[str, NDArray[Any]] = {
        name: np.broadcast_to(np.asarray(columns.get(name, 0), dtype=dtype), p4[0].shape)
        for name, dtype in _LABELS.items()
    }
    order = _falling_pt(counts, p4[0], p4[1])
    objects = momenta(*(c[order] for c in p4), **{k: v[order] for k, v in labels.items()})
    return ak.unflatten(objects, counts)


def _falling_pt(counts: Ints, px: Floats, py: Floats) -> Ints:
    """The permutation that sorts each event's objects by pT."""
    if not len(px):
        return np.zeros(0, np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        pt2 = ak.unflatten(px * px + py * py, counts)
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(starts + flat(ak.argsort(pt2, ascending=False)), dtype=np.int64)


def make_events(
    collections: Mapping[str, ak.Array],
    met: Mapping[str, ArrayLike],
    *,
    level: Level | ArrayLike,
    weight: ArrayLike = 1.0,
    entry: ArrayLike | None = None,
    truth: ak.Array | None = None,
) -> ak.Array:
    """Events in the layout of this module.

    Parameters
    ----------
    collections : mapping
        Results of `make_objects`, by the names in `COLLECTIONS`. Those left out are empty.
    met : mapping of arrays, shape (events,)
        ``px, py`` in GeV, and optionally ``cov_xx, cov_xy, cov_yy`` in GeV^2.
    level, weight, entry : scalars or arrays, shape (events,)
        By default, entries count from 0.
    truth : ak.Array, optional
        The decay record.
    """
    size = len(np.asarray(met["px"]))

    def column(values: Any, dtype: type) -> NDArray[Any]:
        return np.array(np.broadcast_to(np.asarray(values, dtype=dtype), size))

    empty = make_objects(np.zeros(size, np.int64), {name: [] for name in COMPONENTS})
    fields = {name: collections.get(name, empty) for name in COLLECTIONS}
    names = ("px", "py", "cov_xx", "cov_xy", "cov_yy")
    fields["met"] = ak.zip(
        {name: column(met.get(name, np.nan), np.float64) for name in names}, with_name="Momentum2D"
    )
    fields["weight"] = column(weight, np.float64)
    fields["entry"] = column(np.arange(size) if entry is None else entry, np.int64)
    fields["level"] = column(level, np.int8)
    if truth is not None:
        fields["truth"] = truth
    return ak.zip(fields, depth_limit=1, behavior=behavior)
