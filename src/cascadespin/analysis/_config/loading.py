"""From a config as it was written to tables that stand alone: overrides, paths, SLHA masses."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cascadespin._tables import CONFIGS, merged, read_toml
from cascadespin.analysis._config.migrations import convert_keys, migrate
from cascadespin.analysis._config.overrides import split_key
from cascadespin.detector import Detector
from cascadespin.detector._detector import is_card
from cascadespin.errors import ConfigError, suggest
from cascadespin.io._formats import format_of

MAX_DEPTH = 12


def built_in() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    return {path.stem: path for path in sorted(CONFIGS.glob("*.toml"))}


def read(source: str) -> tuple[Path, dict[str, Any]]:
    """The folder that a config's paths start from, and its tables."""
    known = built_in()
    path = Path(source)
    if not os.path.exists(path) or path.is_dir():  # noqa: PTH110, which raises on a long name
        if (name := source.strip().lower().replace("_", "-")) not in known:
            raise ConfigError(
                f"{source}: neither a config file nor a built-in config. {suggest(name, known)}"
            )
        path = known[name]
    try:
        return path.parent, read_toml(path)
    except ConfigError as error:
        if format_of(str(path)) is None:
            raise
        raise ConfigError(
            f"{source}: holds events, where a config is expected. Put a TOML file or the name of "
            f"a built-in config before it. {suggest('', known)}"
        ) from error


def prepared(
    tables: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any]
) -> tuple[Any, list[str]]:
    """The tables with `overrides` applied and their files' content filled in, and those files.

    A file's own paths start from its `folder`, and those of overrides from the working directory.
    What has the wrong type is left for the model to refuse.
    """
    result = _anchored(_copied(tables), folder)
    migrate(result)
    for key, value in overrides.items():
        _override(result, split_key(key), _copied(value, key.count(".")))
    result = _anchored(result, Path())
    migrate(result)
    convert_keys(result, overrides)
    _fill_masses(result)
    files = [result.get("slha"), _inline_detector(result)]
    return result, [file for file in files if isinstance(file, str)]


def _copied(value: Any, depth: int = 0) -> Any:
    if depth > MAX_DEPTH:
        raise ConfigError(f"tables are nested deeper than the limit of {MAX_DEPTH}. Flatten them.")
    if isinstance(value, Mapping):
        return {key: _copied(inner, depth + 1) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(inner, depth + 1) for inner in value]
    if isinstance(value, Detector):
        return _copied(value.model_dump())
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _entries(tables: dict[str, Any], name: str) -> dict[str, dict[str, Any]]:
    table = tables.get(name)
    entries = table.items() if isinstance(table, dict) else ()
    return {key: entry for key, entry in entries if isinstance(entry, dict)}


def _override(tables: dict[str, Any], keys: list[str], value: Any) -> None:
    if keys[0] == "masses" and len(keys) == 2 and isinstance(value, int | float):
        keys.append("value")
    table = tables
    for depth, key in enumerate(keys[:-1]):
        if keys[0] == "masses" and depth == 1 and isinstance(table.get(key), int | float):
            table[key] = {"value": table[key]}
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise ConfigError(
                f"cannot set {'.'.join(keys)}, since {key} is not a table. Set {key} as a whole."
            )
    if value is None:
        table.pop(keys[-1], None)
        return
    # Of two keys that exclude each other, the override wins.
    rivals = {
        ("masses", "value"): ["pdg_id"],
        ("masses", "pdg_id"): ["value"],
        ("samples", "files"): ["process", "reweight", "events", "settings"],
        ("samples", "process"): ["files", "hypothesis", "reweight"],
        ("samples", "hypothesis"): ["process"],
        ("samples", "reweight"): ["files", "process", "events", "settings"],
    }
    if len(keys) == 3:
        if keys[0] == "samples" and table.get("process"):
            table.setdefault("role", "hypothesis")
        for rival in rivals.get((keys[0], keys[2]), []):
            table.pop(rival, None)
    table[keys[-1]] = {"base": value} if keys == ["detector"] and isinstance(value, str) else value


def _anchored(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The tables, with each relative path made absolute from `folder`."""
    folder = folder.absolute()

    def anchored(path: Any) -> Any:
        if not isinstance(path, str) or "://" in path:
            return path
        path = os.path.expanduser(path)  # noqa: PTH111, which raises on an unknown user
        is_pattern = any(sign in path for sign in "*?[") and not os.path.exists(folder / path)  # noqa: PTH110
        return os.path.join(glob.escape(str(folder)) if is_pattern else folder, path)  # noqa: PTH118

    if "slha" in tables:
        tables["slha"] = anchored(tables["slha"])
    if isinstance(tables.get("detector"), str):
        tables["detector"] = {"base": tables["detector"]}
    detector = tables.get("detector")
    for key in ("base", "learnt") if isinstance(detector, dict) else ():
        if isinstance(name := tables["detector"].get(key), str):
            is_file = name.lower().endswith((".toml", ".tcl")) or os.path.isfile(folder / name)  # noqa: PTH113
            tables["detector"][key] = anchored(name) if is_file else name
    for sample in _entries(tables, "samples").values():
        files = sample.get("files")
        if isinstance(files, str | list):
            sample["files"] = [anchored(f) for f in ([files] if isinstance(files, str) else files)]
        settings = sample.get("settings")
        if isinstance(settings, dict) and os.path.exists(folder / str(settings.get("pdf"))):  # noqa: PTH110
            settings["pdf"] = anchored(settings["pdf"])
    return tables


def _inline_detector(tables: dict[str, Any]) -> str | None:
    """Replace the name of a detector's file by its content, and return that name."""
    detector = tables.get("detector")
    if not isinstance(detector, dict) or "base" not in detector:
        return None
    if not isinstance(base := detector["base"], str):
        raise ConfigError(
            "detector.base must be a text: the name of a built-in detector, or a file."
        )
    if is_card(base):  # it is learnt once the tree's samples are known
        return base
    if Path(base).is_absolute():
        del detector["base"]
        tables["detector"] = merged(Detector.load(base).model_dump(), detector)
        return base
    return None


def _fill_masses(tables: dict[str, Any]) -> None:
    """Replace each ``pdg_id`` in ``[masses]`` by the mass and width in the SLHA file."""
    entries = {k: entry for k, entry in _entries(tables, "masses").items() if "pdg_id" in entry}
    if not entries:
        return
    from cascadespin.io import slha

    if not isinstance(path := tables.get("slha"), str):
        raise ConfigError(
            f"masses.{next(iter(entries))} has a pdg_id, but no spectrum is named. "
            'Put slha = "FILE" at the top of the config.'
        )
    ids = {k: abs(e["pdg_id"]) for k, e in entries.items() if type(e["pdg_id"]) is int}
    masses = slha.read_masses(path, set(ids.values()))
    widths = slha.read_widths(path, {n for key, n in ids.items() if "width" not in entries[key]})
    for key, entry in entries.items():
        pdg_id = entry.pop("pdg_id")
        if "value" in entry or type(pdg_id) is not int:
            raise ConfigError(f"masses.{key}: give either a value or a whole number as pdg_id.")
        if abs(pdg_id) not in masses:
            raise ConfigError(
                f"{path} has no mass for PDG id {pdg_id} (masses.{key}). "
                f"It has: {', '.join(map(str, masses))}."
            )
        entry["value"] = masses[abs(pdg_id)]
        if abs(pdg_id) in widths:
            entry.setdefault("width", widths[abs(pdg_id)])
