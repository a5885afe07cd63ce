"""The ``[samples]`` table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pydantic

from cascadespin._expressions import ExpressionText
from cascadespin._tables import Table, validate
from cascadespin.analysis._config.selection import Cut, check_cut_names
from cascadespin.errors import ConfigError, suggest

MAX_NAME_LENGTH = 100

Role = Literal[
    "data", "signal", "background", "hypothesis", "phase_space", "simulation", "variation"
]

#: What only a sample with events of its own can have.
_OWN_EVENTS = {"smear", "jet_scale", "cuts", "weight", "sum_of_weights", "collision_data"}


class Sample(Table):
    """An entry of ``[samples]``: files to read, events to generate, or another sample reweighted.

    The manual's page on configs describes each key.
    """

    files: tuple[str, ...] = ()
    process: str | None = None
    hypothesis: str | None = None
    reweight: str | None = None
    events: int = pydantic.Field(default=20_000, ge=1, le=10**12)
    settings: dict[str, Any] = pydantic.Field(default_factory=dict)
    role: Role = "data"
    phase_space: str | None = None
    label: str | None = pydantic.Field(default=None, max_length=MAX_NAME_LENGTH)
    group: str | None = pydantic.Field(default=None, min_length=1, max_length=MAX_NAME_LENGTH)
    smear: bool | None = None
    jet_scale: float = pydantic.Field(default=1.0, gt=0, le=10)
    cuts: dict[str, Cut | Literal[False]] = pydantic.Field(default_factory=dict)
    collision_data: bool | None = None
    weight: ExpressionText | None = None
    cross_section: float | None = pydantic.Field(default=None, gt=0, le=1e15)  # pb
    branching_fraction: float = pydantic.Field(default=1.0, gt=0, le=1)
    sum_of_weights: pydantic.FiniteFloat | None = pydantic.Field(default=None, gt=0)
    scale: pydantic.FiniteFloat = 1.0

    @pydantic.model_validator(mode="before")
    @classmethod
    def _default_role(cls, entry: Any) -> Any:
        if not isinstance(entry, Mapping):
            return entry
        if entry.get("hypothesis") == "phase_space":
            return {"role": "phase_space", **entry}
        is_template = any(entry.get(key) for key in ("process", "hypothesis", "reweight"))
        return {"role": "hypothesis", **entry} if is_template else entry

    @pydantic.field_validator("cuts", mode="before")
    @classmethod
    def _cuts_or_false(cls, cuts: Any) -> Any:
        # Checked here, as the union would report a faulty cut once for each of its members.
        if not isinstance(cuts, Mapping):
            return cuts
        check_cut_names(cuts)
        return {k: v if v is False else validate(Cut, v, f"cut {k!r}") for k, v in cuts.items()}

    @pydantic.model_validator(mode="after")
    def _one_origin(self) -> Sample:
        if self.files and self.process:
            raise ValueError("give files or a process, not both")
        if self.process and self.hypothesis:
            raise ValueError("give a process or a hypothesis, not both")
        if not self.generated and (stray := self.model_fields_set & {"events", "settings"}):
            raise ValueError(
                f"{min(stray)} belongs to a generated sample. Give its process or hypothesis"
            )
        if self.generated and (stray := self.model_fields_set & {"weight", "sum_of_weights"}):
            raise ValueError(f"{min(stray)} belongs to a sample of files. Drop it")
        if self.reweight:
            if stray := self.model_fields_set & {"files", "process", *_OWN_EVENTS}:
                raise ValueError(
                    f"a reweighted sample has the events of {self.reweight!r}. "
                    f"Set {min(stray)} there"
                )
            if not self.hypothesis and self.role != "phase_space":
                raise ValueError('give the hypothesis to reweight to, or role = "phase_space"')
        if self.scale == 0:
            raise ValueError("a scale of 0 leaves nothing. Remove the sample instead")
        return self

    @property
    def generated(self) -> bool:
        """Whether its events come from the package's own generator."""
        return bool(self.process or (self.hypothesis and not (self.files or self.reweight)))


def check_names(names: Iterable[str], what: str = "sample") -> None:
    """Refuse a name that cannot be that of a folder in a ROOT file."""
    for name in names:
        is_plain = name.isprintable() and name == name.strip() and not re.search(r"[/\\;:]", name)
        if not (is_plain and name.strip(".") and len(name) <= MAX_NAME_LENGTH):
            raise ConfigError(
                f"{name[:MAX_NAME_LENGTH]!r} cannot name a {what}. Use up to {MAX_NAME_LENGTH} "
                "characters, without / \\ ; or :"
                + (", and put any other text in its label." if what == "sample" else ".")
            )


def folder_of(label: str) -> str:
    """The name of a folder for a group, whose label is any text. A sample's name stays as it is."""
    unfit = r"[/\\;:\x00-\x1f]|^\.(?=\.*$)|^ | $"
    return re.sub(unfit, lambda found: f"%{ord(found[0]):02X}", label)


def check_references(samples: Mapping[str, Sample], cuts: Iterable[str]) -> None:
    """Refuse a sample that names another sample, or one of the `cuts`, which does not fit."""
    isotropic = [name for name, sample in samples.items() if sample.role == "phase_space"]
    sources = [name for name, sample in samples.items() if not sample.reweight]
    for name, sample in samples.items():
        if sample.phase_space and sample.phase_space not in isotropic:
            raise ConfigError(
                f"samples.{name}.phase_space: {sample.phase_space!r} is not a sample with the "
                f"role 'phase_space'. {suggest(sample.phase_space, isotropic)}"
            )
        if sample.reweight and sample.reweight not in sources:
            raise ConfigError(
                f"samples.{name}.reweight: {sample.reweight!r} is not a sample with events of its "
                f"own. {suggest(sample.reweight, sources)}"
            )
        if (source := samples.get(sample.reweight or "")) and not (
            source.hypothesis or source.process
        ):
            raise ConfigError(
                f"samples.{name}: to reweight {sample.reweight!r}, say what it was simulated as. "
                f"Set samples.{sample.reweight}.hypothesis."
            )
        if sample.group and sample.group in samples and samples[sample.group].group != sample.group:
            raise ConfigError(
                f"samples.{name}.group: {sample.group!r} is also a sample outside that group. "
                "Rename the group, or put that sample into it."
            )
        for cut in (cut for cut, value in sample.cuts.items() if value is False):
            if cut not in cuts:
                raise ConfigError(
                    f"samples.{name}.cuts: there is no cut {cut!r} to drop. {suggest(cut, cuts)}"
                )
