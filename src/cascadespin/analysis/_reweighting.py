"""New weights for every event of simulated files: ``cascadespin reweight``."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from cascadespin._files import atomic_file
from cascadespin._outputs import MARK, check_file
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._execution.weights.weightings import nominal_weights
from cascadespin.errors import CascadeSpinWarning, InputError, require
from cascadespin.events import flat
from cascadespin.model import PHASE_SPACE, WeightSums, reweight

_BRANCHES = {"weight": "float64", "old_weight": "float64", "factor": "float64", "matched": "bool"}
_BRANCHES |= {"file": "int32", "entry": "int64"}


def reweight_files(
    config: Config,
    files: Sequence[str],
    output: str | os.PathLike[str],
    source: str,
    target: str,
    *,
    settings: Mapping[str, Any] | None = None,
    progress: Callable[[int], object] | None = None,
) -> WeightSums:
    """Write a row for each input event, in the order of the input.

    Parameters
    ----------
    config : Config
        Its tree, its hypotheses and how its files are read. No cut is applied.
    files : sequence of str
        Simulated events with a decay record.
    output : path
        A Parquet file if it ends with ``.parquet``, and else a ROOT file with the TTree ``Events``.
    source, target : str
        The hypothesis that was simulated, and the one wanted. Either may be ``"phase_space"``.
    settings : mapping, optional
        The generator's settings for both, such as ``energy`` if the files do not state it.
    progress : callable, optional
        Called with the size of each chunk.
    """
    old, new = (
        name if name == PHASE_SPACE else config.hypothesis(name).with_settings(settings or {})
        for name in (source, target)
    )
    alone = {"samples": {"data": {"files": list(files)}}, "spin_test": None, "spin_density": None}
    config = config.updated(alone | {"run.skip_bad_files": False})
    sample = SampleInput(config, "data", truth=True)
    check_file(output, [*config.files_read, *sample.paths], "weights")
    sums = WeightSums()
    made = {"from": source, "to": target, "files": sample.good_files}
    texts = {"cascadespin": MARK["weights"], "reweighting": json.dumps(made)}
    writer = _parquet if Path(output).suffix.lower() in {".parquet", ".pq"} else _root
    with atomic_file(output) as path, writer(path, texts) as extend:
        for number, chunk in sample.chunks():
            events = chunk.load()
            weights = nominal_weights(config, "data", events)
            result = reweight(events, old, [new])
            factors, size = result.factors[0], len(events)
            sums += WeightSums.of(weights, factors, result.matched)
            columns = weights * factors, weights, factors, result.matched, np.full(size, number)
            if size:
                extend(dict(zip(_BRANCHES, (*columns, flat(events["entry"])), strict=True)))
            if progress:
                progress(size)
        if sums.events and sums.unmatched == sums.events:
            raise InputError(
                f"{sample.good_files[0]}: no event can be reweighted from {source}. "
                f"{sample.why_no_truth()}"
            )
    for text in sums.warnings(target):
        warnings.warn(text, CascadeSpinWarning, stacklevel=2)
    return sums


@contextmanager
def _root(path: Path, texts: Mapping[str, str]) -> Iterator[Callable[[dict[str, Any]], object]]:
    with path.open("w+b") as raw, uproot.recreate(raw) as file:
        file.update(texts)
        yield file.mktree("Events", _BRANCHES).extend


@contextmanager
def _parquet(path: Path, texts: Mapping[str, str]) -> Iterator[Callable[[dict[str, Any]], object]]:
    parquet, arrow = (require(name, "A Parquet output") for name in ("pyarrow.parquet", "pyarrow"))
    schema = arrow.schema(_BRANCHES, metadata=texts)
    with parquet.ParquetWriter(path, schema) as writer:
        yield lambda columns: writer.write_table(arrow.table(columns, schema=schema))
