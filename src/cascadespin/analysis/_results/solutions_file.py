"""The solutions of every input event as a ROOT or Parquet file: ``cascadespin reconstruct``."""

from __future__ import annotations

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from cascadespin._files import atomic_file
from cascadespin._outputs import MARK, check_file
from cascadespin.analysis._calibration.card import with_card_learnt
from cascadespin.analysis._config import plugs
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.cautions import input_finding
from cascadespin.analysis._execution.checkpoints import WrittenRows
from cascadespin.analysis._execution.samples import SampleInput, open_samples
from cascadespin.analysis._execution.stream import Stream
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._results import overview
from cascadespin.analysis._results.columns import Columns, Rows
from cascadespin.errors import InputError, require
from cascadespin.events import Level, make_events

#: The keys of the sample ``data`` that bear on single events.
_SAMPLE_KEYS = {"cuts", "weight", "collision_data", "smear", "jet_scale"}


def write_solutions(
    config: Config, files: Sequence[str], output: str | os.PathLike[str], stream: Stream
) -> dict[str, Any]:
    """Write one row for each input event, and return a summary of the counts."""
    is_parquet = Path(output).suffix.lower() in {".parquet", ".pq"}
    if is_parquet:
        require("pyarrow.parquet", "A Parquet output")
    config = with_card_learnt(config, stream)
    entry = config.to_dict().get("samples", {}).get("data", {})
    entry = {key: value for key, value in entry.items() if key in _SAMPLE_KEYS}
    # The tables that name other samples have no part in this command.
    alone = dict.fromkeys(plugs.tables()) | {"samples": {"data": entry | {"files": list(files)}}}
    config, inputs = open_samples(config.updated(alone), truth=False)
    source = inputs["data"]
    check_file(output, [*config.files_read, *source.paths], "solutions")
    while True:
        columns = Columns(config, source.carry())
        known_bad = len(source.skipped)
        written = WrittenRows(source, Path(output), resumable=not is_parquet)
        done = written.chunks, written.tally.events
        texts = {"config": config.to_toml(), "files": json.dumps(source.good_files)}
        texts["cascadespin"] = MARK["solutions"]
        try:
            with atomic_file(output) as path, closing(stream.map(columns, source, done)) as results:
                chunks = _typed_alike(results, columns, source, must_have_one=not written.chunks)
                (_write_parquet if is_parquet else _write_root)(path, texts, written, chunks)
                source.require_a_good_file()
                if len(source.skipped) > known_bad:
                    raise _BadFileWrittenError
        except (InputError, OSError):
            written.forget()  # the input must change, or the space is needed
            raise
        except _BadFileWrittenError:
            source.drop_skipped()  # rows cannot be taken out of a tree, so start again
            continue
        written.forget()
        tallies = {"data": written.tally}
        counts = overview.events(config, tallies, inputs)
        cautions = input_finding(config, tallies, inputs)
        return {**counts.summary, "warnings": [*counts.warnings, *cautions.warnings]}


class _BadFileWrittenError(Exception):
    """A file that is to be skipped failed after some of its events were written."""


def _typed_alike(
    results: Iterable[tuple[int, tuple[Tally, Rows]]],
    columns: Columns,
    source: SampleInput,
    *,
    must_have_one: bool,
) -> Iterator[tuple[Tally, Rows]]:
    """Each chunk's rows with the number of their file, in the types of the first chunk's."""
    types: dict[str, Any] = {}
    for file, (tally, rows) in results:
        for name in columns.kept.values():
            mine = (
                rows[name]
                if isinstance(rows[name], np.ndarray)
                else ak.to_numpy(ak.ravel(rows[name]))
            )
            kind, depth = types.setdefault(name, (mine.dtype, rows[name].ndim))
            same = np.array_equal(mine.astype(kind), mine, equal_nan=kind.kind == "f")
            if depth != rows[name].ndim or not same:
                raise InputError(
                    f"{source.sources[file].path}: the branch {name} is of another type than in "
                    f"the first file ({kind}). Put this file first, or reconstruct it apart."
                )
            rows[name] = ak.values_astype(rows[name], kind) if depth > 1 else mine.astype(kind)
        must_have_one = False
        yield tally, {"file": np.full(tally.events, file, np.int32)} | rows
    if must_have_one:  # so that a file without events has its branches too
        tally, rows = columns(make_events({}, {"px": [], "py": []}, level=Level.PARTON), "data")
        yield tally, {"file": np.zeros(0, np.int32)} | rows


def _write_root(
    path: Path, texts: Mapping[str, str], written: WrittenRows, chunks: Iterator[tuple[Tally, Rows]]
) -> None:
    """Write the rows that an interrupted run has left, and then those of the other `chunks`."""
    earlier = ((None, rows) for rows in written.read(written.tally.events))
    # Momenta in float64 hardly compress, and trying would take as long as the fit.
    with path.open("w+b") as raw, uproot.recreate(raw, compression=None) as file:
        file.update(texts)
        tree = None
        for tally, rows in itertools.chain(earlier, chunks):
            if tree is None:
                types = {k: v.dtype if v.ndim == 1 else v.type.content for k, v in rows.items()}
                tree = file.mktree("Events", types, initial_basket_capacity=100)
            if len(rows["file"]):
                tree.extend(rows)
            if tally is not None:
                written.add(tally, rows, raw)


def _write_parquet(
    path: Path, texts: Mapping[str, str], written: WrittenRows, chunks: Iterator[tuple[Tally, Rows]]
) -> None:
    """Write a row group for each chunk, with the same column names as the ROOT file has."""
    import pyarrow.parquet

    def table(tally: Tally, rows: Rows) -> Any:
        written.tally += tally
        if (lists := rows.pop("sol", None)) is not None:
            rows["nsol"] = ak.values_astype(ak.num(lists), np.int32)
            rows |= {f"sol_{name}": lists[name] for name in lists.fields}
        return ak.to_arrow_table(ak.Array(rows), extensionarray=False)

    first = table(*next(chunks))
    schema = first.schema.with_metadata(dict(texts))
    with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for part in itertools.chain([first], itertools.starmap(table, chunks)):
            writer.write_table(part.cast(schema))
