"""The config: every setting of an analysis, checked."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pydantic
import tomli_w

from cascadespin._tables import Table, merged, validate
from cascadespin.analysis._config import loading as config_file
from cascadespin.analysis._config.plots import Plots
from cascadespin.analysis._config.samples import Role, Sample, check_sample_names
from cascadespin.analysis._config.selection import Selection
from cascadespin.analysis._config.spin_density import SpinDensityTable
from cascadespin.analysis._config.spin_test import SpinTestTable
from cascadespin.detector import Detector
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import Level
from cascadespin.inference._mass_fit.inputs import MAX_EVENTS, MIN_EVENTS
from cascadespin.inference._spin_density.sums import checked_edges, spin_analysers
from cascadespin.io import InputOptions
from cascadespin.observables import Observable, ObservableSpec, catalogue
from cascadespin.reconstruction import Options
from cascadespin.reconstruction._methods.base import Method
from cascadespin.topology import SOURCES, Mass, Topology, TopologyTable, Visible

FORMAT = 1


class Running(Table):
    """The ``[run]`` table: the options of the command line that are kept with a result."""

    seed: int = pydantic.Field(default=0, ge=0, lt=2**63)
    smear: bool = False
    cuts: bool = True
    truth: bool = True
    max_events: int | None = pydantic.Field(default=None, ge=0, lt=2**63)
    chunk_size: int = pydantic.Field(default=10_000, ge=1, le=10_000_000)
    skip_bad_files: bool = False


class MassFitTable(Table):
    """The ``[mass_fit]`` table: the mass entries to hold, and the most accepted events to fit."""

    fixed: tuple[str, ...] = ()
    max_events: int = pydantic.Field(default=MAX_EVENTS, ge=MIN_EVENTS, le=100_000)


class Config(Table):
    """The settings of an analysis. Get one from `Config.load`; its attributes are its tables.

    Examples
    --------
    >>> config = Config.load("single-chain", {"masses.Z.value": 186})
    >>> config.topology.masses["Z"].value
    186.0
    """

    model_config = pydantic.ConfigDict(populate_by_name=False)

    format: Literal[1] = 1
    tree: TopologyTable = pydantic.Field(alias="topology")
    visible: dict[str, Visible]
    masses: dict[str, Mass]
    slha: str | None = pydantic.Field(default=None, exclude=True)
    input: InputOptions = InputOptions()
    detector: dict[str, Any] = pydantic.Field(default_factory=dict)
    selection: Selection = Selection()
    reconstruction: Options = Options()
    observables: dict[str, ObservableSpec] = pydantic.Field(default_factory=dict)
    samples: dict[str, Sample] = pydantic.Field(default_factory=dict)
    spin_density: SpinDensityTable | None = None
    spin_test: SpinTestTable = SpinTestTable()
    mass_fit: MassFitTable = MassFitTable()
    plots: Plots = Plots()
    run: Running = Running()

    _origin: str = "config"

    @classmethod
    def load(
        cls,
        source: str | os.PathLike[str] | Mapping[str, Any] | Config,
        overrides: Mapping[str, Any] | None = None,
    ) -> Config:
        """Read and check a config.

        Parameters
        ----------
        source : str, path, mapping or Config
            A built-in name such as ``"single-chain"``, a TOML file, or its tables.
        overrides : mapping, optional
            Values by dotted key, as for ``--set``: ``{"masses.Z.value": 186}``.

        Raises
        ------
        ConfigError
            It names the file, the key and the remedy.
        """
        if isinstance(source, Config):
            if not overrides:
                return source
            origin, folder, tables = source.origin, Path(), source.to_dict()
        elif isinstance(source, Mapping):
            origin, folder, tables = "config", Path(), dict(source)
        else:
            origin = os.fspath(source)
            folder, tables = config_file.read(origin)
        try:
            config = validate(cls, config_file.prepared(tables, folder, overrides or {}))
            config._check()
        except ConfigError as error:
            raise ConfigError(f"{origin}: {error}") from error
        config._origin = origin
        return config

    def updated(self, overrides: Mapping[str, Any]) -> Config:
        """A copy with other values for some dotted keys. None removes a key."""
        return self.load(self, overrides)

    def to_dict(self) -> dict[str, Any]:
        """The tables as they were given, but with absolute paths and SLHA masses filled in."""
        return self.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)

    def to_toml(self) -> str:
        """A config that repeats this one from any directory, with the defaults written out."""
        options = self.options.model_copy(update={"chi2_max": self.reconstruction.chi2_max})
        full = self.model_copy(update={"reconstruction": options})
        written = full.model_dump(include={"format", "reconstruction", "run"}, exclude_none=True)
        given = {name: table for name, table in self.to_dict().items() if name not in written}
        return tomli_w.dumps(given | written)

    @property
    def origin(self) -> str:
        """The file or built-in name that it came from."""
        return self._origin

    @cached_property
    def topology(self) -> Topology:
        """The decay tree with its masses."""
        return Topology(visible=self.visible, masses=self.masses, **dict(self.tree))

    @cached_property
    def catalogue(self) -> dict[str, Observable]:
        """The tree's default observables, with those of ``[observables]``."""
        return catalogue(self.topology, self.observables)

    @cached_property
    def options(self) -> Options:
        """``[reconstruction]`` with the defaults for this tree; refuses one that has no method."""
        try:
            options = self.reconstruction.resolved(self.topology)
        except ConfigError as error:
            raise ConfigError(f"{self.origin}: {error}") from error
        return options if self.run.cuts else options.model_copy(update={"chi2_max": math.inf})

    @cached_property
    def method(self) -> Method:
        """The method of reconstruction, set up for this tree and these options."""
        return self.options.method_for(self.topology)

    @property
    def active_selection(self) -> Selection:
        """``[selection]``, or an empty one if cuts are switched off."""
        return self.selection if self.run.cuts else Selection()

    @property
    def sources(self) -> list[str]:
        """The kinds of object that an input must have, and ``met`` if it must have that."""
        needed = {visible.source for visible in self.visible.values()}
        needed |= {source for cut in self.active_selection.cuts.values() for source in cut.sources}
        return sorted(needed | {"met"} if self.tree.missing_pt else needed)

    @property
    def collections(self) -> list[str]:
        """The collections of the events that hold those objects."""
        return sorted({SOURCES[source] for source in self.sources if source != "met"})

    def detector_for(self, level: int) -> Detector:
        """The detector for events of this `Level`, with the selection's object cuts."""
        changes = dict(self.detector)
        base = changes.pop("base", None)
        detector = Detector.default(level) if base is None else Detector.load(base)
        detector = validate(Detector, merged(detector.model_dump(), changes), "[detector]")
        if not self.run.cuts:
            return detector.without_cuts()
        return detector.with_cuts(self.selection.model_dump(exclude_none=True)["objects"])

    def smears(self, sample: str) -> bool:
        """Whether a sample is smeared: generated ones are, and files only if asked."""
        entry = self.samples.get(sample, Sample())
        return bool(entry.process or self.run.smear) if entry.smear is None else entry.smear

    def named(self, role: Role) -> list[str]:
        """The names of the samples with this role."""
        return [name for name, sample in self.samples.items() if sample.role == role]

    def phase_space_of(self, sample: str) -> str | None:
        """A sample's own phase-space sample: its ``phase_space``, by default ``NAME_ps``."""
        name = self.samples[sample].phase_space or f"{sample}_ps"
        return name if name in self.named("phase_space") else None

    @property
    def tested(self) -> list[str]:
        """The samples that the spin test compares the data with."""
        return list(dict.fromkeys(self.spin_test.hypotheses or self.named("hypothesis")))

    @property
    def labels(self) -> dict[str, str]:
        """What each sample is called in plots. Samples that share a label go by their names."""
        labels = {name: sample.label or name for name, sample in self.samples.items()}
        return labels if len(set(labels.values())) == len(labels) else {n: n for n in labels}

    def _check(self) -> None:
        self.detector_for(Level.PARTON)
        check_sample_names(self.samples)
        if self.spin_density is not None:
            spin_analysers(self.topology)
            checked_edges(self.spin_density.mass_edges)
        self.spin_test.check(self.tested, self.samples, self.catalogue, self.masses)
        for name, sample in self.samples.items():
            if sample.phase_space not in {None, *(known := self.named("phase_space"))}:
                raise ConfigError(
                    f"samples.{name}.phase_space: {sample.phase_space!r} is not a sample with the "
                    f"role 'phase_space'. {suggest(str(sample.phase_space), known)}"
                )
        self.plots.check(self.catalogue)
