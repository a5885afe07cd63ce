"""The three tables that describe a decay: ``[topology]``, ``[visible]`` and ``[masses]``."""

from __future__ import annotations

from typing import Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.errors import suggest

#: The collection of the events in which each source of visible particles is found.
SOURCES = {
    "leptons": "leptons",
    "electrons": "leptons",
    "muons": "leptons",
    "taus": "taus",
    "photons": "photons",
    "jets": "jets",
    "bjets": "jets",
}


class Visible(Table):
    """Where a visible particle is looked for: an entry of ``[visible]``."""

    source: str = pydantic.Field(alias="from")
    charge: Literal[1, -1] | None = None

    @pydantic.field_validator("source")
    @classmethod
    def _known_source(cls, source: str) -> str:
        if (name := source.strip().lower()) not in SOURCES:
            raise ValueError(f"no such source. {suggest(name, SOURCES)}")
        return name

    @property
    def collection(self) -> str:
        """The collection of the events that holds this particle."""
        return SOURCES[self.source]


class Mass(Table):
    """A measured mass, its error and the natural width, in GeV: an entry of ``[masses]``."""

    value: float = pydantic.Field(ge=0, le=1e6)
    error: float = pydantic.Field(default=0.0, ge=0, le=1e6)
    width: float = pydantic.Field(default=0.0, ge=0, le=1e6)
    particles: tuple[str, ...] = ()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _bare_value(cls, entry: Any) -> Any:
        return {"value": entry} if isinstance(entry, int | float) else entry


class TopologyTable(Table):
    """The ``[topology]`` table."""

    decays: tuple[str, ...]
    invisible: tuple[str, ...]
    missing_pt: bool = False
    opposite_sign_same_flavour: tuple[tuple[str, str], ...] = ()
    opposite_sign: tuple[tuple[str, str], ...] = ()


class Tables(Table):
    """All three."""

    topology: TopologyTable
    visible: dict[str, Visible]
    masses: dict[str, Mass]
