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


def tally_index(old: dict[str, Any]) -> dict[str, Any]:
    """The index of a tally of format 2, where names implied the class and the scaling of a sum."""
    kinds = dict.fromkeys(("distributions", "truth_distributions"), "Distribution")
    kinds |= {"moments": "Moments", "event_samples": "EventSample", "spin_sums": "SpinSums"}
    kinds |= {"overlaps": "Overlap", "variations": "Tally", "reweighted": "Tally"}
    index = old | {part: {k: [kinds[part]] for k in old[part]} for part in old.keys() & kinds}
    index["weight_sums"] = {k: ["WeightSums", *v] for k, v in old.get("weight_sums", {}).items()}
    for key, value in old.get("counts", {}).items():
        if key.startswith(("sum_of_weights", "sum_of_squares")):
            index["counts"][key] = ["Weighted", value, 2 if "squares" in key else 1]
    return index
