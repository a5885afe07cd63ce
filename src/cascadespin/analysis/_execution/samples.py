"""The events of a sample, as chunks that a worker can load: from files, or generated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cascadespin import io
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.samples import Sample, check_sample_names
from cascadespin.analysis._execution import store
from cascadespin.analysis._execution.generated import GeneratedChunk, GeneratedSource
from cascadespin.errors import ConfigError, InputError
from cascadespin.io._paths import split_tree
from cascadespin.io._source import Chunk as FileChunk

Chunk = FileChunk | GeneratedChunk


def with_files(config: Config, files: Mapping[str, Sequence[Any]]) -> Config:
    """The config with these files as samples.

    A name that the config has keeps its role. If one of them is a template, the samples that are
    not named are left out. Any other name is a data sample.
    """
    check_sample_names(files)
    tables = config.to_dict().get("samples", {})
    replaces_templates = any(config.samples.get(name, Sample()).role != "data" for name in files)
    samples = {k: v for k, v in tables.items() if k in files or not replaces_templates}
    for name, paths in files.items():
        old = samples.get(name, {})
        kept = {"role", "label"} | (set() if "process" in old else {"smear", "jet_scale"})
        samples[name] = {key: old[key] for key in old if key in kept} | {"files": list(paths)}
        if (own := old.get("phase_space")) in samples:
            samples[name]["phase_space"] = own
    return config.updated({"samples": samples})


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
        if sample.process:
            self.sources.append(GeneratedSource.of(config, name))
        elif not sample.files:
            raise ConfigError(
                f"{config.origin}: the sample {name!r} has no events. Give it files or a process, "
                f"or pass {name}=FILE."
            )
        for pattern in sample.files:
            for path in self._attempt(pattern, lambda path: io.expand([path])):
                self.sources += self._attempt(path, lambda p: [io.open_source(p, config.input)])
        self.require_a_good_file()

    def _attempt(self, path: str, function: Any) -> list[Any]:
        try:
            return list(function(path))
        except InputError as error:
            if not self.config.run.skip_bad_files:
                raise
            self.skipped[path] = str(error)
            return []

    @property
    def files(self) -> list[str]:
        """The single files that the sample's globs and lists stand for, skipped ones last."""
        return [*self.good_files, *self.skipped]

    @property
    def good_files(self) -> list[str]:
        """Those not skipped so far."""
        return [source.path for source in self.sources if source.path not in self.skipped]

    @property
    def paths(self) -> list[str]:
        """All that it reads from, lists of files too, without the names of trees."""
        return [
            split_tree(file)[0] for file in (*self.config.samples[self.name].files, *self.files)
        ]

    @property
    def _max_events(self) -> int | None:
        """The limit on this sample. A verdict on a slice of data still needs whole templates."""
        samples = self.config.samples
        beside_data = any(s.files and s.role == "data" for s in samples.values())
        return None if samples[self.name].process and beside_data else self.config.run.max_events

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
        for number, source in enumerate(self.sources):
            if left == 0:
                return
            try:
                for chunk in source.chunks(
                    run.chunk_size,
                    max_events=left,
                    truth=self.truth,
                    collections=self.config.sources,
                ):
                    if left is not None:
                        left -= chunk.stop - chunk.start
                    yield number, chunk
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
        if all(map(self.is_skipped, range(len(self.sources)))):
            cause = next(iter(self.skipped.values()), "")
            raise InputError(f"No file of the sample {self.name!r} can be read. {cause}")

    def identity(self) -> Any:
        """All that its tally depends on, but for the code."""
        settings = self.config.model_dump(exclude={"samples", "plots"})
        settings["sample"] = self.config.samples[self.name].model_dump(exclude={"files"})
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
