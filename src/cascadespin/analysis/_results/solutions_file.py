"""The solutions of every input event as a ROOT tree: ``cascadespin reconstruct``."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from cascadespin import io
from cascadespin._files import atomic_file
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.checkpoints import WrittenRows
from cascadespin.analysis._execution.processor import Processor
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._execution.stream import Stream
from cascadespin.analysis._measurements.tally import Arrays, Tally
from cascadespin.analysis._results import overview
from cascadespin.analysis._results.folder import check_file
from cascadespin.errors import CascadeSpinError, ConfigError, InputError, OutputError
from cascadespin.events import COMPONENTS, flat

_PER_EVENT = {"weight": "float64", "status": "int32", "entry": "int64"}


def write_solutions(
    config: Config, files: Sequence[str], output: str | os.PathLike[str], stream: Stream
) -> dict[str, Any]:
    """Write the tree ``Events``, one row an input event, and return a summary of the counts."""
    while True:
        config = config.updated({"samples": {"data": {"files": list(files)}}})
        processor = Processor(config)
        source = SampleInput(config, "data", truth=False)
        check_file(output, [config.origin, *source.paths])
        _refuse_events(output, config)
        skipped = stream.skipped.setdefault("data", {})
        skipped |= source.skipped
        written = WrittenRows(source, Path(output))
        done = written.chunks, written.tally.events
        try:
            with atomic_file(output) as path:
                with closing(stream.map(partial(_rows, processor), source, done)) as chunks:
                    _write(path, config, written, chunks)
                source.require_a_good_file()
                if source.skipped.keys() - skipped.keys():
                    raise _BadFileWrittenError
        except (InputError, OSError):
            written.forget()  # the input must change, or the space is needed
            raise
        except _BadFileWrittenError:
            # Rows cannot be taken out of a tree, so start again without that file.
            skipped |= source.skipped
            files = source.good_files
            continue
        written.forget()
        tally = written.tally if written.tally.events else processor.empty()
        counts = overview.events(config, {"data": tally}, stream.skipped)
        return {**counts.summary, "warnings": counts.warnings}


class _BadFileWrittenError(Exception):
    """A file that is to be skipped failed after some of its events were written."""


def _refuse_events(output: str | os.PathLike[str], config: Config) -> None:
    """Refuse to replace a file of events, as ``-o *.root`` would do to the first input."""
    try:
        source = io.open_source(output, config.input)
    except CascadeSpinError:
        return
    raise OutputError(
        f"{output}: holds events ({source.format}), so it is left alone. "
        "Choose another name for the output."
    )


def _branches(config: Config) -> dict[str, str]:
    """The type of each branch that has an entry a solution, by its name after ``sol_``."""
    topology = config.topology
    floats = ["chi2", "weight", *(f"{p}_{c}" for p in topology.particles for c in COMPONENTS)]
    indices = [f"{name}_index" for name in topology.visible]
    observables = [column for o in config.catalogue.values() for column in o.columns]
    names = [*floats, *indices, *observables]
    if twice := [name for name, count in Counter(map(_field, names)).items() if count > 1]:
        raise ConfigError(
            f"{config.origin}: two branches would be called sol_{twice[0]}. Rename one of them."
        )
    return {name: "int32" if name in indices else "float64" for name in names}


def _field(name: str) -> str:
    """`name` without the signs that give a ROOT branch its shape, type or leaves."""
    return re.sub(r"[][/:]", "_", name)


def _rows(processor: Processor, events: ak.Array, sample: str) -> tuple[Tally, Arrays]:
    """The counts of a chunk, and a flat array for each branch."""
    solved = processor.solve(events, sample)
    counts = np.zeros(len(events), np.int32)
    counts[solved.selected.rows] = flat(ak.num(solved.solutions))
    by_event = {name: flat(events[name]) for name in ("weight", "entry")}
    by_event["status"] = solved.selected.status
    rows = {name: by_event[name].astype(kind) for name, kind in _PER_EVENT.items()}

    # Plain layouts, since going through vector's behaviours costs more than the copying.
    solutions = ak.flatten(solved.solutions, highlevel=False)
    columns = {name: solutions[name] for name in ("chi2", "weight")}
    for name in processor.config.topology.particles:
        particle = solutions["p4"][name]
        columns |= {f"{name}_{component}": particle[component] for component in COMPONENTS}
    columns |= {f"{name}_index": solutions["index"][name] for name in processor.config.visible}
    by_solution = {name: column.to_backend_array() for name, column in columns.items()}
    by_solution |= {name: flat(values) for name, values in solved.values.items()}
    for name, kind in _branches(processor.config).items():
        rows[f"sol_{_field(name)}"] = np.ascontiguousarray(by_solution[name], kind)
    return solved.counted(), rows | {"nsol": counts}


def _write(
    path: Path, config: Config, written: WrittenRows, chunks: Iterable[tuple[Tally, Arrays]]
) -> None:
    """Write the rows that an interrupted run has left, and then those of the other `chunks`."""
    branches = _branches(config)
    names = [_field(name) for name in branches]
    record = ak.types.RecordType([ak.types.NumpyType(t) for t in branches.values()], names)

    def nested(rows: Arrays) -> dict[str, Any]:
        fields = [ak.contents.NumpyArray(rows[f"sol_{name}"]) for name in names]
        offsets = ak.index.Index64(np.append(0, np.cumsum(rows["nsol"])))
        lists = ak.contents.ListOffsetArray(offsets, ak.contents.RecordArray(fields, names))
        return {name: rows[name] for name in _PER_EVENT} | {"sol": ak.Array(lists)}

    # Momenta in float64 hardly compress, and trying would take as long as the fit.
    with path.open("w+b") as raw, uproot.recreate(raw, compression=None) as file:
        file["config"] = config.to_toml()
        tree = file.mktree("Events", {**_PER_EVENT, "sol": ak.types.ListType(record)})
        for rows in written.read(written.tally.events):
            tree.extend(nested(rows))
        for tally, rows in chunks:
            tree.extend(nested(rows))
            written.add(tally, rows, raw)
