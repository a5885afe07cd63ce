"""Configs of earlier formats, brought to the present one with their meaning unchanged."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pydantic

from cascadespin._tables import Table, validate
from cascadespin.errors import ConfigError

FORMAT = 3


class _Sides(Table):
    up: dict[str, str] = pydantic.Field(min_length=1)
    down: dict[str, str] = pydantic.Field(default_factory=dict)


class _Systematics(Table):
    """``[spin_test.systematics]`` of format 2."""

    template_statistics: bool = False
    masses: bool | dict[str, dict[str, pydantic.FiniteFloat]] = False
    jet_scale: float = pydantic.Field(default=0.0, ge=0, lt=1)
    scale_factor: float = pydantic.Field(default=1.0, ge=1, le=100)
    samples: dict[str, _Sides] = pydantic.Field(default_factory=dict)


def migrate(tables: dict[str, Any]) -> None:
    """Change `tables` in place. A config that states no format is taken as a present one."""
    version = tables.get("format", FORMAT)
    if type(version) is not int or not 1 <= version <= FORMAT:
        raise ConfigError(
            f"format = {version!r}, and this version reads the formats 1 to {FORMAT}. "
            "Upgrade cascadespin."
        )
    if version == 1 and isinstance(run := tables.setdefault("run", {}), dict):
        # Its default detectors were Gaussian, and generated samples stayed at parton level.
        run.setdefault("default_detectors", "gaussian")
    if version < FORMAT:
        tables["format"] = FORMAT
        # Results spelt this default out, and it would now stand against `run.energy`.
        if isinstance(table := tables.get("reconstruction"), dict) and table.get("sqrt_s") == 14e3:
            del table["sqrt_s"]
        table = tables.setdefault("reconstruction", {})
        if isinstance(table, dict) and isinstance(priors := table.setdefault("priors", {}), dict):
            priors.setdefault("mass_power", 4.5)  # the default of those formats


def convert_keys(tables: dict[str, Any], overridden: Iterable[str]) -> None:
    """Move the keys of format 2 to their present places. A config of any format may use them.

    What the `overridden` keys of that format had become in an earlier loading is dropped.
    """
    test, weights = tables.get("spin_test", {}), tables.get("weights", {})
    found = weights.get("variations", {}) if isinstance(weights, dict) else None
    if not (isinstance(test, dict) and isinstance(found, dict)):
        return
    if "luminosity" in test:
        test["projection"] = test.pop("luminosity")
    whole = {"spin_test", "spin_test.systematics"} & set(overridden)
    for old, kind in {
        **{k: k for k in _Systematics.model_fields},
        "samples": "alternatives",
    }.items():
        if whole or f"spin_test.systematics.{old}" in overridden:
            for name, entry in list(found.items()):
                if isinstance(entry, dict) and entry.get("templates_only") and entry.get(kind):
                    del found[name]
    if "systematics" not in test:
        return
    given = validate(_Systematics, test.pop("systematics"), under="spin_test.systematics")
    if "template_statistics" in given.model_fields_set:
        test["template_statistics"] = given.template_statistics
    new: dict[str, Any] = {"jet_scale": {"jet_scale": given.jet_scale}} if given.jet_scale else {}
    new |= {"scale_factor": {"scale_factor": given.scale_factor}} if given.scale_factor > 1 else {}
    masses = {"mass": True} if given.masses is True else given.masses or {}
    new |= {name: {"masses": shifts} for name, shifts in masses.items()}
    for name, sides in given.samples.items():
        alternatives = new.setdefault(name, {}).setdefault("alternatives", {})
        for side, pairs in sides:
            for sample, other in pairs.items():
                alternatives.setdefault(sample, {})[side] = other
                _set_apart(tables.get("samples"), other)
    for name, entry in new.items():
        is_taken = isinstance(found.get(name), dict) and not found[name].get("templates_only")
        found[f"{name} of the templates" if is_taken else name] = entry | {"templates_only": True}
    tables["weights"] = weights | {"variations": found}


def _set_apart(samples: Any, name: str) -> None:
    """Give a sample that stands in for another the role for that, if it would count as data."""
    entry = samples.get(name) if isinstance(samples, dict) else None
    if isinstance(entry, dict):
        is_template = entry.keys() & {"process", "hypothesis", "reweight"}
        if entry.get("role", "hypothesis" if is_template else "data") == "data":
            entry["role"] = "variation"


def tally_index(old: dict[str, Any]) -> dict[str, Any]:
    """The index of a tally of format 2, where names implied the class and the scaling of a sum."""
    kinds = dict.fromkeys(("distributions", "truth_distributions"), "Distribution")
    kinds |= {"moments": "Moments", "event_samples": "EventSample", "spin_sums": "SpinSums"}
    kinds |= {"overlaps": "Overlap", "variations": "Tally", "reweighted": "Tally"}
    index: dict[str, Any] = old | {
        part: {k: [kinds[part]] for k in old[part]} for part in old.keys() & kinds
    }
    index["weight_sums"] = {k: ["WeightSums", *v] for k, v in old.get("weight_sums", {}).items()}
    for key, value in old.get("counts", {}).items():
        if key.startswith(("sum_of_weights", "sum_of_squares")):
            index["counts"][key] = ["Weighted", value, 2 if "squares" in key else 1]
    return index
