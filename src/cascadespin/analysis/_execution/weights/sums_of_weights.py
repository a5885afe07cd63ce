"""The sum of generator weights that a sample's events stand for, in `run` and under coffea."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import awkward as ak
import numpy as np

from cascadespin import io
from cascadespin._expressions import Expression
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.samples import SampleInput
from cascadespin.analysis._execution.weights.weightings import nominal_weights
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import InputError
from cascadespin.events import Floats, flat
from cascadespin.io._source import Source

_CONFIG, _STORED, _READ = "the config", "the files' Runs trees", "the events read"
_POINT = "GenModel_"
#: A weight whose mean is further than this factor from the generator's is not a correction of it.
_FOREIGN = 2


def sum_of_weights(
    config: Config, name: str, tally: Tally, files: SampleInput | None
) -> tuple[float, str]:
    """The generator weights, before any skim, that the processed events stand for, and whence."""
    total, origin = config.samples[name].sum_of_weights, _CONFIG
    remedy = f"set samples.{name}.sum_of_weights."
    if total is not None and files and files.skipped:
        raise InputError(
            f"samples.{name}.sum_of_weights counts the skipped file {next(iter(files.skipped))} "
            "too. Mend that file, or remove it and give the sum of the others."
        )
    if total is None:
        counts = _of_files(config, name, files) if files else tally.counts
        total, origin = counts.get("stored_generator_weights") or None, _STORED
        for path in Tally(counts=counts).counted("no_stored_sum/") if total else ():
            raise InputError(
                f"{path}: has no sum of generator weights in a Runs tree, as other files of "
                f"{name!r} have. Leave it out, or {remedy}"
            )
        if not 1 / _FOREIGN < (ratio := _foreign_ratio(tally)) < _FOREIGN and _is_weighted(tally):
            raise InputError(
                f"The weight of the sample {name!r} is no multiple of the generator's, and on "
                f"average {ratio:.3g} times it, so the generator's sum does not normalise it. Name "
                f"its branch as input.weight if the files are no skim, or {remedy}"
            )
    if total is None:
        _points(config, name, {})  # refuses a cut on a mass point
        total, origin = tally.counts["generator_weights"], _READ
    elif files:
        total *= files.share_read(tally.events)
    if not total > 0:
        raise InputError(
            f"The generator weights of the sample {name!r} sum to {total:g} in {origin}, so it "
            f"cannot be normalised. Give more events, or {remedy}"
        )
    return total, origin


def doubts(config: Config, name: str, tally: Tally, files: SampleInput | None) -> Iterator[str]:
    """Why the `sum_of_weights` of a normalised sample may not be that of its events."""
    remedy = f"set samples.{name}.sum_of_weights."
    if config.samples[name].sum_of_weights:
        if tally.counts.get("files_read", 0) < tally.counts.get("files_begun", 0) - 1e-6:
            yield "Only part of its files was processed, but its sum_of_weights is taken in full."
        return
    counts = _of_files(config, name, files) if files else tally.counts
    stored = counts.get("stored_generator_weights")
    if counts.get("nanoaod_files") and not stored:
        yield (
            "It is NanoAOD without a Runs tree, and so probably a skim. It is normalised by the "
            f"events read, which overstates the yield of a skim. If it is one, {remedy}"
        )
    if not files and "files_read" not in counts:
        yield f"Its events name no file, so their own sum is taken. If they are a skim, {remedy}"
    if counts.get("withheld") and not stored:
        yield (
            "Some events of its chunks were not given to the processor, so their generator "
            f"weights are missing from its sum, and its yield is too high. Give all, or {remedy}"
        )
    if stored and not files and stored > 1.2 * tally.counts["generator_weights"]:
        yield (
            "Its files are a skim. A file that has no event left gives coffea no chunk, so its "
            f"stored sum is not counted. If there are such files, {remedy}"
        )
    if counts.get("several_points"):
        yield f"It mixes the mass points of a scan. Choose one with a cut on its {_POINT} branch."
    if abs((ratio := _foreign_ratio(tally)) - 1) > (0.02 if _is_weighted(tally) else _FOREIGN - 1):
        yield (
            f"Its weight is no multiple of the generator's, and on average {ratio:.3g} times it. "
            f"That factor stays in its yield. If it should not, {remedy}"
        )


def chunk_counts(
    config: Config, name: str, metadata: Mapping[str, Any], events: ak.Array
) -> dict[str, float]:
    """What a chunk of coffea adds to the sum: its share of what its file stores."""
    if not (config.is_normalised(name) and {"filename", "entrystart", "entrystop"} <= {*metadata}):
        return {}
    size = metadata["entrystop"] - metadata["entrystart"]
    options = config.input.model_copy(
        update={"tree": metadata.get("treename") or config.input.tree}
    )
    file = io.open_source(metadata["filename"], options)
    share = size / (file.entries or size or 1)
    counts = {"files_read": share, "files_begun": int(metadata["entrystart"] == 0)}
    counts["withheld"] = size - int((flat(events["entry"]) >= 0).sum())
    if config.sample(name).sum_of_weights:
        return counts
    return counts | {key: share * n for key, n in _of_file(config, name, file).items()}


def weight_counts(config: Config, name: str, events: ak.Array, weights: Floats) -> dict[str, float]:
    """The sums by which `weights` are judged, unless they are a multiple of the generator's.

    Doubling the generator's weight, and each branch that equals it, must double a multiple.
    """
    if not (config.is_normalised(name) and len(events)):
        return {}
    generated = flat(events["weight"])
    doubled = ak.with_field(events, 2 * generated, "weight")
    for field in events["extra"].fields if "extra" in events.fields else ():
        branch = events["extra"][field]
        if branch.ndim == 1 and np.allclose(flat(branch), generated, atol=0, equal_nan=True):
            doubled = ak.with_field(doubled, 2 * generated, ("extra", field))
    if np.allclose(nominal_weights(config, name, doubled), 2 * weights, atol=0, equal_nan=True):
        return {}
    good = np.isfinite(weights) & np.isfinite(generated) & (generated != 0)
    return {
        "foreign/used": float(abs(weights[good]).sum()),
        "foreign/generated": float(abs(generated[good]).sum()),
        "foreign/events": int(good.sum()),
    }


def _foreign_ratio(tally: Tally) -> float:
    sums = tally.counted("foreign/")
    return float(sums["used"] / sums["generated"]) if sums.get("generated") else 1.0


def _is_weighted(tally: Tally) -> bool:
    """On events whose generator weights are all 1, any weight may be meant as a factor."""
    sums = tally.counted("foreign/")
    return sums.get("generated") != sums.get("events")


def _of_files(config: Config, name: str, files: SampleInput) -> dict[str, float]:
    parts = (Tally(counts=_of_file(config, name, file)) for file in files.open_files)
    return sum(parts, Tally()).counts


def _of_file(config: Config, name: str, file: Source) -> dict[str, float]:
    """What a file stores of the mass points that a sample takes from it."""
    counts = {"nanoaod_files": float(file.schema.startswith("NanoAOD"))}
    stored, sums = file.sum_of_weights, file.point_sums
    if (stored is not None or sums) and (points := _points(config, name, sums)) is not None:
        stored = sum(sums[point] for point in points)
    elif sums:
        stored, counts["several_points"] = stored or sum(sums.values()), len(sums) - 1
    if stored is None:
        return counts | ({f"no_stored_sum/{file.path}": 1} if file.entries != 0 else {})
    return counts | {"stored_generator_weights": stored}


def _points(config: Config, name: str, sums: Mapping[str, float]) -> list[str] | None:
    """Those of a scan's mass points that pass a sample's cuts, or None if no cut is on them."""
    if not (flags := [branch for branch in config.branches(name) if branch.startswith(_POINT)]):
        return None
    cuts = [
        cut
        for cut in config.selection_for(name).cuts.values()
        if cut.expression and any(flag in Expression(cut.expression).names for flag in flags)
    ]
    used = {branch for cut in cuts for branch in Expression(str(cut.expression)).names}
    if not sums or used != set(flags):
        cause = "but its files store no sum for each point. Set"
        cause = (
            "beside other branches or in a weight. Give it a cut of its own, or set"
            if sums
            else cause
        )
        raise InputError(
            f"The sample {name!r} picks a mass point by {flags[0]}, {cause} "
            f"samples.{name}.sum_of_weights."
        )
    one_each = {flag: np.array([flag == _POINT + point for point in sums]) for flag in flags}
    passed = np.all([cut.accepts(one_each, len(sums)) for cut in cuts], axis=0)
    return [point for point, is_taken in zip(sums, passed, strict=True) if is_taken]
