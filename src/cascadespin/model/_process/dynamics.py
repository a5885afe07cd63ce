"""A process with its settings: all that the generator and the weights take."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pydantic

from cascadespin._tables import validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.model._helicity.split import Split
from cascadespin.model._particles import Particle
from cascadespin.model._process.process import (
    Decay,
    Node,
    Process,
    TauDecay,
    followed,
    has_chirality,
    has_cp_phase,
)
from cascadespin.model._production.channels import ELECTRONS, check_channel
from cascadespin.model._production.pdf import SHIPPED
from cascadespin.model.vertices import phase_space

_NEAR_THRESHOLD = 5  # widths
_LARGEST = 1e9  # keeps every power of a mass or coupling finite


def _no_bool(value: Any) -> Any:
    if value is True or value is False:
        raise ValueError("give a number, not true or false")
    return value


def _hand(value: Any) -> Any:
    if isinstance(value, str):
        value = {"left": -1.0, "right": 1.0}.get(value.lower(), value)
    try:
        if abs(float(value)) <= 1:
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("give 'left', 'right' or a number from -1 (left) to 1 (right)")


Number = Annotated[
    float,
    pydantic.Field(allow_inf_nan=False, gt=-_LARGEST, lt=_LARGEST),
    pydantic.BeforeValidator(_no_bool),
]
GeV = Annotated[Number, pydantic.Field(ge=0)]
Positive = Annotated[Number, pydantic.Field(gt=0)]
Chirality = Annotated[Number, pydantic.BeforeValidator(_hand)]


_COMMON = {"energy": 14_000.0, "pdf": SHIPPED, "pdf_member": 0, "scale_factor": 1.0}
# What a setting may be, by its group or else by the last word of its name. Others are numbers.
_KINDS: dict[str, Any] = {"masses": GeV, "widths": GeV, "pdf": str}
_KINDS |= {"member": Annotated[pydantic.NonNegativeInt, pydantic.BeforeValidator(_no_bool)]}
_KINDS |= dict.fromkeys(("mass", "width", "energy", "factor"), Positive)
_KINDS |= dict.fromkeys(("chirality", "velocity"), Chirality)


@dataclass(frozen=True)
class Dynamics:
    """A process, and the `changes` to its settings by their dotted keys.

    Attributes
    ----------
    roots : tuple of Node
        The tree of an event, under the names of the user's.
    kept : dict
        Integrals, by all on which they depend. Copies share them.
    """

    process: Process
    roots: tuple[Node, ...]
    changes: Mapping[str, Any]
    is_isotropic: bool = False
    kept: dict[Any, Any] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All of them, as plain nested data."""
        return _resolved(self.process, self.changes)

    def checked(self) -> Dynamics:
        """Itself, unless its settings forbid a decay or the production."""
        for decay in self.process.decays:
            _check_decay(self, decay)
        _check_production(self)
        if self.correlation != 1 and len(self.chains) != 2:
            raise ConfigError(
                f"{self.process.name}: correlation is that between two chains, and the process "
                f"has {len(self.chains)}. Remove it."
            )
        return self

    def changed(self, settings: Mapping[str, Any]) -> Dynamics:
        """A copy with further changes, nested or dotted."""
        changes = {**self.changes, **flattened(settings)}
        return replace(self, changes=changes).checked() if settings else self

    def mass(self, kind: Particle) -> Any:
        """The pole mass in GeV, or None if the mass is free."""
        return self.settings["masses"].get(kind.species, 0.0)

    def least_mass(self, kind: Particle) -> float:
        """The mass, or the least that it can be if it is free."""
        if self.mass(kind) is None and (decay := self.process.decay_of(kind)):
            return sum(map(self.least_mass, decay.daughters))
        return self.mass(kind) or 0.0

    def threshold(self, decay: Decay) -> float:
        """The least mass in GeV of a parent. Two daughters with widths can share a deficit."""
        return sum(map(self.least_mass, decay.daughters)) - self.leeway(decay)

    def leeway(self, decay: Decay) -> float:
        """How near to threshold, in GeV, the daughters' masses are drawn jointly."""
        widths = [self.mass(kind) and self.width(kind) for kind in decay.daughters]
        return _NEAR_THRESHOLD * sum(widths) if len(widths) == 2 and all(widths) else 0.0

    def is_virtual(self, kind: Particle) -> bool:
        """Whether it is a lepton collider's resonance, which has the mass of the collision."""
        is_lone = [each.name for each in self.process.pair] == [kind.name]
        return is_lone and self.process.channels[0].partons == ELECTRONS

    def width(self, kind: Particle) -> float:
        """The width in GeV."""
        return float(self.settings["widths"].get(kind.species, 0.0))

    def chirality(self, decay: Decay) -> float:
        """That of the decay's first daughter, or 0 if it has none."""
        return float(self.settings["chirality"].get(decay.parent.name, 0.0))

    def cp_phase(self, decay: Decay) -> float:
        """That of the decay in degrees, or 0."""
        return float(self.settings.get("cp_phase", {}).get(decay.parent.name, 0.0))

    @property
    def correlation(self) -> float:
        """The factor on the spin correlation of the two `chains`."""
        return float(self.settings.get("correlation", 1.0))

    @property
    def chains(self) -> tuple[Node, ...]:
        """The particles that decay among the pair, or among a resonance's daughters."""
        heads = self.roots if len(self.roots) > 1 else self.roots[0].daughters
        return tuple(node for node in heads if node.decay)


