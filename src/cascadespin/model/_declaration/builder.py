"""From a hypothesis on a tree to a `Process`: its vertices, its production and its flavours."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from cascadespin._taus import MODES
from cascadespin.errors import ConfigError
from cascadespin.events import mode_from_mass
from cascadespin.model import _particles as sm
from cascadespin.model import vertices
from cascadespin.model._declaration.species import FIRST_NEW_ID, Species
from cascadespin.model._declaration.table import VERTICES, HypothesisTable, MediatorTable
from cascadespin.model._helicity.wavefunctions import Tensor
from cascadespin.model._particles import Particle, UnsupportedError
from cascadespin.model._process.process import Decay, Node, Process, TauDecay, check_spins, walk
from cascadespin.model._production.channels import ELECTRONS, PRODUCTIONS, Channels, is_conjugate
from cascadespin.topology import Topology, TotalMomentum
from cascadespin.topology._tree import MAX_PARTICLES

HEAVY = 20  # a mediator's mass over its parent's, unless it is given
_ON_THE_POLE = 0.25  # GeV, over which the photon moves the forward-backward asymmetry by 0.02
_PARTNER = "partner"
_PARTNER_ID = FIRST_NEW_ID + 70


def declare(
    name: str, topology: Topology, table: HypothesisTable, kept: dict[Any, Any]
) -> tuple[Process, str]:
    """The process that `table` describes on `topology`, and the name of its production."""
    if len(topology.roots) > 2:
        raise ConfigError(
            f"the tree starts with {len(topology.roots)} particles, but only one or two can be "
            "produced. Let a resonance decay to them."
        )
    species = _without_virtual_root(Species(topology, table, {}, kept))
    topology = species.topology
    root, is_lone = topology.roots[0], len(topology.roots) == 1
    # A tree that holds the whole event has no partner, unless its production needs one.
    is_whole = topology.is_whole or species.standard(root) in (sm.Z_BOSON, sm.HIGGS)
    is_resonance = is_lone and (
        table.production in ("gluons", "quarks")
        if table.production
        else is_whole or species.spin(root) == 2
    )
    kinds = species.kinds(is_paired=not is_resonance)
    partners: Sequence[Particle] = ()
    if is_resonance and not table.production and kinds[root].triplet:
        partners = (-sm.DOWN, sm.DOWN, -sm.UP, sm.UP, sm.GLUON)
    elif is_lone and not is_resonance:
        if kinds[root].colour == 1 and not kinds[root].charge:
            partners = (Particle(_PARTNER, _PARTNER_ID, kinds[root].spin, charge=1),)
        else:
            species = _with_antiparticle(species)
            kinds = species.kinds(is_paired=True)

    builder = _Builder(species, kinds)
    roots = [builder.node(each) for each in species.topology.roots]
    pairs: list[tuple[Particle, ...]]
    pairs = [(partner, roots[0].kind) for partner in partners] or [tuple(r.kind for r in roots)]
    pair, production, (channels, couplings) = _production(pairs, table.production, topology)
    masses: dict[str, Any] = builder.masses
    if pair[0].name == _PARTNER and partners:
        masses[_PARTNER] = itemgetter(pair[1].species)
    if total := topology.total_momentum:
        couplings |= _beams(total)
    groups = (0,) * bool(partners) + _flavour_groups(topology, roots, first=int(bool(partners)))
    decays = tuple(reversed(builder.decays.values()))
    if table.tau_modes and not any(isinstance(decay.vertex, TauDecay) for decay in decays):
        raise ConfigError(
            "tau_modes: no tau decays to hadrons and a neutrino, or the hypothesis gives its own "
            "spin, mass or vertex for that. Remove one of the two."
        )
    process = Process(name, pair, channels, decays, masses, builder.widths, couplings)
    usual = tuple(place for place, root in enumerate(process.roots) for _ in root.walk())
    return replace(process, flavour_groups=() if groups == usual else groups), production


def _without_virtual_root(species: Species) -> Species:
    """At a lepton collider, a Standard Model pair in place of the photon or Z that makes it.

    The Z stays on its pole, where the photon adds less than 1%. So does any resonance of which the
    hypothesis says more than that it has spin 1.
    """
    tree, table = species.topology, species.table
    if not tree.total_momentum or len(tree.roots) > 1:
        return species
    (root,), energy = tree.roots, tree.total_momentum.mass
    is_z, pair = species.standard(root) == sm.Z_BOSON, tree.daughters[root]
    if is_z and abs(energy - sm.Z_MASS) < _ON_THE_POLE and species.decays_to_pair(root):
        return species
    tables = table.model_dump(exclude_unset=True)
    spin = tables["spins"].pop(root, 1)
    is_said = tree.mass(root) or any(root in t for t in tables.values() if isinstance(t, dict))
    is_virtual = spin == 1 and not is_said and table.production in (None, "drell-yan")
    if is_virtual and all(name in tree.daughters and species.standard(name) for name in pair):
        cut = tree.to_dict()
        lines = [f"{k} -> {' '.join(v)}" for k, v in tree.daughters.items() if k != root]
        cut["topology"] |= {"decays": lines, "labels": {}}
        return Species(Topology.from_dict(cut), HypothesisTable(**tables), {}, species.kept)
    if is_z and abs(energy - sm.Z_MASS) >= _ON_THE_POLE:
        raise UnsupportedError(
            f"at {energy:g} GeV, {root} is off its pole, where the photon matters too. For a pair "
            f"of taus, tops or weak bosons, give {root} no mass and no other key. Otherwise give "
            "the file of a generator such as MadGraph."
        )
    return species


def _with_antiparticle(species: Species) -> Species:
    """The same with a second chain, which is the conjugate of the first."""
    tree = species.topology
    if 2 * len(tree.particles) > MAX_PARTICLES:
        raise UnsupportedError(
            f"the generator adds the antiparticle's chain to this one, and both together have more "
            f"than the limit of {MAX_PARTICLES} particles. Shorten the chain."
        )
    copy = {name: f"{name}~" for name in tree.particles}
    lines = [*tree.daughters.items()]
    lines += [(copy[name], tuple(copy[d] for d in below)) for name, below in lines]
    visible = {name: {"from": v.source, "charge": v.charge} for name, v in tree.visible.items()}
    visible |= {copy[name]: {"from": v.source} for name, v in tree.visible.items()}
    rules: dict[str, Any] = {
        rule: [*getattr(tree, rule), *((copy[a], copy[b]) for a, b in getattr(tree, rule))]
        for rule in ("opposite_sign", "opposite_sign_same_flavour")
    }
    decays = [f"{name} -> {' '.join(below)}" for name, below in lines]
    invisible = [*tree.invisible, *(copy[name] for name in tree.invisible)]
    both = Topology(decays, invisible, visible, tree.masses, **rules)
    return Species(
        both, species.table, {second: first for first, second in copy.items()}, species.kept
    )


def _beams(total: TotalMomentum) -> dict[str, float | None]:
    """The settings of a lepton collider, from its total momentum."""
    if total.px or total.py:
        raise ConfigError("the beams are generated along z. Give total_momentum no px or py.")
    return {"energy": total.mass, "beam_velocity": total.pz / total.E}


def _production(
    pairs: Sequence[Sequence[Particle]], asked: str | None, topology: Topology
) -> tuple[tuple[Particle, ...], str, Channels]:
    """The first of `pairs` that can be made, as `asked` or by the first production that can."""
    beams = () if topology.total_momentum is None else ELECTRONS
    for pair in pairs:
        by_gauge_bosons = "drell-yan" if beams or pair[0].colour == 1 else "qcd"
        usual: tuple[str, ...] = (
            ("gluons", "quarks") if len(pair) == 1 else (by_gauge_bosons, "unpolarised")
        )
        if not asked and len(pair) == 2 and all(kind.is_standard for kind in pair):
            usual = usual[:1] if is_conjugate(pair) else ("drell-yan",)
        # Amplitudes are written for a triplet before an antitriplet, and a positive total charge.
        charge = round(3 * sum(kind.sign * kind.charge for kind in pair))
        is_conjugated = charge < 0 if charge and not pair[-1].triplet else pair[0].sign < 0
        signed = tuple(-k if is_conjugated and not k.self_conjugate else k for k in pair)
        for production in (asked,) if asked else usual:
            try:
                return signed, production, PRODUCTIONS[production](signed, beams)
            except ConfigError as error:
                refusal = error
    raise refusal


class _Builder:
    """Makes one `Decay` for each distinct way in which a species decays."""

    def __init__(self, species: Species, kinds: Mapping[str, Particle]) -> None:
        self._species, self._kinds = species, kinds
        self.decays: dict[tuple[Any, ...], Decay] = {}
        topology = species.topology
        self.masses: dict[str, Any] = {}
        self.widths = {species.entry(n): w for n in topology.daughters if (w := species.width(n))}
        for name in topology.particles:
            if species.mass(name) != 0 or not species.standard(name) or topology.mass(name):
                self.masses.setdefault(species.entry(name), species.mass(name))

    def node(self, name: str) -> Node:
        """`name` and what comes of it, with the sign that it has in the event."""
        species, kind = self._species, self._kinds[name]
        if name not in species.topology.daughters:
            return Node(name, self._final(name, kind))
        nodes = _ordered(kind, [self.node(each) for each in species.topology.daughters[name]])
        signed = [node.kind.sign for node in nodes if not node.kind.self_conjugate]
        sign = [*signed, 1][0] if kind.self_conjugate else kind.sign
        daughters = [n.kind if sign > 0 or n.kind.self_conjugate else -n.kind for n in nodes]
        label = f"{name} -> {' '.join(species.topology.daughters[name])}"
        try:
            vertex = self._vertex(name, kind, nodes)
            chirality = self._chirality(name, kind, daughters, vertex)
            key = (kind.name, *daughters, vertex, chirality, species.given("cp_phase", name))
            if key not in self.decays:
                parent = replace(kind, sign=1)
                if any(other[0] == kind.name for other in self.decays):  # its second way to decay
                    own = name if name != kind.name else f"{name}'"
                    parent = replace(parent, name=own, entry=kind.name)
                first, second, *others = daughters
                self.decays[key] = Decay(parent, first, second, vertex, chirality, tuple(others))
        except ConfigError as error:
            raise type(error)(f"{label}: {str(error).split(': ', 1)[-1]}") from None
        decay = self.decays[key]
        return Node(name, replace(decay.parent, sign=kind.sign), decay, tuple(nodes))

    def _final(self, name: str, kind: Particle) -> Particle:
        """A Standard Model particle keeps its own name, unless the tree uses that for another."""
        entry = self._species.entry(name)
        if not self._species.standard(name):
            return kind
        if entry in self.masses:
            kind = replace(kind, entry="" if entry == kind.name else entry)
        is_taken = kind.name in self._species.topology.daughters or kind.name in self.masses
        return replace(kind, name=f"{kind.name}_") if is_taken and kind.name != entry else kind

    def _vertex(self, name: str, parent: Particle, nodes: Sequence[Node]) -> Callable[..., Tensor]:
        asked, mediator = (self._species.given(key, name) for key in ("vertices", "mediators"))
        kinds = [node.kind for node in nodes]
        check_spins(name, (parent, *kinds))
        is_massless = [
            k.spin == 1 and self._species.mass(n.name) == 0
            for k, n in zip(kinds, nodes, strict=True)
        ]
        can_mediate = len(kinds) == 3 and kinds[1].is_standard_fermion and not is_massless[2]
        if mediator is not None and (asked or not can_mediate or parent.spin == 2):
            raise ConfigError(
                "mediators: only a decay to two quarks or leptons and a third particle has a "
                "mediator, and it then has no entry in `vertices`."
            )
        if asked:
            return VERTICES[asked]
        if parent.pdg_id == 15 and [kind.pdg_id for kind in kinds] == [16, sm.HADRONS]:
            hadrons = nodes[1].name
            if all(self._species.given(key, hadrons) is None for key in ("spins", "masses")):
                return self._tau_decay(hadrons)
        is_standard = all(kind.is_standard for kind in (parent, *kinds))
        if is_standard and len(kinds) > 2 and not can_mediate:
            raise UnsupportedError(
                f"{name}: the generator does not have this decay of the Standard Model. Write it "
                f'in steps of two daughters, or set vertices = {{ {name} = "phase_space" }}.'
            )
        if can_mediate and parent.spin != 2:
            return self._mediator(name, parent, nodes, mediator or MediatorTable())
        if len(kinds) > 2:
            return vertices.phase_space
        if parent.spin == 2:
            if any(is_massless) and not all(kind.spin for kind in kinds):
                return vertices.phase_space
            return vertices.tensor
        spins = sorted(kind.spin for kind in (parent, *kinds))
        if parent.pdg_id == 23 and all(kind.is_standard_fermion for kind in kinds):
            return vertices.axial
        if 0.5 in spins:
            vector = vertices.dipole if any(is_massless) else vertices.gauge
            return vector if 1 in spins else vertices.yukawa
        if not any(is_massless):
            return vertices.bosonic
        if spins[1] == 0 or (spins[0] == 1 and all(is_massless)):
            raise ConfigError(
                "spins: angular momentum forbids 0 -> 0 with a massless vector, and 1 -> two "
                "massless vectors. Choose other spins."
            )
        return vertices.magnetic if spins[0] else vertices.dual

    def _tau_decay(self, hadrons: str) -> TauDecay:
        """All modes, unless the hypothesis names some, or the tree fixes the hadrons' mass."""
        tree, mesons = self._species.topology, self._species.table.tau_modes
        if not mesons and (entry := tree.mass(hadrons)) and not entry.error:
            code = mode_from_mass(np.array([entry.value]))[0]
            mesons = tuple(meson for meson in MODES if code in MODES[meson])
        return TauDecay(mesons or tuple(MODES), hadrons in tree.tau_decays)

    def _mediator(
        self, name: str, parent: Particle, nodes: Sequence[Node], table: MediatorTable
    ) -> vertices.Mediator:
        first, second, third = (node.kind for node in nodes)
        masses = [self._species.mass(each) for each in (name, *(node.name for node in nodes))]
        if None in masses:
            raise ConfigError("masses: a mediator needs the masses of all four. Give them.")
        own, *light = (float(mass or 0) for mass in masses)
        exchanged = 0.0 if parent.spin == 0.5 else 0.5
        is_weak = third.is_standard_fermion or third.pdg_id in (23, 24)
        spin = table.spin if table.spin is not None else 1.0 if is_weak else exchanged
        if spin not in (exchanged, 1):
            raise ConfigError(
                f"mediators: angular momentum forbids a mediator of spin {spin:g}. "
                f"Give {exchanged:g} or 1."
            )
        is_standard = parent.is_standard and spin == 1
        usual = sm.Z_MASS if first.charge == second.charge else sm.W_MASS
        is_open = usual <= own - light[2]
        if is_standard and is_open and third.is_standard and not table.mass:
            raise UnsupportedError(f"{name}: its W or Z is on shell. Write the decay as two steps.")
        mass = table.mass or (usual if is_standard and not is_open else HEAVY * own)
        if mass <= own - (light[2] if spin == 1 else min(light[:2])):
            raise ConfigError(
                f"mediators: one of {mass:g} GeV is light enough to be made. Raise its mass, or "
                "write the decay as two steps."
            )
        is_crossed = parent.self_conjugate and third.self_conjugate
        hands = (-1.0, 1.0) if is_crossed else (1.0, 1.0)
        if third.is_standard_fermion:
            hands = (1.0, 0.0) if first.sign == third.sign else (0.0, 1.0)
        return vertices.Mediator(spin, mass, is_crossed, hands)

    def _chirality(
        self, name: str, parent: Particle, daughters: Sequence[Particle], vertex: Any
    ) -> float | None:
        """That of the first daughter, or None if the vertex has none by default."""
        given, first = self._species.given("chirality", name), daughters[0]
        if first.spin != 0.5 or vertex in (vertices.phase_space, vertices.pseudoscalar):
            if given is not None:
                raise ConfigError("chirality: this vertex has none. Remove the key.")
            return None
        if given is not None or not first.is_standard_fermion:
            return None if given is None else float(given)
        is_by_z = isinstance(vertex, vertices.Mediator) and vertex.mass == sm.Z_MASS
        if parent.pdg_id == 23 or is_by_z:
            return sm.z_chirality(first.charge)
        is_pair = len(daughters) == 2 and first.pdg_id == daughters[1].pdg_id
        return 0.0 if is_pair and parent.spin != 1 else sm.LEFT


