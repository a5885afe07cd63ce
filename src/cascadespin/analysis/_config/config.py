"""The config: every setting of an analysis, checked."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from textwrap import shorten
from typing import Any, Literal, TypeVar

import pydantic
import tomli_w

from cascadespin._expressions import Expression
from cascadespin._tables import Table, merged, validate
from cascadespin.analysis._config import loading as config_file
from cascadespin.analysis._config import plugs
from cascadespin.analysis._config.card import CardTable
from cascadespin.analysis._config.commands import MassFitTable, Output, Running
from cascadespin.analysis._config.plots import Plots
from cascadespin.analysis._config.samples import Role, Sample, check_names, check_references
from cascadespin.analysis._config.selection import Selection
from cascadespin.analysis._config.spin_density import SpinDensityTable
from cascadespin.analysis._config.spin_test import SpinTestTable
from cascadespin.analysis._config.weights import Systematic, Weights
from cascadespin.detector import Detector
from cascadespin.detector._detector import is_card
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import COLLECTIONS, Level
from cascadespin.io import InputOptions
from cascadespin.model import PHASE_SPACE, Hypothesis, HypothesisTable
from cascadespin.observables import Observable, ObservableSpec, catalogue
from cascadespin.reconstruction import Options
from cascadespin.reconstruction._methods.base import Method
from cascadespin.topology import SOURCES, Mass, Topology, TopologyTable, Visible
from cascadespin.topology._entries import parts_of

_DATA = Sample()
_NO_TEST = SpinTestTable()
T = TypeVar("T", bound=Table)


class Config(Table):
    """The settings of an analysis. Get one from `Config.load`; its attributes are its tables.

    Examples
    --------
    >>> config = Config.load("single-chain", {"masses.Z.value": 186})
    >>> config.topology.masses["Z"].value
    186.0
    """

    # The tables beyond these fields are the measurements' own.
    model_config = pydantic.ConfigDict(populate_by_name=False, extra="allow")

    format: Literal[3] = 3
    tree: TopologyTable = pydantic.Field(alias="topology")
    visible: dict[str, Visible]
    masses: dict[str, Mass]
    slha: str | None = pydantic.Field(default=None, exclude=True)
    input: InputOptions = InputOptions()
    detector: dict[str, Any] = pydantic.Field(default_factory=dict)
    selection: Selection = Selection()
    weights: Weights = Weights()
    reconstruction: Options = Options()
    observables: dict[str, ObservableSpec] = pydantic.Field(default_factory=dict)
    hypotheses: dict[str, HypothesisTable] = pydantic.Field(default_factory=dict)
    samples: dict[str, Sample] = pydantic.Field(default_factory=dict)
    mass_fit: MassFitTable = MassFitTable()
    plots: Plots = Plots()
    output: Output = Output()
    run: Running = Running()

    _origin: str = "config"
    _files: tuple[str, ...] = ()
    _overridden: tuple[str, ...] = ()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _own_tables(cls, tables: Any) -> Any:
        own, known = plugs.tables(), cls.table_names()
        for key in tables.keys() - known:
            raise ConfigError(f"unknown key {key!r}. {suggest(str(key), known)}")
        given = [key for key in own if tables.get(key) is not None]
        return {**tables, **{key: validate(own[key], tables[key], under=key) for key in given}}

    @classmethod
    def table_names(cls) -> list[str]:
        """The keys that a config may have at its top."""
        return [*(field.alias or key for key, field in cls.model_fields.items()), *plugs.tables()]

    def table(self, kind: type[T]) -> T | None:
        """A measurement's own table, or None if the config does not have it."""
        return next((t for t in (self.model_extra or {}).values() if isinstance(t, kind)), None)

    @property
    def spin_test(self) -> SpinTestTable:
        """``[spin_test]``. Its hypotheses and backgrounds decide what a sample is used for."""
        return self.table(SpinTestTable) or _NO_TEST

    @property
    def spin_density(self) -> SpinDensityTable | None:
        """``[spin_density]``, if there is one."""
        return self.table(SpinDensityTable)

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
            tables, files = config_file.prepared(tables, folder, overrides or {})
            config = validate(cls, tables)
            config._check()
        except ConfigError as error:
            raise ConfigError(f"{origin}: {error}") from error
        config._origin = origin
        config._files = (*(source._files if isinstance(source, Config) else ()), *files)
        of_samples = [key for key in overrides or () if key.startswith("samples.")]
        config._overridden = (*getattr(source, "_overridden", ()), *of_samples)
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
        if "sqrt_s" not in self.reconstruction.model_fields_set:
            del written["reconstruction"]["sqrt_s"]
        given = {name: table for name, table in self.to_dict().items() if name not in written}
        return tomli_w.dumps(given | written)

    def __repr__(self) -> str:
        return f"<Config {self.origin}: {'; '.join(self.tree.decays)}>"

    def _repr_html_(self) -> str:
        facts = {
            "Decays": self.tree.decays,
            "Masses [GeV]": [f"{name} {mass.value:g}" for name, mass in self.masses.items()],
            "Cuts": self.selection.cuts,
            "Samples": [f"{name} ({sample.role})" for name, sample in self.samples.items()],
            "Variations": self.variations,
        }
        lines = [f"Config {self.origin}"]
        lines += [f"{key}: {shorten(', '.join(v), 160)}" for key, v in facts.items() if v]
        return "<pre>{}</pre>".format(html.escape("\n".join(lines)))

    @property
    def origin(self) -> str:
        """The file or built-in name that it came from."""
        return self._origin

    @property
    def files_read(self) -> list[str]:
        """Its own file, and those of its spectrum and detector: no output may replace them."""
        learnt = None if self.card else self.detector_for(Level.DETECTOR).file
        return [self._origin, *self._files, *([str(learnt)] if learnt else [])]

    @cached_property
    def topology(self) -> Topology:
        """The decay tree with its masses. ``reconstruction.b_quarks`` have the flavour b."""
        visible = dict(self.visible)
        for name in visible.keys() & self.reconstruction.b_quarks:
            if visible[name].source == "jets" and not visible[name].flavour:
                visible[name] = visible[name].model_copy(update={"flavour": "b"})
        return Topology(visible=visible, masses=self.masses, **dict(self.tree))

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
        if self.run.energy and "sqrt_s" not in self.reconstruction.model_fields_set:
            options = options.model_copy(update={"sqrt_s": self.run.energy})
        return options if self.run.cuts else options.model_copy(update={"chi2_max": math.inf})

    @cached_property
    def method(self) -> Method:
        """The method of reconstruction, set up for this tree and these options."""
        return self.options.method_for(self.topology)

    @property
    def active_selection(self) -> Selection:
        """``[selection]``, or an empty one if cuts are switched off."""
        return self.selection if self.run.cuts else Selection()

    def selection_for(self, sample: str, *, branches: bool | None = None) -> Selection:
        """`active_selection` with a sample's own cuts laid over it.

        Events without `branches`, which by default are the generated ones, skip the expressions.
        """
        entry, selection = self.sample(sample), self.active_selection
        branches = not entry.generated if branches is None else branches
        cuts = selection.cuts | (entry.cuts if self.run.cuts else {})
        kept = {name: cut for name, cut in cuts.items() if cut and (branches or not cut.expression)}
        return selection.model_copy(update={"cuts": kept})

    @cached_property
    def sources(self) -> list[str]:
        """The kinds of object that an input must have, and ``met`` if it must have that."""
        needed = {visible.source for visible in self.visible.values()}
        for name in ("", *self.samples):
            needed |= {s for cut in self.selection_for(name).cuts.values() for s in cut.sources}
        needed = {part for source in needed for part in parts_of(source)}
        return sorted(needed | {"met"} if self.topology.missing_pt else needed)

    @property
    def collections(self) -> list[str]:
        """The collections of the events that hold those objects."""
        return sorted({SOURCES[source] for source in self.sources if source != "met"})

    @property
    def card(self) -> CardTable | None:
        """The Delphes card that ``[detector]`` names, until a detector is learnt from it."""
        if not is_card(self.detector.get("base")):
            return None
        own = {key: value for key, value in self.detector.items() if key in CardTable.model_fields}
        return validate(CardTable, own, under="detector")

    def with_detector(self, base: str | Path) -> Config:
        """A copy with this detector in place of its card, under the other keys of the table."""
        changes = {k: v for k, v in self.detector.items() if k not in CardTable.model_fields}
        return self.updated({"detector": {"base": base, **changes}})

    def detector_for(self, level: int) -> Detector:
        """The detector for events of this `Level`, with the selection's object cuts."""
        if card := self.card:
            raise ConfigError(
                f"{self.origin}: the detector of the card {card.base} is not learnt yet. Call "
                "`run` with it first, and take that result's config or its detector.npz."
            )
        if level not in self._detectors:
            changes = dict(self.detector)
            if "base" in changes:
                base = Detector.load(changes.pop("base"))
            elif self.run.default_detectors == "learnt":
                base = Detector.default(level, lepton_collider=bool(self.topology.total_momentum))
            else:
                base = Detector.released(level)
            tables = base.model_dump()
            if not changes.get("learnt") and {*COLLECTIONS, "name"} <= changes.keys():
                # A whole Gaussian detector, as from a TOML file, takes nothing that was learnt.
                tables = base.model_dump(exclude={"learnt", "uncertainties", "tracks"})
            detector = validate(Detector, merged(tables, changes), "[detector]")
            cuts = self.selection.model_dump(exclude_none=True)["objects"]
            self._detectors[level] = (
                detector.with_cuts(cuts) if self.run.cuts else detector.without_cuts()
            )
        return self._detectors[level]

    @cached_property
    def _detectors(self) -> dict[int, Detector]:
        return {}

    @property
    def names_a_detector(self) -> bool:
        """Whether the user has chosen the detector, which otherwise follows the events' level."""
        return self.run.default_detectors != "learnt" or bool(
            self.detector.keys() & {"base", "name"}
        )

    def level_after_smearing(self, level: Level) -> Level:
        """The level whose detector smears events of this one: for partons, ``run.level``."""
        return Level[self.run.level.upper()] if self.run.level and level == Level.PARTON else level

    def hypothesis(self, name: str) -> Hypothesis:
        """An entry of ``[hypotheses]``, or a built-in process, on this tree and at its masses."""
        if name not in self._hypotheses:
            found = Hypothesis.named(name, self.topology, self.hypotheses)
            self._hypotheses[name] = self.at_energy(found)
        return self._hypotheses[name]

    def simulated_as(self, sample: str) -> Hypothesis | str:
        """A sample's hypothesis, with its settings and energy, or else ``"phase_space"``."""
        entry = self.samples[sample]
        if not entry.generated and entry.hypothesis in {None, PHASE_SPACE}:
            return PHASE_SPACE
        if (key := f"samples.{sample}") not in self._hypotheses:
            name, tables = (
                entry.process or entry.hypothesis,
                {} if entry.process else self.hypotheses,
            )
            found = self.at_energy(
                Hypothesis.named(str(name), self.topology, tables, entry.settings)
            )
            found = self.with_setup_of(entry.reweight, found) if entry.reweight else found
            self._hypotheses[key] = found.isotropic() if entry.role == "phase_space" else found
        return self._hypotheses[key]

    def with_setup_of(self, sample: str, hypothesis: Hypothesis) -> Hypothesis:
        """A target of reweighting, at the masses, scale and energy of the sample."""
        source = self.simulated_as(sample)
        changes = {} if isinstance(source, str) else source.changes
        masses = hypothesis.dynamics.settings["masses"]
        shared = {"scale_factor", "energy", *(f"masses.{name}" for name in masses)}
        return hypothesis.with_settings({k: v for k, v in changes.items() if k in shared})

    def at_energy(self, hypothesis: Hypothesis) -> Hypothesis:
        """A hypothesis at ``run.energy``, unless it or the tree has an energy of its own."""
        if not self.run.energy or "energy" in hypothesis.changes or self.tree.total_momentum:
            return hypothesis
        return hypothesis.with_settings({"energy": self.run.energy})

    @cached_property
    def _scanned(self) -> dict[str, Hypothesis]:
        """Every hypothesis of the scan, under the name of its template."""
        groups = enumerate(self.spin_test.allowed(self.topology))
        return {f"scan {i}.{j}": self.at_energy(h) for i, hs in groups for j, h in enumerate(hs)}

    @cached_property
    def _hypotheses(self) -> dict[str, Hypothesis]:
        return {}

    def sample(self, name: str) -> Sample:
        """An entry of ``[samples]``. A name that has none is plain data."""
        return self.samples.get(name) or _DATA

    def smears(self, sample: str) -> bool:
        """Whether a sample is smeared: generated ones are, and files only if asked."""
        entry = self.sample(self.source_of(sample))
        return (entry.generated or self.run.smear) if entry.smear is None else entry.smear

    def source_of(self, sample: str) -> str:
        """The sample that a reweighted one takes its events from. Any other is its own source."""
        return self.sample(sample).reweight or sample

    @property
    def need_truth(self) -> set[str]:
        """The samples that cannot serve their purpose without a decay record."""
        names = [sample.reweight for sample in self.samples.values()]
        names += [
            name for simulations in plugs.provided("simulations") for name in simulations(self)
        ]
        return {self.source_of(name) for name in names if name}

    def reads_truth(self, sample: str, wanted: bool | None = None) -> bool:
        """Whether a sample's record is read: if it is `wanted`, to smear, or to reweight."""
        is_needed = sample in self.need_truth or self.smears(sample)
        return (self.run.truth if wanted is None else wanted) or is_needed

    @cached_property
    def variations(self) -> dict[str, Systematic]:
        """``[weights.variations]``, with ``masses = true`` spelt out for each mass."""
        found = {}
        for name, given in self.weights.variations.items():
            shifts = {f"{name}_{k}": {k: m.error} for k, m in self.masses.items() if m.error}
            for key, masses in (shifts if given.masses is True else {name: given.masses}).items():
                found[key] = given.model_copy(update={"masses": masses})
        return found

    def variations_of(self, sample: str) -> dict[str, Systematic]:
        """The systematic variations that change a sample."""
        entry, source = self.sample(sample), self.source_of(sample)
        is_data = entry.role == "data" and sample not in {*self.tested, *self.spin_test.backgrounds}

        def changes(variation: Systematic) -> bool:
            if variation.regenerates and not self.sample(source).generated:
                return False
            if variation.branches and self.sample(source).generated:
                return False
            if variation.samples:
                return not {sample, source, entry.group}.isdisjoint(variation.samples)
            # A background has other particles, and pseudo-data stands for the true masses.
            if variation.regenerates and (is_data or entry.role == "background"):
                return False
            is_spared = entry.role == "variation" or self.sample(source).collision_data
            return not (is_spared or (variation.templates_only and is_data))

        return {
            name: variation for name, variation in self.variations.items() if changes(variation)
        }

    def is_normalised(self, sample: str) -> bool:
        """Whether a sample's events, or a reweighting of them, are scaled to a cross-section."""
        users = [entry for name, entry in self.samples.items() if self.source_of(name) == sample]
        is_simulated = self.weights.luminosity and not self.sample(sample).collision_data
        return bool(is_simulated) and any(entry.cross_section for entry in users)

    def varies_detector(self, sample: str) -> bool:
        """Whether a sample gets the detector model's own errors: if it is a smeared template."""
        used = {self.source_of(name) for name in self.tested} | self.need_truth
        return self.weights.detector_errors and self.smears(sample) and sample in used

    def _jet_response_error(self, sample: str, closure: float) -> float:
        """The error of a sample's jets, given that of the detector model from its `closure` test.

        A verdict must also survive data whose jets are calibrated otherwise than the model's.
        """
        templates = self.spin_test.scanned(self.samples) + (self.tested if self.tested[1:] else [])
        is_stated = any(variation.jet_scale for variation in self.variations.values())
        if is_stated or sample not in map(self.source_of, templates):
            return closure
        return math.hypot(closure, self.spin_test.jet_calibration)

    def weight_expressions(self, sample: str) -> dict[str, str]:
        """A sample's nominal weight under ``""``, and its varied ones under ``"NAME/SIDE"``."""
        entry = self.sample(sample)
        if entry.generated:
            return {}
        nominal = self.weights.nominal
        return ({"": nominal} if nominal and not entry.collision_data else {}) | {
            f"{name}/{side}": text
            for name, variation in self.variations_of(sample).items()
            for side, text in variation.expressions.items()
        }

    def branches(self, sample: str) -> list[str]:
        """The branches that a sample's cuts, weights and variations use."""
        texts = [
            *self.selection_for(sample).expressions.values(),
            *self.weight_expressions(sample).values(),
            self.sample(sample).weight,
        ]
        names = [name for text in texts if text for name in Expression(text).names]
        shifted = (each.branches for each in self.variations_of(sample).values())
        return list(dict.fromkeys([*names, *(n for each in shifted if each for n in each.names)]))

    def without_branches(self) -> Config:
        """The same selection for measured events that have no branches, such as toys."""
        cuts = self.selection_for("data", branches=False).model_dump(exclude_unset=True)
        dropped = dict.fromkeys(("samples", "weights", *plugs.tables()))
        return self.updated(dropped | {"run.smear": False, "selection": cuts})

    @property
    def means(self) -> list[str]:
        """The observables whose mean in each event a run takes from all draws."""
        if self.run.means is not None:
            return self.observables_called(self.run.means)
        if self.topology.count.missing:  # each spread then has a part that is the prior's
            return list(self.catalogue)
        return [n for n in ("pair_mass",) if n in self.catalogue and self.method.many_solutions]

    def observables_called(self, names: Iterable[str]) -> list[str]:
        """These names of observables; refuses one that the tree does not have."""
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in self.catalogue:
                raise ConfigError(
                    f"there is no observable {name!r}. {suggest(name, self.catalogue)}"
                )
        return names

    def named(self, role: Role) -> list[str]:
        """The names of the samples with this role."""
        return [name for name, sample in self.samples.items() if sample.role == role]

    def phase_space_of(self, sample: str) -> str | None:
        """A sample's own phase-space sample.

        It is the one named by its ``phase_space``, or else ``NAME_ps``, or else one that is
        reweighted from the same events with the same production.
        """
        entry, isotropic = self.samples[sample], self.named("phase_space")
        if (name := entry.phase_space or f"{sample}_ps") in isotropic:
            return name
        for name in isotropic:
            source = self.samples[name].reweight
            if name != sample and source == self.source_of(sample):
                production = self.samples[name].hypothesis or self.samples[source].hypothesis
                if production == entry.hypothesis:
                    return name
        return None

    @property
    def predicted(self) -> list[str]:
        """The signal and background samples whose sum is the absolute prediction of the data."""
        return [
            name
            for name, sample in self.samples.items()
            if sample.role in {"signal", "background"} and name not in self.spin_test.backgrounds
        ]

    @property
    def tested(self) -> list[str]:
        """The samples that the spin test compares the data with."""
        return list(dict.fromkeys(self.spin_test.hypotheses or self.named("hypothesis")))

    @property
    def labels(self) -> dict[str, str]:
        """What each sample is called in plots. Samples that share a label go by their names."""
        labels = {name: sample.label or name for name, sample in self.samples.items()}
        labels = labels if len(set(labels.values())) == len(labels) else {n: n for n in labels}
        return {s.group: s.group for s in self.samples.values() if s.group} | labels

    def _check(self) -> None:
        if self.card:
            self.with_detector("delphes-cms-learnt")  # checks the other keys before the long work
        else:
            self.detector_for(Level.PARTON)
        check_names(self.samples)
        check_references(self.samples, self.selection.cuts)
        self.observables_called(self.run.means or ())
        if PHASE_SPACE in self.hypotheses:
            raise ConfigError(f"hypotheses.{PHASE_SPACE}: that name is reserved. Choose another.")
        for name in self.hypotheses:
            self.hypothesis(name)
        for name, sample in self.samples.items():
            if sample.hypothesis not in {None, PHASE_SPACE, *self.hypotheses}:
                try:
                    self.hypothesis(str(sample.hypothesis))
                except ConfigError as error:
                    raise ConfigError(f"samples.{name}.hypothesis: {error}") from error
        self._check_regenerated()
        for check in plugs.provided("check"):
            check(self)
        self.plots.check(self.catalogue)

    def _check_regenerated(self) -> None:
        templates = [
            n for n in (*self.tested, *self.spin_test.scanned(self.samples)) if n in self.samples
        ]
        from_files = [n for n in templates if not self.samples[self.source_of(n)].generated]
        for name, variation in self.weights.variations.items():
            key, masses = f"weights.variations.{name}", variation.masses
            if masses is True and not any(mass.error for mass in self.masses.values()):
                raise ConfigError(f"{key}: no mass has an error. Give them one.")
            for entry in masses.keys() - self.masses if isinstance(masses, dict) else ():
                raise ConfigError(
                    f"{key}: {entry!r} is not possible here. {suggest(entry, self.masses)}"
                )
            if variation.regenerates and from_files and not variation.samples:
                raise ConfigError(
                    f"{key}: it generates the templates again, but {from_files[0]!r} is read from "
                    "files. Give varied files as alternatives, or list the samples to change."
                )
