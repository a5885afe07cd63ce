"""The events of a sample, as chunks that a worker can load: from files, or generated."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin import io
from cascadespin._expressions import Expression
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.overrides import split_key
from cascadespin.analysis._config.samples import check_names
from cascadespin.analysis._execution import store
from cascadespin.analysis._execution.duplicates import Thinned, repeated_entries
from cascadespin.analysis._execution.generated import GeneratedChunk, GeneratedSource
from cascadespin.analysis._measurements.base.protocol import GROUP
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import Beams, Level
from cascadespin.io._source import Chunk as FileChunk
from cascadespin.io._source import Source, require_alike, triggers_among, warn_of_unused_settings
from cascadespin.io._streams import split_tree
from cascadespin.truth import why_unmatched

Chunk = FileChunk | Thinned | GeneratedChunk
#: The keys of a sample that files replace.
_ORIGINS = {"process", "reweight", "events", "settings"}
DEFAULT_ENERGY = 14_000.0
_PROTONS = (2212, 2212)


def with_files(config: Config, files: Mapping[str, Sequence[Any]]) -> Config:
    """The config with these files as samples.

    A name that the config has keeps its role and its other settings. If one of them is a template,
    the samples that are not named are left out, but for those reweighted from one that is. Any
    other name is a data sample.
    """
    check_names(files)
    tables = config.to_dict().get("samples", {})
    templates = {"hypothesis", "phase_space", "simulation"}
    replaces_templates = any(config.sample(name).role in templates for name in files)
    samples = {
        name: table
        for name, table in tables.items()
        if name in files or config.source_of(name) in files or not replaces_templates
    }
    for name, paths in files.items():
        samples[name] = _from_files(samples.get(name, {}), paths)
    for key in config._overridden:
        match split_key(key):
            case ["samples", name, setting, *_] if setting in tables.get(name, {}):
                if name not in samples or (name in files and setting in {*_ORIGINS, "files"}):
                    cause = "is read from the given files" if name in files else "is left out"
                    message = f"{key} has no effect, as the sample {name!r} {cause}."
                    warnings.warn(message, CascadeSpinWarning, stacklevel=2)
    return with_samples(config, samples)


def with_samples(config: Config, samples: Mapping[str, dict[str, Any]]) -> Config:
    """The config with only these entries of ``[samples]``."""
    for table in samples.values():
        if table.get("phase_space") not in samples:
            table.pop("phase_space", None)
    return config.updated({"samples": samples})


def as_given(config: Config, name: str) -> Config:
    """The config for a sample whose events are handed over as arrays, and so are not generated."""
    if not config.sample(name).generated:
        return config
    tables = config.to_dict()["samples"]
    return config.updated({"samples": tables | {name: _from_files(tables[name], ["arrays://"])}})


def _from_files(table: Mapping[str, Any], paths: Sequence[Any]) -> dict[str, Any]:
    """An entry of ``[samples]`` with files in place of its own origin."""
    return {key: value for key, value in table.items() if key not in _ORIGINS} | {
        "files": list(paths)
    }


def open_samples(
    config: Config, names: Iterable[str] | None = None, *, truth: bool | None = None
) -> tuple[Config, dict[str, SampleInput]]:
    """Open the samples that have events of their own, and settle what only their files can tell.

    The config that is returned says which samples are collision data, and at which level of
    simulation generated samples are to be.
    """
    wanted = dict.fromkeys(map(config.source_of, config.samples if names is None else names))
    inputs = {n: SampleInput(config, n, truth=config.reads_truth(n, truth)) for n in wanted}
    files = {name: source.open_files for name, source in inputs.items() if source.open_files}
    config = with_kind_of_data(config, files)
    if names is None:
        warn_of_unused_settings([file for sample in files.values() for file in sample])
        data = [name for name in files if config.samples[name].role == "data"] or files
        config = with_stated_energy(config, [file.beams for name in data for file in files[name]])
        at_detector = any(file.level == Level.DETECTOR for name in data for file in files[name])
        if at_detector and config.run.level is None and config.run.default_detectors == "learnt":
            config = config.updated({"run.level": "detector"})
        # Generated taus must not tell more of their decays than the data's do.
        asks = at_detector and "taus" in config.collections and "tau_decays" not in config.detector
        if asks and all(files[name][0].lacks_tau_decays for name in data):
            config = config.updated({"detector.tau_decays": False})
    every = [file for sample in files.values() for file in sample]
    for name, source in inputs.items():
        for file in (file for file in source.open_files if file.entries != 0):
            file.allow_absent(triggers_among(config.branches(name), every))
        source.settle(config)
    return config, inputs


def with_stated_energy(config: Config, beams: Iterable[Beams | None]) -> Config:
    """The config at the energy of these proton beams, if they agree and it sets none itself."""
    stated = {round(each.sqrt_s, 1) for each in beams if each and tuple(each.ids) == _PROTONS}
    if config.run.energy or config.tree.total_momentum or len(stated) != 1:
        return config
    (energy,) = stated
    return config if energy == DEFAULT_ENERGY else config.updated({"run.energy": energy})


def with_kind_of_data(config: Config, files: Mapping[str, Sequence[Source]]) -> Config:
    """The config with ``collision_data`` set for each of these samples that is found to be that.

    NanoAOD and generator files tell. A flat ntuple is taken for collision data if its role is
    ``data``, and it either stands beside simulated files or has no branch of the nominal weight.
    """
    if not config.weights.concern_data:
        return config
    beside_simulation = any(s.role != "data" and not s.generated for s in config.samples.values())

    def is_data(name: str, file: Source) -> bool:
        if file.is_data is not None:
            return file.is_data
        return config.sample(name).role == "data" and (
            beside_simulation or bool(_why_not_weighted(config, file))
        )

    tables = config.to_dict().get("samples", {})
    found = {
        name: tables.get(name, {}) | {"collision_data": True}
        for name, sources in files.items()
        if config.sample(name).collision_data is None and is_data(name, sources[0])
    }
    return config.updated({"samples": tables | found}) if found else config


def _why_not_weighted(config: Config, file: Source) -> str:
    """Why a file has none of the branches of the nominal weight, or "" if it has one."""
    cause = ""
    for name in Expression(config.weights.nominal or "1").names:
        try:
            file.matching([name])
        except InputError as error:
            cause = cause or str(error)
        else:
            return ""
    return cause


class SampleInput:
    """One sample of a config, opened.

    Attributes
    ----------
    sources : list
        Its open files, or its one `GeneratedSource`.
    skipped : dict
        The cause for each file that ``skip_bad_files`` has left out so far.
    """

    def __init__(self, config: Config, name: str, *, truth: bool) -> None:
        self.config, self.name, self.truth = config, name, truth
        self.sources: list[Any] = []
        self.skipped: dict[str, str] = {}
        sample = config.samples[name]
        self._carried: list[str] = []
        if sample.generated:
            self.sources.append(GeneratedSource.of(config, name))
        elif not sample.files:
            raise ConfigError(
                f"{config.origin}: the sample {name!r} has no events. Give it files, a process or "
                f"a hypothesis, or pass {name}=FILE."
            )
        for pattern in sample.files:
            for path in self._attempt(pattern, lambda path: io.expand([path])):
                self.sources += self._attempt(path, lambda p: [io.open_source(p, config.input)])
        self.require_a_good_file()
        require_alike(self.open_files, config.sources)

    def settle(self, config: Config) -> None:
        """Take the final config, and refuse a file that lacks a branch of its cuts or weights."""
        if config.samples[self.name].generated and config.run.energy != self.config.run.energy:
            self.sources = [GeneratedSource.of(config, self.name)]
        self.config = config
        branches = config.branches(self.name)
        for file in self.open_files if branches else ():
            if file.entries != 0:
                file.matching(branches)

    def carry(self) -> list[str]:
        """Also read ``input.keep`` and the branches that identify an event, and name them all."""
        files = [file for file in self.open_files if file.entries != 0] or self.open_files[:1]
        shared = [n for n in files[0].identifiers if all(n in file.identifiers for file in files)]
        self._carried = list(dict.fromkeys([*shared, *files[0].matching(self.config.input.keep)]))
        for file in files:
            file.matching(self._carried)
        return self._carried

    @property
    def open_files(self) -> list[Source]:
        """Its files that have not been skipped. A generated sample has none."""
        return [s for s in self.sources if isinstance(s, Source) and s.path not in self.skipped]

    @property
    def _identifiers(self) -> list[str]:
        """The branches that name an event, if this is data and all its files have them."""
        entry, files = self.config.samples[self.name], self.open_files
        is_data = entry.collision_data or (entry.role == "data" and entry.collision_data is None)
        if not (is_data and files) or any(file.is_data is False for file in files):
            return []
        files = [file for file in files if file.entries != 0] or files
        shared = [n for n in files[0].identifiers if all(n in file.identifiers for file in files)]
        return shared if {"run", "event"} <= {*shared} else []

    @cached_property
    def repeated(self) -> dict[int, NDArray[np.uint8]]:
        """The collision events that an earlier file holds too. See `repeated_entries`."""
        config = self.config
        files = {n: file for n, file in enumerate(self.sources) if not self.is_skipped(n)}
        # The numbers of simulated events may repeat, and `reconstruct` writes a row for each.
        is_weighted = config.input.weight or (
            config.input.branches and config.input.branches.weight
        )
        if len(files) < 2 or self._carried or not self._identifiers:
            return {}
        if is_weighted and not (
            config.samples[self.name].collision_data or self.open_files[0].is_data
        ):
            return {}
        return repeated_entries(files, self._identifiers, self._max_events)

    def share_read(self, events: int) -> float:
        """The share of the files' events that so many are, under ``max_events``."""
        if events != self._max_events:
            return 1.0
        sizes = [
            sum(chunk.stop - chunk.start for chunk in file.chunks(100_000))
            if file.entries is None
            else file.entries
            for file in self.open_files
        ]
        return events / sum(sizes)

    def cautions(self) -> Iterator[str]:
        """Events that were dropped, and what was assumed about the weights of a flat ntuple."""
        config, first = self.config, self.open_files[0]
        sample = config.samples[self.name]
        if again := sum(int(np.unpackbits(bits).sum()) for bits in self.repeated.values()):
            yield f"{again:,} events are in more than one of its files, and are counted only once."
        if first.is_data is not None:
            return
        alone = all(s.collision_data or s.generated for s in config.samples.values())
        if sample.collision_data and alone and (cause := _why_not_weighted(config, first)):
            yield f"It is taken as collision data, and gets no weights. {cause}"
        normalised = (
            config.weights.luminosity and sample.cross_section and not sample.sum_of_weights
        )
        if normalised and config.weights.nominal:
            yield (
                "It is normalised by the summed input.weight of the events read, which is 1 each "
                "unless it is set. If they are a skim, or weighted, give its sum_of_weights."
            )

    def why_no_truth(self) -> str:
        """Why the tree is not found in the decay record, with the remedy."""
        first = self.open_files[0]
        if fault := first.truth_fault:
            return fault
        chunk = next(first.chunks(200, max_events=200, truth=True), None)
        return why_unmatched(chunk.load(), self.config.topology) if chunk else "It has no events."

    def drop_skipped(self) -> None:
        """Forget the files that have turned out bad, so that a new pass starts without them."""
        self.sources = [source for source in self.sources if source.path not in self.skipped]
        vars(self).pop("repeated", None)

    @property
    def is_limited(self) -> bool:
        """Whether a bad file takes events from the others: by ``max_events``, or as repeats."""
        return self._max_events is not None or bool(self.repeated)

    def _attempt(self, path: str, function: Any) -> list[Any]:
        try:
            return list(function(path))
        except InputError as error:
            if not self.config.run.skip_bad_files:
                raise
            self.skipped[path] = str(error)
            return []

    @property
    def good_files(self) -> list[str]:
        """The single files that its globs and lists stand for, but for those skipped so far."""
        return [source.path for source in self.sources if source.path not in self.skipped]

    @property
    def paths(self) -> list[str]:
        """All that it reads from, lists of files too, without the names of trees."""
        files = [*self.config.samples[self.name].files, *self.good_files, *self.skipped]
        return [split_tree(file)[0] for file in files]

    @property
    def _max_events(self) -> int | None:
        """The limit on this sample. A verdict on a slice of data still needs whole templates."""
        samples = self.config.samples
        beside_data = any(s.files and s.role == "data" for s in samples.values())
        return None if samples[self.name].generated and beside_data else self.config.run.max_events

    @property
    def entries(self) -> int | None:
        """The events to be read, or None if a file does not say."""
        sizes = [source.entries for source in self.sources]
        if None in sizes:
            return None
        most = self._max_events
        return int(sum(sizes) if most is None else min(sum(sizes), most))

    def chunks(self) -> Iterator[tuple[int, Chunk]]:
        """Each chunk, after the number of its source."""
        run = self.config.run
        left = self._max_events
        extra = [*self.config.branches(self.name), *self._carried, *self._identifiers]
        for number, source in enumerate(self.sources):
            if left == 0:
                return
            try:
                for chunk in source.chunks(
                    run.chunk_size,
                    max_events=left,
                    truth=self.truth,
                    collections=self.config.sources,
                    extra=list(dict.fromkeys([*extra, *([GROUP] if source.has_groups else [])])),
                ):
                    if left is not None:
                        left -= chunk.stop - chunk.start
                    bits = self.repeated.get(number)
                    yield number, chunk if bits is None else Thinned.of(chunk, bits)
            except InputError as error:
                if not run.skip_bad_files:
                    raise
                self.skip(number, error)

    def skip(self, number: int, error: InputError) -> None:
        """Note that a source turned out bad."""
        self.skipped.setdefault(self.sources[number].path, str(error))

    def is_skipped(self, number: int) -> bool:
        """Whether a source has turned out bad."""
        return self.sources[number].path in self.skipped

    def require_a_good_file(self) -> None:
        """Refuse a sample of which nothing is left, since it would pass for one of no events."""
        if not self.good_files:
            cause = next(iter(self.skipped.values()), "")
            raise InputError(f"No file of the sample {self.name!r} can be read. {cause}")

    def identity(self) -> Any:
        """All that its tally depends on, but for the code."""
        settings = self.config.model_dump(exclude={"samples", "plots"})
        settings["samples"] = {
            k: v.model_dump(exclude={"files"}) for k, v in self.config.samples.items()
        }
        settings["files"] = [store.file_stamp(path) for path in self.config.files_read[1:]]
        stamps = [
            source.key
            if isinstance(source, GeneratedSource)
            else store.file_stamp(split_tree(source.path)[0])
            for source in self.sources
        ]
        return [self.name, self.truth, self._max_events, settings, self.inputs(), stamps]

    def inputs(self) -> list[dict[str, Any]]:
        """What the summary records of each source."""
        return [
            source.provenance()
            if isinstance(source, GeneratedSource)
            else {"path": source.path, "format": source.format, "entries": source.entries}
            for source in self.sources
        ]
