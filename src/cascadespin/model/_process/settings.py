"""The settings of a process: the user's, checked, over the defaults."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pydantic

from cascadespin._tables import Table, validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.model._helicity.split import Split
from cascadespin.model._particles import Particle
from cascadespin.model._process.process import Decay, Masses, Process, followed
from cascadespin.model._production.channels import ELECTRONS, check_channel
from cascadespin.model._production.pdf import SHIPPED
from cascadespin.model.vertices import phase_space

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


class _Settings(Table):
    """The settings that every process has."""

    masses: dict[str, GeV] = pydantic.Field(default_factory=dict)
    widths: dict[str, GeV] = pydantic.Field(default_factory=dict)
    chirality: dict[str, Chirality] = pydantic.Field(default_factory=dict)
    energy: Positive = 14_000.0
    pdf: str = SHIPPED
    pdf_member: int = pydantic.Field(default=0, ge=0)
    scale_factor: Positive = 1.0


@functools.cache
def _table(couplings: tuple[tuple[str, float | None], ...]) -> type[_Settings]:
    """`_Settings` with these couplings and defaults. One that is off by default may be None."""
    fields: dict[str, Any] = {}
    for key, default in couplings:
        is_positive = key.endswith(("_mass", "_width", "energy"))
        is_bounded = key.endswith(("_chirality", "_velocity"))
        kind: Any = Positive if is_positive else Chirality if is_bounded else Number
        fields[key] = (kind | None if default is None else kind, default)
    return pydantic.create_model("Settings", __base__=_Settings, **fields)


def resolve(process: Process, *given: Mapping[str, Any]) -> dict[str, Any]:
    """All settings of `process` as plain nested data, from layers of nested or dotted ones."""
    table = _table(tuple(process.couplings.items()))
    defaults: dict[str, dict[str, Any]] = {
        "masses": dict(process.masses),
        "widths": {
            d.parent.species: process.widths.get(d.parent.species, 0.0) for d in process.decays
        },
        "chirality": {
            d.parent.name: d.chirality for d in process.decays if d.chirality is not None
        },
    }
    known = [key for key in table.model_fields if key not in defaults]
    known += [f"{group}.{name}" for group, names in defaults.items() for name in names]

    chosen: dict[str, Any] = {}
    for dotted, value in (item for layer in given for item in flattened(layer).items()):
        # A config's mass entry is taken whole; only its value concerns the generator.
        entry, _, part = dotted.rpartition(".")
        is_entry = entry.startswith("masses.") and entry in known
        if is_entry and part in ("error", "particles"):
            continue
        key = entry if entry.startswith("masses.") and part == "value" else dotted
        if key not in known:
            raise ConfigError(f"{process.name} has no setting {key!r}. {suggest(key, known)}")
        group, _, name = key.rpartition(".")
        if value is None and group == "masses" and process.masses[name] is None:
            continue
        value_ = os.fspath(value) if isinstance(value, os.PathLike) else value
        (chosen.setdefault(group, {}) if group else chosen)[name] = value_

    settings = validate(table, chosen, process.name).model_dump()
    settings |= {group: followed(values | settings[group]) for group, values in defaults.items()}
    for decay in process.decays:
        _check_decay(process, settings, decay)
    _check_production(process, settings)
    return settings


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": each for inner, each in flattened(value).items()}
        else:
            flat[key] = value
    return flat


def least_mass(process: Process, masses: Masses, kind: Particle) -> float:
    """The mass of `kind`, or the least that it can have if that is free."""
    mass, decay = masses.get(kind.species, 0.0), process.decay_of(kind)
    if mass is None and decay:
        return sum(least_mass(process, masses, daughter) for daughter in decay.daughters)
    return mass or 0.0


def _check_decay(process: Process, settings: Mapping[str, Any], decay: Decay) -> None:
    name, masses = decay.parent.species, settings["masses"]
    if (parent := masses.get(name, 0.0)) is None:
        return
    light = [least_mass(process, masses, kind) for kind in decay.daughters]
    if parent <= sum(light):
        raise ConfigError(
            f"{process.name}: the masses forbid the decay {decay}, since {parent:g} GeV is not "
            f"above {' + '.join(f'{mass:g}' for mass in light)} GeV. "
            f"Raise masses.{name}, or lower a daughter's."
        )
    if settings["widths"][name] >= parent:
        raise ConfigError(
            f"{process.name}: widths.{name} is {settings['widths'][name]:g} GeV. "
            f"Give a width below the mass of {parent:g} GeV."
        )
    is_free = any(masses.get(kind.species, 0.0) is None for kind in decay.daughters)
    if not (is_free or decay.others or decay.vertex is phase_space):
        chirality = settings["chirality"].get(decay.parent.name, 0.0)
        if not _has_amplitude(decay, chirality, parent, *light):
            raise ConfigError(
                f"{process.name}: angular momentum or the vertex forbids the decay {decay}, whose "
                "amplitude is zero. Change the vertex, the spins or the masses."
            )


@functools.lru_cache(maxsize=256)
def _has_amplitude(decay: Decay, chirality: float, *masses: float) -> bool:
    parent, *light = np.array(masses)[:, None]
    return bool(decay.amplitudes(Split.in_two(parent, light), chirality).any())


def _check_production(process: Process, settings: Mapping[str, Any]) -> None:
    for channel in process.channels:
        check_channel(channel, process.pair)
    masses = [least_mass(process, settings["masses"], kind) for kind in process.pair]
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
