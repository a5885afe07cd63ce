"""Turning events of one hypothesis into those of others, and what that costs in statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import Bools, Floats, beams_of
from cascadespin.model._density import weights
from cascadespin.model._density.record import at_beams
from cascadespin.model._hypothesis import PHASE_SPACE, Hypothesis
from cascadespin.model._process.process import walk

_MASS_TOLERANCE = 0.02
_MEAN_TOLERANCE = 0.05  # for other parton densities and higher orders
_UNMATCHED = 0.02  # shares at which a warning is due
_HEAVY_EVENT, _FEW_EFFECTIVE = 0.1, 0.1


@dataclass(frozen=True)
class Reweighted:
    """The result of `reweight`.

    Attributes
    ----------
    factors : array, shape (targets, events)
        They multiply the events' weights. Their mean before any cut is 1, so the cross-section
        stays that of the sample. They are 0 where `matched` is false.
    matched : array of bool, shape (events,)
        Whether the decay record holds the tree, with charges that the source allows.
    """

    factors: Floats
    matched: Bools


def reweight(
    events: ak.Array,
    source: Hypothesis | str,
    targets: Sequence[Hypothesis | str],
    *,
    production: bool = True,
) -> Reweighted:
    """The factors that turn events simulated under one hypothesis into those of others.

    A factor is the ratio of the two normalised densities at the event's true momenta (see
    `Hypothesis.weight`). The targets share the match, the angles and all parts of their amplitudes
    that they have in common, so many cost little more than one.

    Parameters
    ----------
    events : ak.Array
        With a decay record: generated, or read with ``truth=True``.
    source : Hypothesis or "phase_space"
        What was simulated. ``"phase_space"`` is each target's production with isotropic decays.
    targets : sequence of Hypothesis or "phase_space"
        Here ``"phase_space"`` is the source's production with isotropic decays.
    production : bool
        False keeps the mass, rapidity and angle of the pair as simulated, and changes the decays.

    Raises
    ------
    ConfigError
        If the events' beams or masses are not those of `source`. A hypothesis without an
        ``energy`` of its own takes that of the file.

    Examples
    --------
    >>> from cascadespin import Config
    >>> from cascadespin.simulation import Generator
    >>> tops = Hypothesis.named("ttbar", Config.load("ttbar").topology)
    >>> events = Generator(tops, phase_space=True).events(2500)
    >>> factors = reweight(events, "phase_space", [tops]).factors
    >>> factors.shape, round(float(factors.mean()), 1)
    ((1, 2500), 1.0)
    """
    pairs = [(_resolved(source, target), _resolved(target, source)) for target in targets]
    if not pairs:
        return Reweighted(np.zeros((0, len(events))), np.zeros(len(events), bool))
    for pair in pairs:
        _check_masses(*pair)
    # One source may serve all targets, and is then evaluated once.
    sources = [old for old, _ in pairs] if isinstance(source, str) else [source]
    beams, energy = beams_of(events), sources[0].changes.get("energy")
    models = [at_beams(each.dynamics, beams, is_source=True) for each in sources]
    models += [at_beams(new.dynamics, beams, energy=energy) for _, new in pairs]
    values = weights.at(events, pairs[0][0].topology, models)
    values = values.prod(axis=0) if production else values[1]
    old, new = values[: len(sources)], values[len(sources) :]
    matched = (old > 0).any(axis=0) & np.isfinite(values).all(axis=0)
    with np.errstate(all="ignore"):
        return Reweighted(np.where(matched & (old > 0), np.maximum(new, 0) / old, 0.0), matched)


def _resolved(own: Hypothesis | str, other: Hypothesis | str) -> Hypothesis:
    if isinstance(own, Hypothesis):
        return own
    if own != PHASE_SPACE or not isinstance(other, Hypothesis):
        raise ConfigError(
            f"cannot reweight between {own!r} and {other!r}. Give a Hypothesis on one side at "
            f"least, and a Hypothesis or {PHASE_SPACE!r} on the other."
        )
    return other.isotropic()


def _check_masses(source: Hypothesis, target: Hypothesis) -> None:
    """Weights cannot move a narrow peak."""
    masses = {node.name: target.dynamics.mass(node.kind) for node in walk(target.dynamics.roots)}
    for node in walk(source.dynamics.roots):
        name, old, new = node.name, source.dynamics.mass(node.kind), masses.get(node.name)
        is_hidden = name in source.topology.particles and not node.kind.source
        if is_hidden and old and new and abs(new - old) > _MASS_TOLERANCE * old:
            raise ConfigError(
                f"{name} has {old:g} GeV in {source.name} and {new:g} GeV in {target.name}. "
                "Reweighting cannot change a mass, so simulate or generate each."
            )


@dataclass(frozen=True)
class WeightSums:
    """The sums that tell how good a reweighting is. Those of chunks add with ``+``.

    Attributes
    ----------
    events, unmatched : int
    old, old_squares : float
        The sums of the matched events' weights and of their squares, before reweighting.
    new, squares : float
        The same after it.
    largest_square : float
    """

    events: int = 0
    unmatched: int = 0
    old: float = 0.0
    old_squares: float = 0.0
    new: float = 0.0
    squares: float = 0.0
    largest_square: float = 0.0

    @classmethod
    def of(cls, old_weights: Floats, factors: Floats, matched: Bools) -> WeightSums:
        """Those of events with these weights and these factors of one target."""
        old, new = old_weights[matched], (old_weights * factors)[matched]
        sums = old.sum(), old @ old, new.sum(), new @ new, np.max(new**2, initial=0)
        return cls(len(matched), int((~matched).sum()), *map(float, sums))

    def __add__(self, other: WeightSums) -> WeightSums:
        *sums, _ = (a + b for a, b in zip(astuple(self), astuple(other), strict=True))
        return WeightSums(*sums, max(self.largest_square, other.largest_square))  # type: ignore[call-arg]

    @property
    def effective_events(self) -> float:
        """(sum w)^2 / sum w^2: the unweighted events that have the same precision (Kish)."""
        return self.new**2 / self.squares if self.squares else 0.0

    @property
    def mean_factor(self) -> float:
        """The new sum of weights over the old one, among the matched events."""
        return self.new / self.old if self.old else 0.0

    @property
    def largest_share(self) -> float:
        """The heaviest event's share of the variance."""
        return self.largest_square / self.squares if self.squares else 0.0

    def warnings(self, name: str) -> list[str]:
        """Sentences on what is wrong with the reweighted sample `name`, if anything is."""
        found = []
        if self.unmatched > _UNMATCHED * self.events:
            found.append(
                f"{name}: {self.unmatched} of {self.events} events have no decay record that "
                "matches the tree and the simulated hypothesis, and get the weight 0."
            )
        before = self.old**2 / self.old_squares if self.old_squares else 0.0
        # Among a few events, one has a large share even if the weights are equal.
        is_dominated = self.largest_share > _HEAVY_EVENT + 30 / max(before, 1)
        if is_dominated or self.effective_events < _FEW_EFFECTIVE * before:
            found.append(
                f"{name}: the weights have a heavy tail. {self.events - self.unmatched} events "
                f"count as {self.effective_events:.0f}, and one has {self.largest_share:.0%} of "
                "the variance, so errors may be too small. Reweight from a sample with isotropic "
                "decays and a similar production, or simulate this hypothesis."
            )
        miss = abs(self.mean_factor - 1)
        if self.old and miss > _MEAN_TOLERANCE + 4 * self.squares**0.5 / abs(self.old):
            found.append(
                f"{name}: the mean factor is {self.mean_factor:.2f}, not 1. Either cuts came "
                "before the reweighting, or the events were not simulated as stated. Check their "
                "hypothesis, its chiralities and the collision energy."
            )
        return found

    def to_dict(self) -> dict[str, float]:
        """The figures for a summary."""
        names = ("events", "unmatched", "effective_events", "mean_factor", "largest_share")
        return {name: getattr(self, name) for name in names}
