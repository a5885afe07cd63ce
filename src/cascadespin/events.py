"""The one event layout, which every reader gives and every later step takes.

Events are an awkward array of records, in GeV:

``leptons``, ``taus``, ``photons``, ``jets``
    Lists of Momentum4D (float64 ``px, py, pz, E``) in falling pT, with ``charge``, ``flavour``
    (11, 13 or 15 for leptons, else 0) and ``btag``. ``leptons`` holds electrons and muons.
    ``source`` is each object's position in the `Collection` that it was read from, and
    ``collection`` says which that is.
``taus.decay_mode``, ``taus.charged``
    CMS's code, 5 (prongs - 1) + neutral pions, or -1 where it is not known; and the sum of the
    charged hadrons as a Momentum4D, or NaN.
``met``
    Momentum2D (``px, py``) with ``cov_xx, cov_xy, cov_yy``, which are NaN where none is stored.
``weight``, ``entry``, ``level``
    The event's weight, its position in its file, and its `Level` of simulation. An event that the
    user has masked has no objects, a weight of 0 and the entry -1.
``extra``
    Only if asked for: a record of further branches, as they are stored.
``truth``
    Only if asked for and stored: the decay record, a list of Momentum4D with ``pdg_id`` and
    ``mother`` (an index into the list, or -1), one row a particle. Reconstruction never reads it.
    The row that sums the hadrons of a tau's decay has their ``decay_mode`` and ``charged``,
    which are -1 and 0 in all other rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray
from vector.backends.awkward import behavior

from cascadespin.kinematics import P4, boost, mass, unboost

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

COLLECTIONS = ("leptons", "taus", "photons", "jets")
COMPONENTS = ("px", "py", "pz", "E")
#: In ``truth``, the id of a charged pion stands for all that is seen of a hadronic tau decay.
TAU_HADRONS = 211
MET_FIELDS = ("px", "py", "cov_xx", "cov_xy", "cov_yy")
LABELS = {
    "charge": np.int8,
    "flavour": np.int8,
    "btag": np.bool_,
    "source": np.int32,
    "collection": np.int8,
}
CHARGED = tuple(f"charged_{name}" for name in COMPONENTS)
#: The flat columns of a tau's ``decay_mode`` and ``charged``, each with its value if unknown.
TAU_COLUMNS = {"decay_mode": -1, **dict.fromkeys(CHARGED, np.nan)}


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


class Collection(Code):
    """The list of a file, or of the user's arrays, in which an object's ``source`` counts."""

    UNKNOWN = 0
    ELECTRONS = 1
    MUONS = 2
    LEPTONS = 3
    TAUS = 4
    PHOTONS = 5
    JETS = 6
    BJETS = 7
    PARTICLES = 8


class Beams(NamedTuple):
    """The PDG `ids` and `energies` in GeV of the beams, as a file states them.

    `transverse` is their summed px and py, which is not 0 if they cross at an angle.
    """

    ids: tuple[int, int]
    energies: tuple[float, float]
    transverse: tuple[float, float] = (0.0, 0.0)

    @property
    def sqrt_s(self) -> float:
        """The collision energy in GeV, for beams without mass that meet head on."""
        return 2 * float(np.sqrt(self.energies[0] * self.energies[1]))


def beams_of(events: ak.Array) -> Beams | None:
    """The beams of the file that the events were read from, if it states them."""
    stated = events.attrs.get("beams")
    return Beams(*map(tuple, stated)) if stated else None


def with_beams(events: ak.Array, beams: Beams | None) -> ak.Array:
    """The events with these beams, or without any, as plain lists that Parquet can store."""
    return ak.Array(events, attrs={"beams": list(map(list, beams))} if beams else {})


def momenta(px: Any, py: Any, pz: Any, energy: Any, **extra: Any) -> ak.Array:
    """Momentum4D records from components of any one shape, with `extra` fields beside them."""
    fields = dict(zip(COMPONENTS, (px, py, pz, energy), strict=True)) | extra
    if type(px) is np.ndarray and all(
        type(v) in (np.ndarray, ak.Array) and v.ndim == 1 and len(v) == len(px)
        for v in fields.values()
    ):
        return ak.Array(_record(fields, "Momentum4D"), behavior=behavior)
    return ak.zip(fields, with_name="Momentum4D", behavior=behavior)


def owners(counts: ArrayLike) -> Ints:
    """For flattened lists of these lengths, the index of the list that each entry came from."""
    counts = np.asarray(counts)
    return np.repeat(np.arange(len(counts)), counts)


def positions(counts: ArrayLike) -> Ints:
    """For flattened lists of these lengths, the position of each entry in its list."""
    counts = np.asarray(counts)
    return np.asarray(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))


def ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """For consecutive `counts` numbers from each of the `starts`: which start, and the number."""
    which = owners(counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]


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
    layout = getattr(vectors, "layout", None)
    if (
        isinstance(layout, ak.contents.ListOffsetArray)
        and layout.content.is_record
        and {*COMPONENTS} <= {*layout.fields}
    ):
        # The usual layout is read directly, since taking a field costs more than copying it.
        columns = [layout.content.contents[layout.fields.index(name)] for name in COMPONENTS]
        if all(column.is_numpy and isinstance(column.data, np.ndarray) for column in columns):
            part = slice(*layout.offsets.data[[0, -1]])
            return np.array([column.data[part] for column in columns], dtype=np.float64)
    return np.array([flat(vectors[name]) for name in COMPONENTS], dtype=np.float64)


def make_objects(counts: ArrayLike, columns: Mapping[str, ArrayLike]) -> ak.Array:
    """One collection of the event layout, from flat columns.

    Parameters
    ----------
    counts : array of int, shape (events,)
        Objects in each event.
    columns : mapping of arrays, shape (objects,)
        ``px, py, pz, E`` in GeV, and any of the `LABELS`. ``source`` is by default the position
        in these columns, and the others are 0. Taus may have the `TAU_COLUMNS`.

    Returns
    -------
    ak.Array
        Lists in falling pT, so that nothing downstream can learn from a file's row order.
    """
    counts = np.asarray(counts, dtype=np.int64)
    fields = {name: np.asarray(columns[name], dtype=np.float64) for name in COMPONENTS}
    labels = {"source": positions(counts)} if "source" not in columns else {}
    for name, dtype in LABELS.items():
        values: NDArray[Any] = np.asarray(labels.get(name, columns.get(name, 0)), dtype=dtype)
        fields[name] = np.broadcast_to(values, fields["px"].shape)
    if "position" in columns:
        fields["position"] = np.asarray(columns["position"], dtype=np.int32)
    order = falling_pt(counts, fields["px"], fields["py"])
    sorted_fields: dict[str, Any] = {
        k: v.copy() if order is None else v[order] for k, v in fields.items()
    }
    if "decay_mode" in columns:
        sorted_fields |= tau_fields(columns, np.arange(counts.sum()) if order is None else order)
    offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(counts)]))
    objects = ak.contents.ListOffsetArray(offsets, _record(sorted_fields, "Momentum4D"))
    return ak.Array(objects, behavior=behavior)


def columns_of(objects: ak.Array) -> dict[str, NDArray[Any]]:
    """All fields of a collection or of ``truth`` as flat columns: the inverse of `make_objects`."""
    columns = {name: flat(objects[name]) for name in objects.fields if name != "charged"}
    if "charged" in objects.fields:
        columns |= dict(zip(CHARGED, stacked(objects["charged"]), strict=True))
    return columns


def tau_fields(columns: Mapping[str, Any], rows: Ints) -> dict[str, Any]:
    """``decay_mode`` and ``charged`` at some `rows` of the `TAU_COLUMNS`, which may be absent."""
    mode, *charged = (
        np.asarray(columns[name])[rows] if name in columns else np.full(len(rows), unknown)
        for name, unknown in TAU_COLUMNS.items()
    )
    return {"decay_mode": mode.astype(np.int8), "charged": momenta(*np.array(charged, np.float64))}


def mode_from_mass(visible_mass: Floats) -> NDArray[np.int8]:
    """The decay mode that a tau's visible mass in GeV suggests: pion (0), rho (1) or a1 (10)."""
    return np.array([0, 1, 10], np.int8)[np.digitize(visible_mass, (0.3, 1.0))]


