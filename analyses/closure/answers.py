"""The true answer of a row, and the package's, from a result's summary."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """The package's answer, and the p-value of the truth. It is None where there is no verdict."""

    text: str
    p_value: float | None


def _refusal(summary: Mapping[str, Any]) -> Outcome | None:
    """The checks that the leading conclusion failed, if any."""
    checks = summary["conclusions"][0].get("checks", []) if summary["conclusions"] else []
    failed = [check["name"] for check in checks if not check["passed"]]
    return Outcome(f"no verdict: {', '.join(failed)}", None) if failed else None


@dataclass(frozen=True)
class Spins:
    """The scan must keep these spins, in the order of ``[masses]``."""

    spins: tuple[float, ...]

    def __str__(self) -> str:
        return ", ".join(str(Fraction(spin)) for spin in self.spins)

    def outcome(self, summary: Mapping[str, Any]) -> Outcome:
        rows = summary["samples"]["data"].get("spin_scan")
        if (refusal := _refusal(summary)) or not rows:
            return refusal or Outcome("no scan", None)
        (true,) = (row for row in rows if tuple(row["spins"].values()) == self.spins)
        excluded = sum(row["excluded"] for row in rows if row is not true)
        fate = "**excluded**" if true["excluded"] else "kept"
        return Outcome(f"{fate}; {excluded} of {len(rows) - 1} others excluded", true["p_value"])


@dataclass(frozen=True)
class Template:
    """The spin test must keep the sample of this name."""

    name: str

    def __str__(self) -> str:
        return self.name.upper()

    def outcome(self, summary: Mapping[str, Any]) -> Outcome:
        test = summary["samples"]["data"].get("spin_test")
        if (refusal := _refusal(summary)) or not test:
            return refusal or Outcome("no test", None)
        rivals = dict(test["p_values"])
        true = rivals.pop(self.name)
        others = ", ".join(
            f"{name.upper()} {'excluded' if p < 0.05 else 'kept'}" for name, p in rivals.items()
        )
        text = "**excluded**" if true < 0.05 else "kept"
        if angles := test.get("angles_only"):
            text += f" (angles alone: p = {angles['p_values'][self.name]:.2g})"
        return Outcome(f"{text}; {others}", true)


@dataclass(frozen=True)
class Value:
    """The table at `keys` in ``samples.data`` must have this ``value``, within its ``error``."""

    label: str
    true: float
    keys: tuple[str, ...]
    bin: int | None = None  # of an unfolded distribution

    def __str__(self) -> str:
        return f"{self.label} = {self.true:g}"

    def outcome(self, summary: Mapping[str, Any]) -> Outcome:
        found = summary["samples"]["data"]
        for key in self.keys:
            found = found.get(key) or {}
        if (refusal := _refusal(summary)) or not found:
            return refusal or Outcome("no value", None)
        if self.bin is not None:
            found = {
                "value": found["values"][self.bin],
                "error": found["errors"]["total"][self.bin],
            }
        value, error = found["value"], found["error"]
        digits = max(0, 1 - math.floor(math.log10(error)))
        p_value = math.erfc(abs(value - self.true) / error / math.sqrt(2))
        return Outcome(f"{value:.{digits}f} ± {error:.{digits}f}", p_value)
