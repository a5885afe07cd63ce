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

from cascadespin._files import atomic_file
from cascadespin.analysis import overview
from cascadespin.analysis.config import Config
from cascadespin.analysis.folder import check_file
from cascadespin.analysis.processor import Processor
from cascadespin.analysis.samples import SampleInput
from cascadespin.analysis.store import Arrays
from cascadespin.analysis.stream import Stream
from cascadespin.analysis.tally import Tally
from cascadespin.errors import ConfigError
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
        skipped = stream.skipped.setdefault("data", {})
        skipped |= source.skipped
        try:
            with atomic_file(output) as path:
                with closing(stream.map(partial(_rows, processor), source)) as chunks:
                    tally = _write(path, config, chunks)
                source.require_a_good_file()
                if source.skipped.keys() - skipped.keys():
                    raise _BadFileWrittenError
        except _BadFileWrittenError:
            # Rows cannot be taken out of a tree, so start again without that file.
            skipped |= source.skipped
            files = source.good_files
            continue
        tally = tally if tally.events else processor.empty()
        counts = overview.events(config, {"data": tally}, stream.skipped)
        return {**counts.summary, "warnings": counts.warnings}


class _BadFileWrittenError(Exception):
    """A file that is to be skipped failed after some of its events were written."""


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


def _rows(processor: Processor, events: ak.Array, sample: str) -> tuple[Tally, Arrays, Arrays]:
    """The counts of a chunk, its columns by event, and its flat columns by solution."""
    solved = processor.solve(events, sample)
    counts = np.zeros(len(events), np.int32)
    counts[solved.selected.rows] = flat(ak.num(solved.solutions))
    by_event = {name: flat(events[name]) for name in ("weight", "entry")}
    by_event |= {"status": solved.selected.status, "nsol": counts}

    # Plain layouts, since going through vector's behaviours costs more than the copying.
    solutions = ak.flatten(solved.solutions, highlevel=False)
    columns = {name: solutions[name] for name in ("chi2", "weight")}
    for name in processor.config.topology.particles:
        particle = solutions["p4"][name]
        columns |= {f"{name}_{component}": particle[component] for component in COMPONENTS}
    columns |= {f"{name}_index": solutions["index"][name] for name in processor.config.visible}
    by_solution = {name: column.to_backend_array() for name, column in columns.items()}
    by_solution |= {name: flat(values) for name, values in solved.values.items()}
    return solved.counted(), by_event, by_solution


def _write(path: Path, config: Config, chunks: Iterable[tuple[Tally, Arrays, Arrays]]) -> Tally:
    branches = _branches(config)
    names = [_field(name) for name in branches]
    record = ak.types.RecordType([ak.types.NumpyType(t) for t in branches.values()], names)
    total = Tally()
    # Momenta in float64 hardly compress, and trying would take as long as the fit.
    with path.open("w+b") as raw, uproot.recreate(raw, compression=None) as file:
        file["config"] = config.to_toml()
        tree = file.mktree("Events", {**_PER_EVENT, "sol": ak.types.ListType(record)})
        for tally, by_event, by_solution in chunks:
            total += tally
            fields = [ak.contents.NumpyArray(by_solution[k].astype(t)) for k, t in branches.items()]
            offsets = ak.index.Index64(np.append(0, np.cumsum(by_event["nsol"])))
            lists = ak.contents.ListOffsetArray(offsets, ak.contents.RecordArray(fields, names))
            columns = {name: by_event[name].astype(kind) for name, kind in _PER_EVENT.items()}
            tree.extend({**columns, "sol": ak.Array(lists)})
    return total
