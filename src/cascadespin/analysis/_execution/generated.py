"""Generated samples, made block by block where they are needed, and kept for the next run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np
from vector.backends.awkward import behavior

from cascadespin._cache import cache_folder
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution import store
from cascadespin.errors import ConfigError
from cascadespin.io._particles.records import to_events
from cascadespin.model import Hypothesis
from cascadespin.model._hypothesis import builtin_settings
from cascadespin.simulation import PROCESSES, Generator

_BLOCK = 5000


@dataclass(frozen=True)
class GeneratedSource:
    """A stream of generated events, which offers chunks as a file does.

    `key` stands for all that the events depend on.
    """

    process: str
    generator: Generator = field(compare=False)
    phase_space: bool
    seed: int
    entries: int
    key: str
    has_groups = False

    @classmethod
    def of(cls, config: Config, name: str) -> GeneratedSource:
        """That of a config's sample, at the config's masses unless the sample sets others."""
        sample, tree = config.samples[name], config.topology
        called = sample.process or str(sample.hypothesis)
        tables = {} if sample.process else config.hypotheses
        is_isotropic = sample.role == "phase_space"
        try:
            if sample.role == "background" and (process := PROCESSES.get(called.strip().lower())):
                energy = {"energy": config.run.energy} if config.run.energy else {}
                settings = builtin_settings(process, tree, energy | sample.settings)
                generator = Generator(process, settings)
            else:
                hypothesis = config.simulated_as(name)
                assert isinstance(hypothesis, Hypothesis)
                process, generator = hypothesis.process, Generator(hypothesis)
        except ConfigError as error:
            raise ConfigError(f"{config.origin}: samples.{name}: {error}") from error
        # Each sample has its own stream, which is not that of `generate` with the same seed.
        seed = int(store.digest(config.run.seed, name)[:12], 16)
        settings, table = generator.settings, tables.get(called)
        declared = [tree.to_dict(), table.model_dump()] if table else None
        stream = (process.name, declared, settings, is_isotropic, seed, _BLOCK)
        key = store.digest(stream, store.file_stamp(settings["pdf"]), store.code_digest())
        return cls(process.name, generator, is_isotropic, seed, sample.events, key)

    @property
    def path(self) -> str:
        """What stands for it in messages."""
        return f"generated: {self.process}"

    def provenance(self) -> dict[str, Any]:
        """The arguments with which `generate` makes the same events."""
        given = {
            name: getattr(self, name) for name in ("process", "phase_space", "seed", "entries")
        }
        return given | {"settings": self.generator.settings}

    def chunks(
        self, size: int, *, max_events: int | None, truth: bool, **_: Any
    ) -> Iterator[GeneratedChunk]:
        """Its events, `size` at a time."""
        self.generator.cross_section  # noqa: B018, so that workers get the production's table
        total = self.entries if max_events is None else min(self.entries, max_events)
        for start in range(0, total, size):
            yield GeneratedChunk(self, start, min(start + size, total), truth)


def regenerated(config: Config, samples: Iterable[str]) -> Iterator[tuple[str, Config, list[str]]]:
    """Each ``"NAME/SIDE"`` that changes the generator, its config, and the samples that change."""
    for name, variation in config.variations.items():
        changed = [s for s in samples if variation.regenerates and name in config.variations_of(s)]
        for side, sign in (("up", 1), ("down", -1)) if changed else ():
            tables = config.to_dict()["samples"]
            for source in set(map(config.source_of, changed)):
                nominal = GeneratedSource.of(config, source).generator.settings
                tables[source]["settings"] = variation.settings(nominal, sign)
            nominal = {"weights.variations": None, "weights.detector_errors": False}
            varied = config.updated({"samples": tables} | nominal)
            yield f"{name}/{side}", varied, changed


@dataclass(frozen=True)
class GeneratedChunk:
    """Events `start` to `stop` of a generated sample."""

    source: GeneratedSource
    start: int
    stop: int
    truth: bool

    def load(self) -> ak.Array:
        """The events."""
        parts = [
            _block(self.source, first)[max(self.start - first, 0) : self.stop - first]
            for first in range(self.start - self.start % _BLOCK, self.stop, _BLOCK)
        ]
        events = ak.to_packed(parts[0]) if len(parts) == 1 else ak.concatenate(parts)
        return events[[name for name in events.fields if self.truth or name != "truth"]]


def _block(source: GeneratedSource, first: int) -> ak.Array:
    folder = cache_folder("samples")
    path = folder / f"{source.key}-{first}.npz" if folder else None
    if path and (arrays := store.fetch(path)):
        return ak.from_buffers(arrays.pop("form").item(), _BLOCK, arrays, behavior=behavior)
    records = source.generator.records(first, first + _BLOCK, source.seed)
    events = ak.to_packed(to_events(records, truth=True, first_entry=first))
    if path:
        form, _, buffers = ak.to_buffers(events)
        store.keep(path, {"form": np.array(form.to_json()), **buffers})
    return events
