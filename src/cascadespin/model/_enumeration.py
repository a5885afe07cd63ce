"""Every assignment of spins that a tree allows, with its distinct pure chiralities."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from cascadespin.errors import ConfigError
from cascadespin.model._declaration.species import species_of, standard_particle
from cascadespin.model._hypothesis import Hypothesis
from cascadespin.model._particles import LEFT, RIGHT, UnsupportedError
from cascadespin.model._process.process import Node
from cascadespin.topology import Topology

MAX_HYPOTHESES = 2000


def allowed_hypotheses(
    topology: Topology,
    fixed_spins: Mapping[str, float] | None = None,
    table: Mapping[str, Any] | None = None,
) -> list[list[Hypothesis]]:
    """For each allowed assignment of spins, one hypothesis for each choice of pure chiralities.

    Particles of the Standard Model keep their spins, unless the tree has no others. Of two choices
    that are each other's mirror image, and so have the same distributions, one is left out.

    Parameters
    ----------
    topology : Topology
    fixed_spins : mapping, optional
        Spins that are not varied, by mass entry.
    table : mapping, optional
        Further keys that all hypotheses share, such as ``production`` or ``settings``.

    Examples
    --------
    >>> from cascadespin import Config
    >>> groups = allowed_hypotheses(Config.load("double-chain").topology)
    >>> len(groups), groups[0][0].spins
    (8, {'Z': 0.0, 'Y': 0.5, 'X': 0.0, 'N': 0.5})
    """
    groups: list[list[Hypothesis]] = []
    refusal = ConfigError(
        "angular momentum allows no spins on this tree with those that are fixed."
    )
    too_many = ConfigError(
        f"the tree allows more than the limit of {MAX_HYPOTHESES} choices of spins and "
        "chiralities. Fix the spins of some particles."
    )
    assignments = [*itertools.islice(_assignments(topology, fixed_spins or {}), MAX_HYPOTHESES + 1)]
    if len(assignments) > MAX_HYPOTHESES:
        raise too_many
    kept: dict[Any, Any] = {}
    for spins in reversed(assignments):  # high spins have most chiralities, so a refusal is quick
        name = " ".join(f"{key}={spin:g}" for key, spin in spins.items())
        try:
            declared = {**(table or {}), "spins": spins}
            plain = Hypothesis.__new__(Hypothesis)._declare(topology, declared, name, kept)
        except UnsupportedError:  # leaving it out would hide what may be the truth
            raise
        except ConfigError as error:
            refusal = error
            continue
        fixed, free = _chiral_keys(plain)
        if sum(map(len, groups)) + 2 ** len(free) > MAX_HYPOTHESES:
            raise too_many
        choices = itertools.product((LEFT, RIGHT), repeat=len(free))
        hands = (dict.fromkeys(fixed, LEFT) | dict(zip(free, c, strict=True)) for c in choices)
        groups.insert(0, [*plain._with_hands(hands)])
    if not groups:
        raise refusal
    return groups


def _assignments(topology: Topology, fixed: Mapping[str, float]) -> Iterator[dict[str, float]]:
    """The spins by mass entry with which every vertex has an even number of fermions."""
    species = species_of(topology)
    standard = {name: standard_particle(topology, name) for name in topology.particles}
    hidden = [name for name in topology.particles if name not in topology.visible]
    varied = [name for name in hidden if not standard[name]] or hidden
    keys = [*dict.fromkeys([*(species[name] for name in varied), *fixed])]
    vertices = [(parent, *below) for parent, below in topology.daughters.items()]
    known = {
        name: kind.spin for name, kind in standard.items() if kind and species[name] not in keys
    }

    def extend(spins: dict[str, float]) -> Iterator[dict[str, float]]:
        values = known | {name: spins[key] for name, key in species.items() if key in spins}
        if any(sum(values[n] for n in v) % 1 for v in vertices if values.keys() >= set(v)):
            return
        if len(spins) == len(keys):
            yield spins
            return
        key = keys[len(spins)]
        is_resonance = [species[root] for root in topology.roots] == [key] and topology.is_whole
        for spin in [fixed[key]] if key in fixed else (0, 0.5, 1, 2)[: 3 + is_resonance]:
            yield from extend(spins | {key: spin})

    return extend({})


def _chiral_keys(hypothesis: Hypothesis) -> tuple[list[str], list[str]]:
    """The entries whose chirality may be held left-handed, and those that must take both.

    A scalar passes no spin on, so it cuts the tree into parts. Reversing all chiralities of a part
    reflects it, which changes nothing unless something else in that part violates parity.
    """
    species, anchor = species_of(hypothesis.topology), ""
    parts: dict[str, set[str]] = {"production": set()}
    if hypothesis.production in ("drell-yan", "quarks"):
        parts["production"].add(anchor)

    def visit(node: Node, part: str) -> None:
        if not node.decay or node.name not in species:
            return
        part = part if node.kind.spin else node.name
        keys = parts.setdefault(part, set())
        if node.decay.chirality:
            keys.add(anchor if node.kind.is_standard else species[node.name])
        if node.decay.others and node.decay.others[0].is_standard_fermion:
            keys.add(anchor)
        for daughter in node.daughters:
            visit(daughter, part)

    for root in hypothesis.dynamics.roots:
        visit(root, "production")
    joined: list[set[str]] = []
    for keys in parts.values():
        merged = keys.union(*(other for other in joined if other & keys))
        joined = [other for other in joined if not other & keys] + [merged]
    order = [key for key in dict.fromkeys(species.values()) if any(key in keys for keys in joined)]
    fixed = [min(keys, key=order.index) for keys in joined if keys and anchor not in keys]
    return fixed, [key for key in order if key not in fixed]
