"""Configs of earlier formats, brought to the present one with their meaning unchanged."""

from __future__ import annotations

from typing import Any

from cascadespin.errors import ConfigError

FORMAT = 2


def migrate(tables: dict[str, Any]) -> None:
    """Change `tables` in place. A config that states no format is taken as a present one."""
    version = tables.get("format", FORMAT)
    if type(version) is not int or not 1 <= version <= FORMAT:
        raise ConfigError(
            f"format = {version!r}, and this version reads the formats 1 to {FORMAT}. "
            "Upgrade cascadespin."
        )
    if version == 1:
        # Its default detectors were Gaussian, and generated samples stayed at parton level.
        if isinstance(run := tables.setdefault("run", {}), dict):
            run.setdefault("default_detectors", "gaussian")
        tables["format"] = 2
