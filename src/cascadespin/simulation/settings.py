"""The settings of a process: the user's, checked, over the defaults."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

from cascadespin.errors import ConfigError, suggest
from cascadespin.simulation.model import Process
from cascadespin.simulation.pdf import SHIPPED

_HANDS = {"left": -1.0, "right": 1.0}
_LARGEST = 1e9  # keeps every power of a mass or coupling finite


def resolve(process: Process, given: Mapping[str, Any]) -> dict[str, Any]:
    """All settings of `process` as plain nested data, from nested or dotted ones."""
    defaults: dict[str, Any] = {
        "energy": 14_000.0,
        "pdf": SHIPPED,
        "pdf_member": 0,
        "scale_factor": 1.0,
        **process.couplings,
        **{f"masses.{name}": mass for name, mass in process.masses.items()},
    }
    for decay in process.decays:
        name = decay.parent.name
        defaults[f"widths.{name}"] = process.widths.get(name, 0.0)
        if decay.chirality is not None:
            defaults[f"chirality.{name}"] = decay.chirality

    chosen = {}
    for dotted, value in _flatten(given):
        key = dotted
        if dotted.startswith("masses.") and dotted.count(".") == 2:
            # A config's mass entry is taken whole; only its value concerns the generator.
            entry, _, part = dotted.rpartition(".")
            if part in ("error", "particles") and entry in defaults:
                continue
            key = entry if part == "value" else dotted
        if key not in defaults:
            raise ConfigError(f"{process.name} has no setting {key!r}. {suggest(key, defaults)}")
        chosen[key] = None if value is None is defaults[key] else _checked(key, value)

    settings: dict[str, Any] = {"masses": {}, "widths": {}, "chirality": {}}
    for key, value in (defaults | chosen).items():
        table, _, name = key.rpartition(".")
        resolved = value(settings["masses"]) if callable(value) else value
        (settings[table] if table else settings)[name] = resolved
    _check_spectrum(process, settings)
    return settings


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _checked(key: str, value: Any) -> Any:
    """The value of one setting, in its type."""
    if key == "pdf":
        if isinstance(value, str | os.PathLike):
            return os.fspath(value)
        raise ConfigError(f"pdf is {value!r}. Give the name or the folder of a set.")
    if key.startswith("chirality.") and isinstance(value, str):
        value = _HANDS.get(value.lower(), value)
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan

    if key.startswith("chirality."):
        valid, wanted = abs(number) <= 1, "'left', 'right' or a number from -1 (left) to 1 (right)"
    elif key == "pdf_member":
        valid, wanted = number >= 0 and number.is_integer(), "a whole number, 0 or more"
    elif key.startswith(("masses.", "widths.")):
        valid, wanted = 0 <= number < _LARGEST, "a number of GeV, 0 or more"
    elif key in ("energy", "scale_factor") or key.endswith("_mass"):
        valid, wanted = 0 < number < _LARGEST, "a positive number"
    else:
        valid, wanted = abs(number) < _LARGEST, "a number"
    if not valid:
        raise ConfigError(f"The setting {key} is {value!r}. Give {wanted}.")
    return int(number) if key == "pdf_member" else number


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
