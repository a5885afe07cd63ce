"""The order in which a draw places the invisible particles, and how it meets their known sum."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cascadespin.errors import ConfigError, suggest
from cascadespin.reconstruction._settings import Priors
from cascadespin.topology import Topology

MAX_STEPS = 6

# Below this mass in GeV, a parent's daughters fly within the missing pT's resolution of one line.
_COLLINEAR_MASS = 10.0


class Closing(enum.Enum):
    """What becomes of the constraint on the sum of the invisible momenta."""

    #: The tree has none.
    NONE = enum.auto()
    #: The missing pT is drawn within its resolution, and the last step takes what is left of it.
    SOLVE = enum.auto()
    #: The draw is weighed by the missing pT's likelihood. A drawn missing pT would seldom lie on
    #: the narrow strip that a tau's neutrinos can reach.
    WEIGH = enum.auto()
    #: The whole four-momentum is drawn, and the last step takes what is left of that.
    TOTAL = enum.auto()


class Step(NamedTuple):
    """The daughters of one decay that escape. They are placed as one particle, and split later.

    `shells` are the known masses above them that hold no particle of a later step.
    """

    mother: str | None
    particles: tuple[str, ...]
    shells: tuple[str, ...] = ()


class Plan(NamedTuple):
    """The steps in their order, and how they are closed."""

    steps: tuple[Step, ...]
    closing: Closing


def check_priors(topology: Topology, priors: Priors) -> None:
    """Raise a `ConfigError` if the priors do not fit the tree."""
    # Stored configs of all trees spell out the default that they had.
    if priors not in {Priors(), Priors(mass_power=4.5)} and not topology.count.missing:
        raise ConfigError(
            "reconstruction.priors are for the free directions of an under-constrained tree, and "
            "this one has none. Drop them."
        )
    for name, (_, high) in priors.mass_ranges.items():
        where = f"reconstruction.priors.mass_ranges.{name}"
        if name not in (free := free_masses(topology)):
            raise ConfigError(f"{where}: no such particle of free mass. {suggest(name, free)}")
        if high <= (least := topology.least_mass(name)):
            raise ConfigError(f"{where}: its daughters need {least:g} GeV. Raise the upper edge.")


def free_masses(topology: Topology) -> tuple[str, ...]:
    """The particles whose mass is neither known nor measured."""
    fixed = {*topology.shells, *topology.visible}
    if topology.total_momentum and len(topology.roots) == 1:
        fixed.add(topology.roots[0])
    return tuple(name for name in topology.particles if name not in fixed)


def is_collinear(topology: Topology, name: str | None) -> bool:
    """Whether a particle is known to be as light as a tau, so that its daughters fly together."""
    return name in topology.shells and topology.least_mass(str(name)) < _COLLINEAR_MASS


def plan_for(topology: Topology) -> Plan:
    """The first plan that works for a tree, in order of efficiency."""
    topology.require_solvable()
    steps = list(_escaping(topology))
    if len(steps) > MAX_STEPS:
        raise ConfigError(
            f"particles escape from {len(steps)} decays, and the limit is {MAX_STEPS}. "
            "Write those of one chain as one particle of free mass."
        )
    if topology.total_momentum and len(steps) == 1:
        raise ConfigError(
            f"the total momentum fixes the sum of {', '.join(topology.invisible)}, and the event "
            "says nothing more about them. Write them as one invisible particle of free mass."
        )
    orders = [
        _with_shells(topology, order)
        for order in itertools.permutations(steps)
        if not any(_is_above(topology, a, b) for a, b in itertools.combinations(order, 2))
    ]
    # The missing pT and one shell leave the last step nothing to draw, which is the most efficient.
    orders.sort(key=lambda order: (len(order[-1].shells) != 1, len(order[-1].shells)))
    for closing, order in itertools.product(_closings(topology), orders):
        if _works(topology, order, closing):
            return Plan(order, closing)
    crowded = max(orders[0], key=lambda step: len(step.shells))
    raise ConfigError(
        f"part of the tree is under-constrained, but the masses of {', '.join(crowded.shells)} "
        f"over-constrain {', '.join(crowded.particles)}. Leave one of them out of [masses], or add "
        "masses to the rest of the tree until the method 'fit' takes it."
    )


def _escaping(topology: Topology) -> Iterator[Step]:
    for mother, daughters in [(None, topology.roots), *topology.daughters.items()]:
        unseen = tuple(name for name in daughters if not topology.visible_below(name))
        if unseen and (mother is None or topology.visible_below(mother)):
            yield Step(mother, unseen)


def _is_above(topology: Topology, step: Step, other: Step) -> bool:
    return step.mother is None or other.particles[0] in topology.descendants(step.mother)


def _with_shells(topology: Topology, order: Sequence[Step]) -> tuple[Step, ...]:
    last = {
        shell: step
        for step in order
        for shell in topology.shells
        if step.particles[0] in topology.descendants(shell)[1:]
    }
    return tuple(s._replace(shells=tuple(name for name in last if last[name] == s)) for s in order)


def _closings(topology: Topology) -> tuple[Closing, ...]:
    if topology.total_momentum:
        return (Closing.TOTAL,)
    if not topology.missing_pt:
        return (Closing.NONE,)
    return Closing.TOTAL, Closing.SOLVE, Closing.WEIGH


def _works(topology: Topology, order: Sequence[Step], closing: Closing) -> bool:
    """Whether no step has more than three equations beside its own mass shell."""
    *earlier, last = order
    equations = [len(step.shells) for step in order]
    if closing in {Closing.TOTAL, Closing.SOLVE} and not topology.total_momentum:
        if is_collinear(topology, last.mother):
            return False
        if closing is Closing.SOLVE:
            equations[-1] += 2
        elif not (earlier and len(topology.roots) == 1 and topology.roots[0] in last.shells):
            return False
    if closing is Closing.TOTAL:
        # The last step's shells, and its own mass, become equations for the one before it.
        shells = [name for name in last.shells if topology.roots != (name,)]
        if any(earlier[-1].particles[0] in topology.descendants(name) for name in shells):
            return False
        equations[-2:] = [equations[-2] + len(shells) + 1]
    return max(equations) <= 3
