"""Densities at reconstructed momenta, summed over what a detector does not tell."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.events import Floats
from cascadespin.kinematics import P4
from cascadespin.model._density import weights
from cascadespin.model._density.cross_section import production_of
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import walk
from cascadespin.topology import Topology

#: Where a partner is tried, about half the chain's rapidity. Pairs spread by about one unit.
_RAPIDITIES = (-1.0, 1.0)


@np.errstate(all="ignore")
def seen_densities(p4: Mapping[str, Any], tree: Topology, models: Sequence[Dynamics]) -> Floats:
    """The density of each model at solutions, up to a factor of each: shape (models, solutions).

    It is summed over which jet is which quark or antiquark, and over the momentum of a partner that
    is not part of the tree. That sum is rough, which costs a fit some precision and biases nothing.
    """
    total = np.zeros((len(models), 1))
    for ordered, (partner, weight) in itertools.product(
        _orders(p4, tree, models[0]), _partners(p4, tree, models[0])
    ):
        values = weight * weights.at({**ordered, **partner}, tree, models).prod(axis=0)
        total = total + np.where(np.isfinite(values).all(axis=0), values.clip(0), 0)
    return total


def _orders(p4: Mapping[str, Any], tree: Topology, model: Dynamics) -> list[dict[str, Any]]:
    """The ways in which the jets can be the quarks."""
    jets = {name for name, visible in tree.visible.items() if visible.collection == "jets"}
    orders = [dict(p4)]
    for node in walk(model.roots):
        if len(names := [each.name for each in node.daughters if each.name in jets]) == 2:
            first, second = names
            orders += [each | {first: each[second], second: each[first]} for each in orders]
    # Where only its quark carries a chain's charge, one is the antiquark of the other.
    ids = {
        root.daughters[0].name: root.kind.sign * root.daughters[0].kind.sign
        for root in model.roots
        if root.daughters and root.daughters[0].name in jets and not root.kind.self_conjugate
        if all(each.kind.self_conjugate for each in root.daughters[1:])
    }
    if len(ids) < 2:
        return orders
    return [
        each | {name: ak.with_field(each[name], sign * own, "pdg_id") for name, own in ids.items()}
        for each, sign in itertools.product(orders, (1, -1))
    ]


def _partners(
    p4: Mapping[str, Any], tree: Topology, model: Dynamics
) -> Iterator[tuple[dict[str, P4], Any]]:
    """Momenta of the other particle of the pair, each with its phase space."""
    own = [root for root in model.roots if root.name in tree.particles]
    others = [root for root in model.roots if not {n.name for n in root.walk()} & {*tree.particles}]
    if not (own and others):
        yield {}, 1.0
        return
    chain, partner = P4(*map(np.asarray, kinematics.components(p4[own[0].name]))), others[0]
    if not (production := production_of(model)).has_protons:
        yield {partner.name: P4(-chain.px, -chain.py, -chain.pz, production.energy - chain.E)}, 1.0
        return
    mass = model.least_mass(partner.kind)
    transverse = np.hypot(kinematics.pt(chain), mass)
    for offset in _RAPIDITIES:
        rapidity = np.arctanh(chain.pz / chain.E) / 2 + offset
        guess = P4(-chain.px, -chain.py, *(transverse * f(rapidity) for f in (np.sinh, np.cosh)))
        pair = kinematics.mass(chain + guess)
        momentum = kinematics.breakup_momentum(pair, kinematics.mass(chain), mass)
        yield {partner.name: guess}, 1 / (pair * momentum)  # d ln(s) dy d cos / dy1 dy2 d pT^2
