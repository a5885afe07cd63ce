"""The result of a spin test on one data sample."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from cascadespin.inference._checks import Check, valid
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.moments import Measurement

#: The p-value below which data is said not to match a hypothesis.
MISMATCH = 0.01


@dataclass(frozen=True)
class Verdict:
    """What one data sample says about each hypothesis. A number that it cannot give is NaN.

    Attributes
    ----------
    events : float
        The effective number of events tested.
    log_likelihoods : mapping
        By hypothesis, less the highest.
    p_values : mapping
        How often data of that hypothesis would favour another one as strongly. The smallest
        possible value, ``1 / (pseudo-experiments + 1)``, is an upper bound.
    goodness_of_fit : mapping
        The p-value of the data's low moments of all observables, under that hypothesis.
    histogram : Distribution
        The data in the bins of the discriminant.
    pulls : mapping
        By hypothesis, the fitted nuisance parameters in units of their constraints.
    notes : tuple of str
        Whatever calls for care in reading the numbers.
    angles_only : Verdict or None
        The same from the angles alone, which depend less on masses, parton densities and scales.
    admixture : mapping or None
        The breakdown of the errors. It is the fraction of the signal that would have to follow the
        runner-up (``of``) and not the preferred hypothesis (``in``) to give the data's mean score:
        0 for data just like the one, and 1 for data just like the other. It has a ``value``, a
        total ``error``, and ``errors`` by source.
    checks : tuple of Check
        The conditions of the verdict, each with a ``name``, whether it has ``passed``, and a
        ``text``. Look at `valid` before you quote any number.
    """

    events: float
    log_likelihoods: Mapping[str, float]
    p_values: Mapping[str, float]
    goodness_of_fit: Mapping[str, float]
    histogram: Distribution = field(repr=False, compare=False)
    pulls: Mapping[str, Mapping[str, Measurement]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    angles_only: Verdict | None = None
    admixture: Mapping[str, Any] | None = None
    checks: tuple[Check, ...] = ()

    @property
    def valid(self) -> bool:
        """Whether it passes all its checks. If not, nothing is preferred or excluded."""
        return valid(self.checks)

    @property
    def preferred(self) -> str | None:
        """The likeliest hypothesis; None without events, in a tie, or if a fit failed."""
        best = [name for name, value in self.log_likelihoods.items() if value > -1e-9]
        return best[0] if len(best) == 1 else None

    @property
    def compatible(self) -> tuple[str, ...]:
        """The hypotheses that neither their p-value nor their goodness of fit rejects at 1%."""
        return tuple(
            name
            for name, p in self.p_values.items()
            if not (p < MISMATCH or self.goodness_of_fit[name] < MISMATCH)
        )

    def _under(self, checks: Sequence[Check]) -> Verdict:
        """With further checks, which hold for the angles too. A failed one becomes a note."""
        failed = [check.text for check in checks if not check.passed]
        new = [check for check in checks if check not in self.checks]
        return replace(
            self,
            checks=(*new, *self.checks),
            notes=tuple(dict.fromkeys([*failed, *self.notes])),
            angles_only=self.angles_only and self.angles_only._under(checks),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None in place of NaN and of an invalid preference."""
        result: dict[str, Any] = {"preferred": self.preferred if self.valid else None}
        for key in ("p_values", "goodness_of_fit", "log_likelihoods"):
            result[key] = {
                h: x if math.isfinite(x) else None for h, x in getattr(self, key).items()
            }
        result |= {"compatible": list(self.compatible), "events": self.events, "valid": self.valid}
        result["notes"] = list(self.notes)
        if self.pulls:
            result["pulls"] = {
                hypothesis: {name: pull.to_dict() for name, pull in pulls.items()}
                for hypothesis, pulls in self.pulls.items()
            }
        if self.admixture:
            result["admixture"] = dict(self.admixture)
        if self.angles_only:
            result["angles_only"] = self.angles_only.to_dict()
        return result

    def __str__(self) -> str:
        answer = f"Preferred: {self.preferred or 'none'}" if self.valid else "No verdict"
        lines = [f"{answer} ({self.events:.0f} events)"]
        lines += [
            f"  {name}: p = {p:.2g}, goodness of fit {self.goodness_of_fit[name]:.2g}"
            for name, p in self.p_values.items()
        ]
        lines += [f"  Note: {note}" for note in self.notes]
        if self.angles_only:
            lines.append(f"Angles only. {self.angles_only}")
        return "\n".join(lines)
