"""Generated samples, made block by block where they are needed, and kept for the next run."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import awkward as ak
import numpy as np
from vector.backends.awkward import behavior

from cascadespin._cache import cache_folder
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution import store
from cascadespin.errors import ConfigError
from cascadespin.io._particles.records import to_events

if TYPE_CHECKING:
    from cascadespin.simulation import Generator

_BLOCK = 5000


@dataclass(frozen=True)
class GeneratedSource:
    """A stream of generated events, which offers chunks as a file does. `settings` is JSON."""

    process: str
    settings: str
    phase_space: bool
    seed: int
    entries: int
    key: str

    @classmethod
    def of(cls, config: Config, name: str) -> GeneratedSource:
        """That of a config's sample, at the config's masses unless the sample sets others."""
        sample = config.samples[name]
        process = str(sample.process).strip().lower()
        try:
            settings = _settings(config, process, sample.settings)
        except ConfigError as error:
            raise ConfigError(f"{config.origin}: samples.{name}: {error}") from error
        # Each sample has its own stream, which is not that of `generate` with the same seed.
        seed = int(store.digest(config.run.seed, name)[:12], 16)
        stream = (process, json.dumps(settings), sample.role == "phase_space", seed)
        key = store.digest(stream, store.file_stamp(settings["pdf"]), store.code_digest(), _BLOCK)
        return cls(*stream, sample.events, key)

    @property
    def path(self) -> str:
        """What stands for it in messages."""
        return f"generated: {self.process}"

    @property
    def generator(self) -> Generator:
        """Its generator, which knows the cross-section."""
        return _generator(self.process, self.settings, self.phase_space, self.key)

    def provenance(self) -> dict[str, Any]:
        """The arguments with which `generate` makes the same events."""
        given = {name: value for name, value in vars(self).items() if name != "key"}
        return given | {"settings": json.loads(self.settings)}

    def chunks(
        self, size: int, *, max_events: int | None, truth: bool, **_: Any
    ) -> Iterator[GeneratedChunk]:
        """Its events, `size` at a time."""
        total = self.entries if max_events is None else min(self.entries, max_events)
        for start in range(0, total, size):
            yield GeneratedChunk(self, start, min(start + size, total), truth)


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


def _settings(config: Config, process: str, own: dict[str, Any]) -> dict[str, Any]:
    from cascadespin.simulation import Generator

    defaults = Generator(process).settings
    unknown = [name for name in config.masses if name not in defaults["masses"]]
    if unknown and not any(key.startswith("masses") for key in own):
        raise ConfigError(
            f"{process} has no mass called {unknown[0]!r}. Name the entries of [masses] after its "
            f"own ({', '.join(defaults['masses'])}), or give the sample settings.masses."
        )
    spectrum = {f"masses.{k}": m.value for k, m in config.masses.items() if k not in unknown}
    spectrum |= {
        f"widths.{name}": mass.width
        for name, mass in config.masses.items()
        if name in defaults["widths"] and "width" in mass.model_fields_set
    }
    return Generator(process, spectrum | own).settings


@functools.lru_cache(maxsize=8)
def _generator(process: str, settings: str, phase_space: bool, _key: str) -> Generator:
    """A generator integrates its process before its first event, so a worker keeps it."""
    from cascadespin.simulation import Generator

    return Generator(process, json.loads(settings), phase_space=phase_space)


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