@np.errstate(all="ignore")
def moved_with(charged: Floats, before: Floats, after: Floats) -> Floats:
    """A tau's charged part, once the whole has changed from `before` to `after`. All are (4, n).

    It keeps its direction and its share of the energy in the rest frame of the whole. Where that
    is as light as a pion, it takes its share of the change.
    """
    old, new = P4(*before), P4(*after)
    boosted = unboost(mass(new) / mass(old) * boost(P4(*charged), old), new).parts
    shifted = charged + charged[3] / before[3] * (after - before)
    is_heavy = (np.minimum(mass(old), mass(new)) > 0.2) & (before != after).any(axis=0)
    return np.where(is_heavy, boosted, shifted)


def falling_pt(counts: Ints, px: Floats, py: Floats) -> Ints | None:
    """The permutation that sorts each event's objects by pT, or None if they are sorted."""
    event = owners(counts)
    with np.errstate(over="ignore", invalid="ignore"):
        pt2 = np.nan_to_num(px * px + py * py, nan=np.inf)
    rising = (pt2[1:] > pt2[:-1]) & (event[1:] == event[:-1])
    if not rising.any():
        return None
    unsorted = np.zeros(len(counts), np.bool_)
    unsorted[event[1:][rising]] = True
    order, rows = np.arange(len(event)), np.flatnonzero(unsorted[event])
    order[rows] = rows[np.lexsort((-pt2[rows], event[rows]))]
    return order


