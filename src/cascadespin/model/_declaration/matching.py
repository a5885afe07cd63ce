"""Finding a config's tree among the particles of a process."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cascadespin.errors import ConfigError
from cascadespin.model._declaration.species import species_of
from cascadespin.model._process.process import Node, Process, walk
from cascadespin.topology import Topology

_IDS = {"electrons": 11, "muons": 13}
_WIDER = {("bjets", "jets"), ("taus", "tau_decays")}
Places = dict[str, str]  # the tree's name for each node of the process


def fitted(process: Process, topology: Topology) -> tuple[Node, ...]:
    """The roots of `process`, with the names that `topology` gives its particles.

    The tree may be a part of the event. The other particles are named by their place, so that two
    processes of one shape agree on all names.
    """
    roots, species = process.roots, species_of(topology)
    nodes = {node.name: node for node in walk(roots)}
    found = [*_beside(topology, topology.roots, [*nodes.values()])]
    top = topology.roots[0]
    if not found and len(topology.roots) == 1 and not topology.mass(top):
        found = [*_beside(topology, topology.daughters[top], roots)]  # it stands for their sum
    if not found:
        wanted = "; ".join(f"{a} -> {' '.join(b)}" for a, b in topology.daughters.items())
        raise ConfigError(
            f"{process.name} does not fit the tree {wanted}: its decays are "
            f"{'; '.join(map(str, process.decays))}. Declare spins on this tree under [hypotheses]."
        )

    def agreement(places: Places) -> int:
        kinds = [(nodes[key].kind, name) for key, name in places.items()]
        return sum((k.species == species[name]) + (k.name == name) for k, name in kinds)

    places = max(found, key=agreement)

    def renamed(node: Node, place: str) -> Node:
        order = sorted(node.daughters, key=lambda each: (not each.decay, each.kind.source or ""))
        daughters = (renamed(each, f"{place}.{order.index(each)}") for each in node.daughters)
        return replace(node, name=places.get(node.name, place), daughters=tuple(daughters))

    others = [root for root in roots if root.name not in places]
    return tuple(renamed(root, "partner" + "'" * (root in others[1:])) for root in roots)


def _beside(topology: Topology, names: Sequence[str], nodes: Sequence[Node]) -> Iterator[Places]:
    """Every way to lay the subtrees of `names` on distinct `nodes`."""
    ways = [[way for node in nodes for way in _below(topology, name, node)] for name in names]
    for parts in itertools.product(*ways):
        places = {key: name for part in parts for key, name in part.items()}
        if len(places) == sum(map(len, parts)):
            yield places


def _below(topology: Topology, name: str, node: Node) -> Iterator[Places]:
    daughters, source = topology.daughters.get(name, ()), node.kind.source
    if len(daughters) != len(node.daughters):
        return
    if visible := topology.visible.get(name):
        is_same = source == visible.source or _IDS.get(visible.source) in node.kind.flavours
        if not (is_same or (source, visible.source) in _WIDER):
            return
        if visible.flavour and (visible.flavour == "b") != (source == "bjets"):
            return
    elif source and not daughters:
        return
    for places in _beside(topology, daughters, node.daughters):
        yield places | {node.name: name}