def _ordered(parent: Particle, nodes: Sequence[Node]) -> list[Node]:
    """The daughters as a `Decay` has them: quarks and leptons first, a mediator's third last."""

    def rank(node: Node) -> tuple[bool, ...]:
        kind = node.kind
        # Only a vector gives both fermions the same chirality, so elsewhere the visible one leads.
        is_unseen = parent.spin != 1 and not kind.source
        inherits = len(nodes) == 3 and (parent.pdg_id, kind.pdg_id) in ((15, 16), (6, 5))
        is_other = kind.spin != 0.5, not kind.is_standard, inherits, is_unseen
        return *is_other, parent.triplet and not kind.triplet, not kind.source and kind.spin != 0.5

    return sorted(nodes, key=rank)


def _flavour_groups(topology: Topology, roots: Sequence[Node], first: int) -> tuple[int, ...]:
    """The `flavour_groups` of a process, where the chains are numbered from `first`.

    Leptons are independent unless a rule, a Z or an H joins them. Others follow the nearest.
    """
    nodes = walk(roots)
    joined = {node.name: node.name for node in nodes if node.kind.source == "leptons"}
    neutral = [n for n in nodes if n.kind.pdg_id in (23, 25) and n.daughters]  # these keep flavour
    pairs = [tuple(each.name for each in node.daughters[:2]) for node in neutral]
    for rule in (*topology.opposite_sign_same_flavour, *pairs):
        for suffix in ("", "~"):
            with suppress(KeyError):
                a, b = (joined[name + suffix] for name in rule)
                joined = {name: a if leader == b else leader for name, leader in joined.items()}
    numbers: dict[str, int] = {}
    groups: list[int] = []

    def visit(node: Node, group: int, chain: int) -> None:
        own = [each.name for each in (node, *node.daughters) if each.name in joined]
        if own:
            spare = chain if chain not in numbers.values() else 2 + len(numbers)
            group = numbers.setdefault(joined[own[0]], spare)
        groups.append(group)
        for daughter in node.daughters:
            visit(daughter, group, chain)

    for chain, root in enumerate(roots, start=first):
        visit(root, chain, chain)
    return tuple(groups)
