"""The charge and colour of every particle of a tree, worked out from its final particles.

A detector does not say whether a jet is a quark or an antiquark, and a config need not give the
signs of its leptons. So all choices are tried, from the last decays upwards, and the one with the
smallest charges wins. Charges are in thirds of the proton's, and the triality is the number of
quarks less that of antiquarks.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from cascadespin.errors import ConfigError
from cascadespin.topology import Topology

State = tuple[int, int]  # charge, triality
Choice = dict[str, State]

_LARGEST_CHARGE = 6
_KEPT = 12  # choices for each state of a particle


@dataclass(frozen=True)
class Demand:
    """What is known of one particle.

    Attributes
    ----------
    species : str
        Particles of one species have the same state, or the opposite one.
    states : tuple
        The states that a final particle can have, the usual one first.
    charge, is_triplet : optional
        Those of the particle, as opposed to its antiparticle.
    """

    species: str
    states: tuple[State, ...] = ()
    charge: int | None = None
    is_triplet: bool | None = None

    def allows(self, charge: int, triality: int) -> bool:
        """Whether the particle or its antiparticle can have this charge."""
        if self.charge is None:
            return abs(charge) <= _LARGEST_CHARGE
        return charge * triality == self.charge if triality else abs(charge) == abs(self.charge)


def quantum_numbers(topology: Topology, demand: Mapping[str, Demand]) -> Mapping[str, State]:
    """Each particle's charge and triality, or a refusal that names the vertex."""
    opposite = topology.opposite_sign + topology.opposite_sign_same_flavour

    def is_consistent(choice: Choice) -> bool:
        seen: dict[str, State] = {}
        for name, (charge, triality) in choice.items():
            state = max((charge, triality), (-charge, -triality))
            if name in topology.daughters and seen.setdefault(demand[name].species, state) != state:
                return False
        return all(choice[a][0] == -choice[b][0] for a, b in opposite if {a, b} <= choice.keys())

    def cost(choice: Choice) -> int:
        return sum(abs(choice[name][0]) for name in choice if name in topology.daughters)

    def combined(names: tuple[str, ...], sign: int) -> Iterable[tuple[State, Choice]]:
        """The joint choices of siblings. The second of a species tries its antiparticle first."""
        species = [demand[name].species for name in names]
        signs = [-sign if kind in species[:place] else sign for place, kind in enumerate(species)]
        for parts in itertools.product(*map(choices, names, signs)):
            states = [part[name] for part, name in zip(parts, names, strict=True)]
            total = sum(charge for charge, _ in states), sum(triality for _, triality in states)
            yield total, {name: state for part in parts for name, state in part.items()}

    def choices(name: str, sign: int) -> list[Choice]:
        own = demand[name]
        if name not in topology.daughters:
            flipped = [(sign * charge, sign * triality) for charge, triality in own.states]
            states = flipped if set(flipped) == set(own.states) else own.states
            return [{name: state} for state in states]
        vertex = f"{name} -> {' '.join(topology.daughters[name])}"
        found = [
            choice | {name: total}
            for total, choice in combined(topology.daughters[name], sign)
            if abs(total[1]) <= 1 and own.is_triplet in (None, bool(total[1]))
        ]
        if not found:
            raise ConfigError(f"{vertex}: colour is not conserved. Check `colours` and [visible].")
        found = sorted((c for c in found if own.allows(*c[name]) and is_consistent(c)), key=cost)
        if not found:
            raise ConfigError(f"{vertex}: charge is not conserved. Check `charges` and [visible].")
        states = [choice[name] for choice in found]
        return [c for at, c in enumerate(found) if states[:at].count(c[name]) < _KEPT]

    # Whatever charge and colour the roots have together, the partons must bring.
    ranked = sorted(
        combined(topology.roots, 1),
        key=lambda item: cost(item[1]) + abs(item[0][0]) + 6 * abs(item[0][1]),
    )
    for _, choice in ranked:
        if is_consistent(choice):
            return choice
    raise ConfigError(
        f"the production of {' '.join(topology.roots)}: particles that share a mass need the same "
        "charge and colour, which their decays do not allow. Give each its own entry of [masses]."
    )
