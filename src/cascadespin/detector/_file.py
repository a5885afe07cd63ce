"""The file of a learnt detector: a zip archive of NumPy arrays and a JSON header, with no code."""

from __future__ import annotations

import dataclasses
import functools
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cascadespin._outputs import MARK
from cascadespin.detector._learnt import EVENTS, Learnt, jet_terms
from cascadespin.detector._library import Library
from cascadespin.detector._particles import FEATURES
from cascadespin.detector._record import KINDS
from cascadespin.detector._response import Transfer
from cascadespin.errors import ConfigError

FORMAT = 1
SHIPPED = Path(__file__).with_name("built_in") / "delphes-cms-learnt.npz"

# Half precision keeps three digits, which is finer than any resolution that it describes.
_TYPES = {
    "feature": np.int8,
    "threshold": np.float32,
    "links": np.int32,
    "values": np.float16,
    "counts": np.int16,
    "objects": np.float16,
}
_RANGES = ("hard scale", "mass", "jets", "activity", *KINDS)


class Contents(NamedTuple):
    """A learnt response, and the fields of the `Detector` that is its Gaussian approximation."""

    response: Learnt
    tables: dict[str, Any]


def is_archive(path: Path) -> bool:
    """Whether a file starts as a learnt detector does, and a TOML file cannot."""
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False


def write(file: IO[bytes], contents: Contents, origin: Mapping[str, Any]) -> None:
    """Write all but what was borrowed. `origin` says what it was learnt from."""
    response = contents.response
    own = [name for name in KINDS if name not in response.borrowed]
    header = {
        "format": FORMAT,
        "origin": origin,
        "gaussian": contents.tables,
        "thresholds": response.thresholds,
        "ranges": response.ranges,
        "jets": response.jets.tolist(),
        "transfers": {name: table.tolist() for name, table in response.transfers.items()},
    }
    arrays: dict[str, Any] = {
        f"{name}/{field}": np.ascontiguousarray(getattr(response.libraries[name], field), dtype)
        for name in (EVENTS, *own)
        for field, dtype in _TYPES.items()
    }
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez_compressed(
        file, cascadespin=np.array(MARK["detector"].encode()), header=text, **arrays
    )


def read(path: Path) -> Contents:
    """The contents of a file, which is read once for as long as it does not change."""
    try:
        status = path.stat()
        return _read(path, status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise ConfigError(
            f"{path}: the learnt detector cannot be read ({error.strerror}). Check its path."
        ) from error


@functools.lru_cache(maxsize=4)
def _read(path: Path, *_stamp: int) -> Contents:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ConfigError(
                    f"{path}: a learnt detector of format {header['format']}, and this version "
                    f"reads format {FORMAT}. Update cascadespin, or calibrate again."
                )
            return Contents(_response(path, header, arrays), dict(header["gaussian"]))
    except ConfigError:
        raise
    except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ConfigError(
            f"{path}: not a learnt detector, or a damaged one ({error}). Copy it again, or make "
            "one with `cascadespin calibrate`."
        ) from error


def _response(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Learnt:
    libraries = {}
    for name in (EVENTS, *(kind for kind in KINDS if f"{kind}/counts" in arrays)):
        fields = {
            field: arrays[f"{name}/{field}"].astype(int if np.dtype(dtype).kind == "i" else float)
            for field, dtype in _TYPES.items()
        }
        libraries[name] = Library(**fields)
        libraries[name].check(*((5, 4) if name == EVENTS else (FEATURES, 3)))

    def bounds(table: str, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
        return {
            name: (float(header[table][name][0]), float(header[table][name][1])) for name in names
        }

    rows, terms = 1 + len(Transfer._fields), len(jet_terms(*np.ones((3, 1))))
    return completed(
        Learnt(
            path.stem if path == SHIPPED else path.name,
            libraries,
            {name: np.array(header["transfers"][name], float).reshape(rows, -1) for name in KINDS},
            bounds("thresholds", KINDS),
            np.array(header["jets"], float).reshape(4, terms),
            bounds("ranges", _RANGES),
        )
    )


def completed(response: Learnt) -> Learnt:
    """With the shipped detector's libraries for the kinds of particle that it lacks."""
    lacking = tuple(name for name in KINDS if name not in response.libraries)
    stand_ins = {name: read(SHIPPED).response.libraries[name] for name in lacking}
    libraries = {**response.libraries, **stand_ins}
    return dataclasses.replace(response, libraries=libraries, borrowed=lacking)
