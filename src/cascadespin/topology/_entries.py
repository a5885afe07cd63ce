"""The three tables that describe a decay: ``[topology]``, ``[visible]`` and ``[masses]``."""

from __future__ import annotations

import re
from typing import Any, Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.errors import suggest
from cascadespin.kinematics import P4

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
#: The source of all that a tau can leave: an electron, a muon or its hadrons.
TAU_DECAYS = "tau_decays"


def parts_of(source: str) -> tuple[str, ...]:
    """The `SOURCES` that make up a source."""
    return ("leptons", "taus") if source == TAU_DECAYS else (source,)


class Visible(Table):
    """Where a visible particle is looked for: an entry of ``[visible]``."""

    source: str = pydantic.Field(alias="from")
    charge: Literal[1, -1] | None = None
    flavour: Literal["b", "light"] | None = None

    @pydantic.model_validator(mode="after")
    def _flavour_of_a_jet(self) -> Visible:
        if self.flavour and self.source != "jets" and (self.source, self.flavour) != ("bjets", "b"):
            raise ValueError(f'{self.source} are never of flavour "{self.flavour}". Drop that key')
        return self

    @pydantic.field_validator("source")
    @classmethod
    def _known_source(cls, source: str) -> str:
        if (name := source.strip().lower()) not in (known := [*SOURCES, TAU_DECAYS]):
            raise ValueError(f"no such source. {suggest(name, known)}")
        return name

    @property
    def collection(self) -> str:
        """The events' collection that holds this particle. Of two, the one it is treated as."""
        return self.collections[-1]

    @property
    def collections(self) -> tuple[str, ...]:
        """All collections in which it is looked for."""
        return tuple(SOURCES[part] for part in parts_of(self.source))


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


class MomentumErrors(Table):
    """Independent Gaussian errors on the components of a four-momentum, in GeV."""

    px: float = pydantic.Field(default=0.0, ge=0, le=1e6)
    py: float = pydantic.Field(default=0.0, ge=0, le=1e6)
    pz: float = pydantic.Field(default=0.0, ge=0, le=1e6)
    E: float = pydantic.Field(default=0.0, ge=0, le=1e6)


class TotalMomentum(Table):
    """The sum of all final particles at a lepton collider, in GeV.

    Its `errors` allow for the spread of the beams and for their radiation.
    """

    px: pydantic.FiniteFloat = 0.0
    py: pydantic.FiniteFloat = 0.0
    pz: pydantic.FiniteFloat = 0.0
    E: float = pydantic.Field(gt=0, le=1e6)
    errors: MomentumErrors = MomentumErrors()

    @property
    def value(self) -> P4:
        """The four-momentum."""
        return P4(self.px, self.py, self.pz, self.E)

    @property
    def mass(self) -> float:
        """The collision energy in GeV."""
        return float(max(self.value @ self.value, 0.0) ** 0.5)

    @property
    def error(self) -> P4:
        """The error on each component, which is 0 where it is exact."""
        return P4(**dict(self.errors))


class TopologyTable(Table):
    """The ``[topology]`` table."""

    decays: tuple[str, ...]
    invisible: tuple[str, ...]
    missing_pt: bool = False
    opposite_sign_same_flavour: tuple[tuple[str, str], ...] = ()
    opposite_sign: tuple[tuple[str, str], ...] = ()
    total_momentum: TotalMomentum | None = None
    labels: dict[str, str] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("labels")
    @classmethod
    def _drawable(cls, labels: dict[str, str]) -> dict[str, str]:
        for name, label in labels.items():
            if not 0 < len(label) <= 100 or len(re.findall(r"(?<!\\)\$", label)) % 2:
                raise ValueError(f"give {name!r} 1 to 100 characters, with its $ signs in pairs")
            if not label.isprintable():
                raise ValueError(
                    f"a backslash of {name!r} was read as an escape. Use single quotes"
                )
        return labels


class Tables(Table):
    """All three."""

    topology: TopologyTable
    visible: dict[str, Visible]
    masses: dict[str, Mass]
