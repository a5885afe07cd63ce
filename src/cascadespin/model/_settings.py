"""The settings of a process: the user's, checked, over the defaults."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import pydantic

from cascadespin._tables import Table, validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.model._pdf import SHIPPED
from cascadespin.model._process import Process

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


def _table(process: Process) -> type[_Settings]:
    """`_Settings` with the couplings of `process`. One that is off by default may be None."""
    fields: dict[str, Any] = {}
    for key, default in process.couplings.items():
        kind: Any = Positive if key.endswith("_mass") else Number
        fields[key] = (kind | None if default is None else kind, default)
    return pydantic.create_model("Settings", __base__=_Settings, **fields)


def resolve(process: Process, given: Mapping[str, Any]) -> dict[str, Any]:
    """All settings of `process` as plain nested data, from nested or dotted ones."""
    table = _table(process)
    defaults: dict[str, dict[str, Any]] = {
        "masses": dict(process.masses),
        "widths": {d.parent.name: process.widths.get(d.parent.name, 0.0) for d in process.decays},
        "chirality": {
            d.parent.name: d.chirality for d in process.decays if d.chirality is not None
        },
    }
    known = [key for key in table.model_fields if key not in defaults]
    known += [f"{group}.{name}" for group, names in defaults.items() for name in names]

    chosen: dict[str, Any] = {}
    for dotted, value in _flatten(given):
        # A config's mass entry is taken whole; only its value concerns the generator.
        entry, _, part = dotted.rpartition(".")
        is_entry = entry.startswith("masses.") and entry in known
        if is_entry and part in ("error", "particles"):
            continue
        key = entry if entry.startswith("masses.") and part == "value" else dotted
        if key not in known:
            raise ConfigError(f"{process.name} has no setting {key!r}. {suggest(key, known)}")
        group, _, name = key.rpartition(".")
        value_ = os.fspath(value) if isinstance(value, os.PathLike) else value
        (chosen.setdefault(group, {}) if group else chosen)[name] = value_

    settings = validate(table, chosen, process.name).model_dump()
    for group, values in defaults.items():
        own, settings[group] = settings[group], {}
        for name, value in (values | own).items():
            settings[group][name] = value(settings["masses"]) if callable(value) else value
    _check_spectrum(process, settings)
    return settings


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _check_spectrum(process: Process, settings: Mapping[str, Any]) -> None:
    masses = settings["masses"]
    for decay in process.decays:
        name = decay.parent.name
        parent, first, second = (
            masses.get(particle.name, 0.0) for particle in (decay.parent, decay.first, decay.second)
        )
        if parent <= first + second:
            raise ConfigError(
                f"{process.name}: the masses forbid the decay {decay}, since {parent:g} GeV is not "
                f"above {first:g} + {second:g} GeV. Raise masses.{name}, or lower a daughter's."
            )
        if settings["widths"][name] >= parent:
            raise ConfigError(
                f"{process.name}: widths.{name} is {settings['widths'][name]:g} GeV. "
                f"Give a width below the mass of {parent:g} GeV."
            )
    threshold = sum(masses[particle.name] for particle in process.pair)
    if threshold >= settings["energy"]:
        raise ConfigError(
            f"{process.name}: the pair's masses add up to {threshold:g} GeV, but the collision "
            f"energy is {settings['energy']:g} GeV. Lower the masses, or raise energy (in GeV)."
        )
