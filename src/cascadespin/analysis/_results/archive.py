"""The file ``tallies.npz``: a result's sums, and what its figures and main tables show.

It is a NumPy archive without pickle. Its member ``index`` is JSON, in which an array stands as
``[member, start, shape]``. A run with systematic variations has tens of thousands of small arrays,
so these share one member for each type, and arrays of equal content are stored once.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cascadespin.analysis._measurements.base.charts import Chart
from cascadespin.analysis._measurements.base.findings import Listing, Picture
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import InputError
from cascadespin.inference import Distribution, Measurement

ARCHIVE = "tallies.npz"
_VERSION = 2
_LARGE = 2**16  # bytes from which an array is a member of its own


def _records() -> dict[str, Any]:
    """The classes that a stored figure or table may be made of, by name."""
    return {k.__name__: k for k in (*Chart.__subclasses__(), Measurement, Picture, Listing)}


class Stored(NamedTuple):
    """The content of an archive. `labels` are those of the histograms, in matplotlib's notation."""

    tallies: Mapping[str, Tally]
    pictures: Sequence[Picture]
    tables: Sequence[Listing]
    labels: Mapping[str, str]


def write(path: Path, stored: Stored) -> None:
    """Write the archive. Only members that shrink well are compressed, as that takes time."""
    packer = _Packer()
    tables = [t._replace(rows=[list(map(str, row)) for row in t.rows]) for t in stored.tables]
    index = {
        "version": _VERSION,
        "tallies": {
            name: packer.arrays(t.to_arrays("tally")) for name, t in stored.tallies.items()
        },
        "pictures": packer.encoded([p for p in stored.pictures if not callable(p.chart)]),
        "tables": packer.encoded(tables),
        "labels": stored.labels,
    }
    members = {name: np.concatenate(parts) for name, parts in packer.members.items()}
    members["index"] = np.frombuffer(json.dumps(index).encode(), np.uint8)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in members.items():
            trial = array[len(array) // 2 :][:4096].tobytes()
            shrinks = len(zlib.compress(trial, 1)) < 0.6 * len(trial)
            member = f"{name}.npy" if shrinks else zipfile.ZipInfo(f"{name}.npy")
            with archive.open(member, "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


class _Packer:
    def __init__(self) -> None:
        self.members: dict[str, list[NDArray[Any]]] = {}
        self.sizes: dict[str, int] = {}
        self.records = _records()
        self.places: dict[tuple[str, bytes], tuple[str, int]] = {}

    def place(self, array: NDArray[Any]) -> list[Any]:
        flat, kind = np.ravel(array), array.dtype.str[1:]
        key = kind, hashlib.sha1(flat.view(np.uint8).data, usedforsecurity=False).digest()
        if key not in self.places:
            member = kind if flat.nbytes < _LARGE else f"{kind}_{len(self.members)}"
            self.places[key] = member, self.sizes.get(member, 0)
            self.members.setdefault(member, []).append(flat)
            self.sizes[member] = self.places[key][1] + len(flat)
        return [*self.places[key], array.shape]

    def arrays(self, arrays: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
        return {name: self.place(np.asarray(array)) for name, array in arrays.items()}

    def encoded(self, value: Any) -> Any:
        """`value` as JSON can hold it. What is not plain becomes ``{its kind: its content}``."""
        if isinstance(value, Distribution):
            return {"Distribution": self.arrays(value.to_arrays())}
        if isinstance(value, np.ndarray):
            return {"array": self.place(value)}
        if (name := type(value).__name__) in self.records:
            fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
            return {name: {key: self.encoded(inner) for key, inner in fields.items()}}
        if isinstance(value, Mapping):
            return {"mapping": [self.encoded(pair) for pair in value.items()]}
        if isinstance(value, list | tuple | range):
            return [self.encoded(inner) for inner in value]
        return value.item() if isinstance(value, np.generic) else value


def read(path: Path) -> Stored:
    """The inverse of `write`."""

    def array(member: str, start: int, shape: list[int]) -> NDArray[Any]:
        return np.reshape(members[member][start : start + math.prod(shape)], shape)

    def arrays(places: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
        return {name: array(*place) for name, place in places.items()}

    def decoded(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(decoded, value)) if isinstance(value, list) else value
        ((kind, content),) = value.items()
        if kind == "Distribution":
            return Distribution.from_arrays(arrays(content))
        if kind == "array":
            return array(*content)
        if kind == "mapping":
            return dict(map(decoded, content))
        return _records()[kind](**{key: decoded(inner) for key, inner in content.items()})

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            members = dict(archive)
        index = json.loads(members["index"].tobytes())
        if index["version"] <= _VERSION:
            tallies = index["tallies"].items()
            return Stored(
                {name: Tally.from_arrays(arrays(places), "tally") for name, places in tallies},
                decoded(index["pictures"]),
                decoded(index["tables"]),
                dict(index["labels"]),
            )
    except _DAMAGE as error:
        raise InputError(
            f"{path}: is damaged ({error}). Copy it again, or delete it to open the rest of the "
            "result."
        ) from error
    raise InputError(f"{path}: was written by a later version. Upgrade cascadespin.")


_DAMAGE = (OSError, ValueError, EOFError, LookupError, TypeError, zipfile.BadZipFile, zlib.error)