def _record(fields: Mapping[str, Any], name: str | None = None) -> Any:
    """The layout of equally long fields. `ak.zip` would spend longer on checking them."""
    contents = [
        values.layout if isinstance(values, ak.Array) else ak.contents.NumpyArray(values)
        for values in fields.values()
    ]
    if len({content.length for content in contents}) > 1:
        raise ValueError(f"the fields {', '.join(fields)} differ in length")
    return ak.contents.RecordArray(contents, list(fields), parameters=name and {"__record__": name})


def make_events(
    collections: Mapping[str, ak.Array],
    met: Mapping[str, ArrayLike],
    *,
    level: Level | ArrayLike,
    weight: ArrayLike = 1.0,
    entry: ArrayLike | None = None,
    truth: ak.Array | None = None,
    extra: Mapping[str, Any] | None = None,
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
    extra : mapping of arrays, shape (events,), optional
        Further branches.
    """
    size = len(np.asarray(met["px"]))

    def column(values: Any, dtype: type) -> NDArray[Any]:
        return np.array(np.broadcast_to(np.asarray(values, dtype=dtype), size))

    empty = make_objects(np.zeros(size, np.int64), {name: [] for name in COMPONENTS})
    fields = {name: collections.get(name, empty) for name in COLLECTIONS}
    if "decay_mode" not in (taus := fields["taus"]).fields:
        columns = columns_of(taus)
        unknown = np.full(len(columns["px"]), TAU_COLUMNS["decay_mode"])
        fields["taus"] = make_objects(flat(ak.num(taus)), columns | {"decay_mode": unknown})
    missing = {name: column(met.get(name, np.nan), np.float64) for name in MET_FIELDS}
    fields["met"] = ak.Array(_record(missing, "Momentum2D"))
    fields["weight"] = column(weight, np.float64)
    fields["entry"] = column(np.arange(size) if entry is None else entry, np.int64)
    fields["level"] = column(level, np.int8)
    if truth is not None:
        fields["truth"] = truth
    if extra:
        fields["extra"] = ak.Array(_record(extra))
    return ak.Array(_record(fields), behavior=behavior)


def no_events(truth: ak.Array | None = None) -> ak.Array:
    """An array of this layout and of length 0."""
    return make_events({}, {"px": [], "py": []}, level=Level.PARTON, truth=truth)
