"""What each particle of a tree is, from a hypothesis and the defaults that the tree implies."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cascadespin.errors import ConfigError, suggest
from cascadespin.model import _particles as sm
from cascadespin.model._declaration.quantum_numbers import Demand, State, quantum_numbers
from cascadespin.model._declaration.table import HypothesisTable
from cascadespin.model._particles import Particle
from cascadespin.topology import Topology

FIRST_NEW_ID = 9_000_001  # ids that the numbering scheme leaves free

# A Standard Model particle is known by the start of its name, and by its mass in GeV.
_RESONANCES = (
    ("(anti)?tau|τ", 1.7, 1.85, sm.TAU),
    ("(anti)?t", 165, 180, sm.TOP),
    ("w", 79, 82, sm.W_BOSON),
    ("z", 90, 92.5, sm.Z_BOSON),
    ("h", 124, 127, sm.HIGGS),
)
# Without a mass, the name must be all but exact.
_MASSLESS_NAMES = {r"(anti)?top(\b|[_\d]).*": sm.TOP, r"w(\*|star|[pm\d_].*)?": sm.W_BOSON}
_MASSLESS_NAMES |= {r"z_?(\*|star)": sm.Z_BOSON}
_NEUTRINO = "(anti)?_?(nu|neutrino|\N{GREEK SMALL LETTER NU}|v)"
_HEAVIEST_PION = 0.5  # GeV
_BOTTOM = r"(anti)?_?b(ar|bar|ottom|jet)?([_\d].*)?"
_JETS = {1: sm.DOWN, 2: sm.UP, 3: replace(sm.DOWN, name="s", pdg_id=3)}
_JETS |= {4: replace(sm.UP, name="c", pdg_id=4), 5: sm.BOTTOM, 21: sm.GLUON}
_VISIBLE = {
    "leptons": sm.LEPTON,
    "electrons": replace(sm.LEPTON, name="electron", pdg_id=11),
    "muons": replace(sm.LEPTON, name="muon", pdg_id=13),
    "taus": sm.TAU,
    "tau_decays": sm.TAU,
    "photons": sm.PHOTON,
    "jets": sm.DOWN,
    "bjets": sm.BOTTOM,
}
_OF_A_SPECIES = ("spins", "colours", "charges", "self_conjugate", "masses", "widths", "pdg_ids")
_IDENTITY = ("colours", "charges", "pdg_ids")
_OF_A_DECAY = ("chirality", "cp_phase", "vertices", "mediators")


def species_of(topology: Topology) -> dict[str, str]:
    """Each particle's entry of ``[masses]``, or its own name if it has none."""
    entries = {name: key for key, mass in topology.masses.items() for name in mass.particles}
    return {name: entries.get(name, name) for name in topology.particles}


def standard_particle(
    topology: Topology, name: str, masses: Mapping[str, float | None] | None = None
) -> Particle | None:
    """The Standard Model particle that `name` is taken for, unless a hypothesis says otherwise.

    `masses` are those that the hypothesis gives, by particle.
    """
    if visible := topology.visible.get(name):
        mother = standard_particle(topology, str(topology.mother(name)), masses)
        if visible.flavour:
            return sm.BOTTOM if visible.flavour == "b" else sm.DOWN
        if visible.source == "jets" and (mother == sm.TOP or re.fullmatch(_BOTTOM, name.lower())):
            return sm.BOTTOM
        if visible.collection == "taus" and mother == sm.TAU:
            entry = topology.mass(name)
            return sm.RHO if entry and entry.value > _HEAVIEST_PION else sm.PION
        return _VISIBLE[visible.source]
    names = (name.lower(), species_of(topology)[name].lower())
    mass = topology.mass(name)

    def is_called(pattern: str) -> bool:
        return any(re.match(pattern, each) for each in names)

    if name in topology.invisible:
        return sm.NEUTRINO if is_called(_NEUTRINO) and not (mass and mass.value) else None
    values = [value for value in (mass and mass.value, (masses or {}).get(name)) if value]
    fits = [k for text, k in _MASSLESS_NAMES.items() if not mass and is_called(f"({text})$")]
    for text, low, high, kind in _RESONANCES:
        fits += [kind for value in values if is_called(text) and low < value < high]
    return next(iter(fits), None)


