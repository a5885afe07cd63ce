"""The file of a learnt detector: a zip archive of NumPy arrays and a JSON header, with no code."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cascadespin._outputs import MARK
from cascadespin.detector._learnt import EVENTS, Learnt, jet_terms
from cascadespin.detector._library import Library
from cascadespin.detector._particles import FEATURES
from cascadespin.detector._record import KINDS
from cascadespin.detector._response import Transfer
from cascadespin.errors import ConfigError

FORMAT = 2  # format 1 has no uncertainties
BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("built_in").iterdir())}
#: The default, which also stands in for what another file lacks.
SHIPPED = BUILT_IN["delphes-cms-learnt"]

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


def write(path: Path, contents: Contents, origin: Mapping[str, Any]) -> None:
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
        "taus_are_jets": response.taus_are_jets,
        "transfers": {name: table.tolist() for name, table in response.transfers.items()},
    }
    arrays: dict[str, Any] = {
        f"{name}/{field}": np.ascontiguousarray(getattr(response.libraries[name], field), dtype)
        for name in (EVENTS, *own)
        for field, dtype in _TYPES.items()
    }
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with path.open("wb") as file:
        mark = np.array(MARK["detector"].encode())
        np.savez_compressed(file, cascadespin=mark, header=text, **arrays)


def read(path: Path) -> Contents:
    """The contents of a file. Only drawing needs the libraries, so they are read on demand."""
    with _opened(path) as arrays:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] not in (1, FORMAT):
            raise ConfigError(
                f"{path}: a learnt detector of format {header['format']}, and this version "
                f"reads formats 1 and {FORMAT}. Update cascadespin, or calibrate again."
            )

        def bounds(table: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
            return {name: (float(table[name][0]), float(table[name][1])) for name in names}

        rows, terms = 1 + len(Transfer._fields), len(jet_terms(*np.ones((3, 1))))
        response = Learnt(
            path.stem if path in BUILT_IN.values() else path.name,
            _Libraries(path),
            {name: np.array(header["transfers"][name], float).reshape(rows, -1) for name in KINDS},
            bounds(header["thresholds"], KINDS),
            np.array(header["jets"], float).reshape(4, terms),
            bounds(header["ranges"], _RANGES),
            tuple(name for name in KINDS if f"{name}/counts" not in arrays),
            bool(header.get("taus_are_jets", True)),
        )
        tables = dict(header["gaussian"])
    if "uncertainties" not in tables:
        tables["uncertainties"] = {} if path == SHIPPED else read(SHIPPED).tables["uncertainties"]
    return Contents(response, tables)


class _Libraries(dict[str, Library]):
    """A file's libraries, each read when first used. The shipped detector has any that it lacks."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return _Libraries, (self._path,)

    def __missing__(self, name: str) -> Library:
        with _opened(self._path) as arrays:
            if name != EVENTS and f"{name}/counts" not in arrays and self._path != SHIPPED:
                return self.setdefault(name, _Libraries(SHIPPED)[name])
            wide = {k: int if np.dtype(dtype).kind == "i" else float for k, dtype in _TYPES.items()}
            library = Library(**{k: arrays[f"{name}/{k}"].astype(wide[k]) for k in wide})
            library.check(*((5, 4) if name == EVENTS else (FEATURES, 3)))
            return self.setdefault(name, library)


@contextmanager
def _opened(path: Path) -> Iterator[Mapping[str, Any]]:
    """The arrays of a file. Whatever fails while they are used is put down to the file."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            yield arrays
    except ConfigError:
        raise
    except OSError as error:
        raise ConfigError(
            f"{path}: the learnt detector cannot be read ({error.strerror}). Check its path."
        ) from error
    except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ConfigError(
            f"{path}: not a learnt detector, or a damaged one ({error}). Copy it again, or make "
            "one with `cascadespin calibrate`."
        ) from error
