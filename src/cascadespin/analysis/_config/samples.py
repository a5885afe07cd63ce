"""The ``[samples]`` table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.errors import ConfigError

MAX_NAME_LENGTH = 100

Role = Literal["data", "hypothesis", "phase_space", "background", "simulation"]


class Sample(Table):
    """An entry of ``[samples]``: files to read, or a process to generate."""

    files: tuple[str, ...] = ()
    process: str | None = None
    events: int = pydantic.Field(default=20_000, ge=1, le=10**12)
    settings: dict[str, Any] = pydantic.Field(default_factory=dict)
    role: Role = "data"
    smear: bool | None = None
    jet_scale: float = pydantic.Field(default=1.0, gt=0, le=10)
    cross_section: float | None = pydantic.Field(default=None, gt=0, le=1e15)  # pb
    branching_fraction: float = pydantic.Field(default=1.0, gt=0, le=1)
    phase_space: str | None = None
    label: str | None = pydantic.Field(default=None, max_length=MAX_NAME_LENGTH)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _generated_is_a_template(cls, entry: Any) -> Any:
        is_generated = isinstance(entry, Mapping) and entry.get("process")
        return {"role": "hypothesis", **entry} if is_generated else entry

    @pydantic.model_validator(mode="after")
    def _one_origin(self) -> Sample:
        if self.files and self.process:
            raise ValueError("give files or a process, not both")
        if not self.process and (stray := self.model_fields_set & {"events", "settings"}):
            raise ValueError(f"{min(stray)} belongs to a generated sample. Give its process")
        return self


def check_sample_names(names: Iterable[str]) -> None:
    """Refuse a name that cannot be that of a folder in a ROOT file."""
    for name in names:
        is_plain = name.isprintable() and name == name.strip() and not re.search(r"[/\\;:]", name)
        if not (is_plain and name.strip(".") and len(name) <= MAX_NAME_LENGTH):
            raise ConfigError(
                f"{name[:MAX_NAME_LENGTH]!r} cannot name a sample. Use up to {MAX_NAME_LENGTH} "
                "characters, without / \\ ; or :, and put any other text in its label."
            )