def optional_settings(process: Process) -> dict[str, Any]:
    """The settings that are listed only if they are given, with their defaults."""
    chiral = [f"chirality.{d.parent.name}" for d in process.decays if has_chirality(d)]
    phases = [f"cp_phase.{d.parent.name}" for d in process.decays if has_cp_phase(d)]
    return dict.fromkeys(chiral + phases, 0.0) | {"correlation": 1.0}


def _resolved(process: Process, changes: Mapping[str, Any]) -> dict[str, Any]:
    decays, widths = process.decays, process.widths
    settings: dict[str, Any] = {
        "masses": dict(process.masses),
        "widths": {d.parent.species: widths.get(d.parent.species, 0.0) for d in decays},
        "chirality": {d.parent.name: d.chirality for d in decays if d.chirality is not None},
        **_COMMON,
        **process.couplings,
    }
    known = optional_settings(process) | flattened(settings)
    for dotted, given in changes.items():
        # A config's mass entry is taken whole; only its value concerns the generator.
        entry, _, part = dotted.rpartition(".")
        is_entry = entry.startswith("masses.")
        if is_entry and entry in known and part in ("error", "particles"):
            continue
        key = entry if is_entry and part == "value" else dotted
        if key not in known:
            raise ConfigError(f"{process.name} has no setting {key!r}. {suggest(key, known)}")
        group, _, name = key.rpartition(".")
        kind = _KINDS.get(group or name.rpartition("_")[2], Number)
        kind = kind | None if known[key] is None else kind
        value = {key: os.fspath(given) if isinstance(given, os.PathLike) else given}
        checked = validate(pydantic.RootModel[dict[str, kind]], value, process.name)  # type: ignore[valid-type]
        (settings.setdefault(group, {}) if group else settings)[name] = checked.root[key]
    return settings | {"masses": followed(settings["masses"])}


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": each for inner, each in flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _check_decay(model: Dynamics, decay: Decay) -> None:
    process, name = model.process, decay.parent.species
    if (parent := model.mass(decay.parent)) is None:
        return
    light = [*map(model.least_mass, decay.daughters)]
    if parent <= model.threshold(decay):
        raise ConfigError(
            f"{process.name}: the masses forbid the decay {decay}, since {parent:g} GeV is not "
            f"above {' + '.join(f'{mass:g}' for mass in light)} GeV. "
            f"Raise masses.{name}, or lower a daughter's."
        )
    if model.width(decay.parent) >= parent:
        raise ConfigError(
            f"{process.name}: widths.{name} is {model.width(decay.parent):g} GeV. "
            f"Give a width below the mass of {parent:g} GeV."
        )
    is_fixed = None not in map(model.mass, decay.daughters) and parent > sum(light)
    has_amplitudes = decay.vertex is not phase_space and not isinstance(decay.vertex, TauDecay)
    if not (is_fixed and has_amplitudes) or decay.others:
        return
    split = Split.in_two(np.array([parent]), [np.array([mass]) for mass in light])
    if not decay.amplitudes(split, model.chirality(decay)).any():
        raise ConfigError(
            f"{process.name}: angular momentum or the vertex forbids the decay {decay}, whose "
            "amplitude is zero. Change the vertex, the spins or the masses."
        )


def _check_production(model: Dynamics) -> None:
    process, settings = model.process, model.settings
    for channel in process.channels:
        check_channel(channel, process.pair)
    masses = [*map(model.least_mass, process.pair)]
    first = process.channels[0]
    if first.has_rate and first.partons == ((21, 21),) and len(set(masses)) > 1:
        raise ConfigError(
            f"{process.name}: gluons make a particle and its antiparticle, but the masses of the "
            "pair differ. Make them equal, or declare a Hypothesis."
        )
    if sum(masses) >= settings["energy"] and (len(masses) == 2 or first.partons != ELECTRONS):
        raise ConfigError(
            f"{process.name}: the pair's masses add up to {sum(masses):g} GeV, but the collision "
            f"energy is {settings['energy']:g} GeV. Lower the masses, or raise energy (in GeV)."
        )