class Species:
    """The particles of `topology` under the hypothesis `table`.

    `originals` gives the names by which `table` knows particles that copy another's chain.
    `kept` holds the charges and colours that other hypotheses on the tree have worked out.
    """

    def __init__(
        self,
        topology: Topology,
        table: HypothesisTable,
        originals: Mapping[str, str],
        kept: dict[Any, Any],
    ) -> None:
        self.kept = kept
        self.topology, self.table, self._originals = topology, table, originals
        entries = species_of(topology)
        self.of = {name: entries[originals.get(name, name)] for name in entries}
        known = dict.fromkeys([*topology.masses, *(n for n in entries if n not in originals)])
        for field in (*_OF_A_SPECIES, *_OF_A_DECAY):
            for key in getattr(table, field):
                if key not in known:
                    raise ConfigError(f"{field}: the tree has no {key!r}. {suggest(key, known)}")
                if field in _OF_A_DECAY and not self.named(key) & topology.daughters.keys():
                    raise ConfigError(f"{field}: {key} does not decay. Name the parent.")
        first, last = topology.roots[0], topology.roots[-1]
        masses = {name: self.given("masses", name) for name in entries}
        if first == last and (total := topology.total_momentum) and not masses[first]:
            masses[first] = total.mass
        self._usual = {name: standard_particle(topology, name, masses) for name in entries}
        if first == last and not self._usual[first] and self._acts_as_z(first):
            self._usual[first] = sm.Z_BOSON
        is_alike = first != last and self.mass(first) == self.mass(last)
        is_mutual = is_alike and self.spin(first) == self.spin(last)
        self._mutual = {self.of[last]: self.of[first]} if is_mutual else {}

    def _acts_as_z(self, root: str) -> bool:
        """Whether a resonance has the Z's spin and mass and decays as it does, under any name."""
        if self.given("spins", root) != 1 or any(self.given(key, root) for key in _IDENTITY):
            return False
        return abs((self.mass(root) or 0) - sm.Z_MASS) < 1.2 and self.decays_to_pair(root)

    def decays_to_pair(self, name: str) -> bool:
        """Whether its daughters can be a quark or lepton and its antiparticle."""
        daughters = self.topology.daughters[name]
        kinds = [*map(self.standard, daughters)]
        signs = [seen.charge for each in daughters if (seen := self.topology.visible.get(each))]
        is_pair = len(kinds) == 2 and kinds[0] == kinds[1] and signs not in ([1, 1], [-1, -1])
        return bool(is_pair and kinds[0] and kinds[0].is_standard_fermion)

    def named(self, key: str) -> set[str]:
        """The particles for which a key of the table stands."""
        return {n for n in self.of if key in (self.of[n], self._originals.get(n, n))}

    def entry(self, name: str) -> str:
        """The species. Two roots of the same mass and spin are one."""
        return self._mutual.get(self.of[name], self.of[name])

    def given(self, field: str, name: str) -> Any:
        """What the table says of `name`, or None."""
        values = getattr(self.table, field)
        if field in _OF_A_DECAY or name in self.topology.visible:
            return values.get(self._originals.get(name, name), values.get(self.of[name]))
        found = {
            values[key] for key in values if self.of[name] in map(self.of.get, self.named(key))
        }
        if len(found) > 1:
            raise ConfigError(
                f"{field}: the particles of the mass entry {self.of[name]} are one species, but "
                "differ here. Give each its own entry of [masses]."
            )
        return next(iter(found), None)

    def standard(self, name: str) -> Particle | None:
        """The Standard Model particle that it is, if any."""
        name = self._originals.get(name, name)
        kind, spin = self._usual[name], self.given("spins", name)
        if kind is None or name not in self.topology.visible:
            return kind if kind and spin in (None, kind.spin) else None
        if pdg_id := self.given("pdg_ids", name):
            if self.topology.visible[name].source != "jets" or pdg_id not in _JETS:
                raise ConfigError(
                    f"pdg_ids: {name} is visible, so its source gives its id. Only one of the jets "
                    f"can be given another: {', '.join(map(str, _JETS))}."
                )
            kind = _JETS[pdg_id]
        elif spin != kind.spin:
            others = {(sm.DOWN, 1): sm.GLUON, (sm.PION, 1): sm.RHO, (sm.RHO, 0): sm.PION}
            kind = others.get((kind, spin), kind)
        if spin not in (None, kind.spin):
            raise ConfigError(
                f"spins: {name} has the id {kind.pdg_id}, whose spin is {kind.spin:g}."
            )
        return kind

    def spin(self, name: str) -> float:
        """Its spin."""
        kind = self.standard(name)
        spin = kind.spin if kind else self.given("spins", name)
        if spin is None:
            raise ConfigError(f"spins: that of {self.of[name]} is missing. Give 0, 0.5 or 1.")
        if spin == 2 and self.topology.roots != (name,):
            raise ConfigError(f"spins: only a resonance that is made alone can have 2, not {name}.")
        return float(spin)

    def _stated(self, name: str, field: str, part: str) -> float | None:
        """The hypothesis's mass or width in GeV, else that of ``[masses]``, else None."""
        entry, given = self.topology.mass(self._originals.get(name, name)), self.given(field, name)
        return getattr(entry, part, None) if given is None else float(given)

    def mass(self, name: str) -> float | None:
        """Its mass in GeV, or None if that is free."""
        if (stated := self._stated(name, "masses", "value")) is not None:
            return stated
        if self.topology.roots == (name,) and (total := self.topology.total_momentum):
            return total.mass
        if self.standard(name) == sm.TOP:
            return sm.TOP_MASS
        return None if name in self.topology.daughters or not self.standard(name) else 0.0

    def width(self, name: str) -> float:
        """Its width in GeV."""
        return self._stated(name, "widths", "width") or 0.0

    def _demand(self, name: str) -> Demand:
        kind, colour = self.standard(name), self.given("colours", name)
        charge = self.given("charges", name)
        if charge is not None and abs(3 * charge - round(3 * charge)) > 0.02:
            raise ConfigError(f"charges: that of {name} is {charge:g}. Give a multiple of 1/3.")
        if name in self.topology.daughters:
            charge = kind.charge if kind and charge is None else charge
            is_triplet = colour == "triplet" if colour else kind.triplet if kind else None
            thirds = None if charge is None else round(3 * charge)
            return Demand(self.entry(name), charge=thirds, is_triplet=is_triplet)
        is_any_quark = kind == sm.DOWN and not self.given("pdg_ids", name)
        kinds = [sm.DOWN, sm.UP] if is_any_quark else [kind] if kind else []
        states = [(s * round(3 * k.charge), s * k.triplet) for k in kinds for s in (1, -1)]
        visible = self.topology.visible.get(name)
        fixed = (charge, visible.charge if visible else None)
        wanted = {round(3 * each) for each in fixed if each is not None}
        states = [s for s in dict.fromkeys(states or [(0, 0)]) if wanted <= {s[0]}]
        own = "triplet" if kind and kind.triplet else "octet" if kind and kind.octet else "singlet"
        if not states or colour not in (None, own):
            seen = f"one of the {visible.source}" if visible else "invisible"
            raise ConfigError(f"{name} is {seen}, so it cannot have this charge or colour.")
        return Demand(self.entry(name), tuple(states))

    @cached_property
    def _states(self) -> Mapping[str, State]:
        demands = {name: self._demand(name) for name in self.of}
        if (key := (self.topology, *demands.values())) not in self.kept:
            self.kept[key] = quantum_numbers(self.topology, demands)
        return dict(self.kept[key])

    def kinds(self, is_paired: bool) -> dict[str, Particle]:
        """Each particle, signed as in one event. `is_paired` is false for a resonance."""
        kinds: dict[str, Particle] = {}
        for name in reversed(self.topology.particles):
            kinds[name] = self._kind(name, kinds, is_paired)
        for name in self.topology.particles:
            if self.standard(name) == sm.NEUTRINO:
                neutrino = self._neutrino(name, kinds)
                pdg_id = self.given("pdg_ids", name) or neutrino.pdg_id
                kinds[name] = replace(neutrino, pdg_id=pdg_id)
            elif kinds[name].dirac:
                kinds[name] = replace(kinds[name], sign=self._dirac_sign(name, kinds))
        return kinds

    def _kind(self, name: str, below: Mapping[str, Particle], is_paired: bool) -> Particle:
        (thirds, triality), kind = self._states[name], self.standard(name)
        daughters = [below[each] for each in self.topology.daughters.get(name, ())]
        charge = thirds / 3
        if kind and not daughters:
            kind = sm.UP if kind == sm.DOWN and abs(thirds) == 2 else kind
            return replace(kind, sign=int(np.sign(charge * kind.charge)) or 1)
        own = kind.charge if kind else self.given("charges", name)
        if own is None:  # as sleptons are negative, and charginos positive
            own = -1 if any(each.source and each.charge == -1 for each in daughters) else 1
        sign = triality or int(np.sign(charge * own)) or 1
        colour, coloured = self.given("colours", name), [d for d in daughters if d.colour != 1]
        is_made_by_qcd = is_paired and name in self.topology.roots and not kind
        is_octet = len(coloured) == 1 or bool(coloured and is_made_by_qcd)
        is_own = self.given("self_conjugate", name)
        if is_own and (thirds or triality):
            raise ConfigError(f"self_conjugate: {name} has a charge or is a triplet, so it is not.")
        place = list(dict.fromkeys(map(self.entry, self.of))).index(self.entry(name))
        return Particle(
            self.entry(name),
            self.given("pdg_ids", name) or (kind.pdg_id if kind else FIRST_NEW_ID + place),
            self.spin(name),
            charge=sign * charge or 0,
            triplet=bool(triality),
            dirac=is_own is False and not (thirds or triality),
            sign=sign,
            octet=colour == "octet" if colour else is_octet and not triality,
        )

    def _siblings(self, name: str) -> tuple[str, ...]:
        mother = self.topology.mother(name)
        return self.topology.daughters[mother] if mother else self.topology.roots

    def _neutrino(self, name: str, kinds: Mapping[str, Particle]) -> Particle:
        """The neutrino that conserves lepton number. In a tau's decay, the last is the tau's."""
        mother, siblings = kinds[str(self.topology.mother(name))], self._siblings(name)
        neutrinos = [each for each in siblings if self.standard(each) == sm.NEUTRINO]
        if mother.pdg_id == 15 and name == neutrinos[-1]:
            return replace(sm.TAU_NEUTRINO, sign=mother.sign)
        charged = [kinds[each] for each in siblings if kinds[each].charge]
        partner = min(charged, key=lambda kind: kind.triplet, default=None)
        if partner is None:
            return replace(sm.NEUTRINO, sign=(-1) ** neutrinos.index(name))
        sign = int(np.sign(partner.sign * partner.charge))
        if partner.flavours[0] % 100 == 15:
            return replace(sm.TAU_NEUTRINO, sign=sign)
        pdg_id = partner.flavours[0] + 1 if partner.pdg_id in (11, 13) else sm.NEUTRINO.pdg_id
        return replace(sm.NEUTRINO, pdg_id=pdg_id, sign=sign)

    def _dirac_sign(self, name: str, kinds: Mapping[str, Particle]) -> int:
        """That of the nearest charged final particle, so that conjugate chains are opposite."""
        for other in self._siblings(name)[: self._siblings(name).index(name)]:
            if self.entry(other) == self.entry(name):
                return -kinds[other].sign
        above: str | None = name
        while above:
            for other in self.topology.visible_below(above):
                if kinds[other].charge:
                    return kinds[other].sign
            above = self.topology.mother(above)
        return 1
