"""The decay tree, its masses, its constraint count and its symmetries."""

from __future__ import annotations

import html
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cascadespin._tables import merged, validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.topology._entries import TAU_DECAYS, Mass, Tables, TotalMomentum
from cascadespin.topology._labels import as_math, guess
from cascadespin.topology._tree import automorphisms, draw, parse_decays, roots, walk

MAX_SYMMETRIES = 5040


@dataclass(frozen=True)
class Count:
    """Unknowns against constraints.

    Attributes
    ----------
    unknowns : int
        Four for each invisible particle.
    constraints : int
        Known masses with an invisible particle below them, two for the missing pT, and four for
        the total momentum.
    visible_constraints : int
        Known masses of particles that decay visibly. They test an assignment, but fix no unknown.
    missing : int
        The directions left free, from the rank of the constraints' Jacobian. Counting alone would
        miss an over-constrained chain beside an under-constrained one.
    """

    unknowns: int
    constraints: int
    visible_constraints: int
    missing: int

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the fit's chi2."""
        return self.constraints + self.visible_constraints - self.unknowns


class Topology:
    """A decay tree with its masses.

    Parameters
    ----------
    decays : sequence of str
        Such as ``"Z -> Y near"``.
    invisible : sequence of str
        The final particles that escape, if any. A decay may give several: ``"tau -> l nu1 nu2"``.
    visible : mapping
        For every other final particle, ``{"from": source}`` and optionally its ``"charge"``.
        A jet may have the ``"flavour"`` ``"b"`` or ``"light"``, which generated events then have.
    masses : mapping
        For each entry a number, or ``value`` with optional ``error`` and ``width``, in GeV, and the
        ``particles`` that share it (by default, the key). A particle with none has a free mass,
        as an off-shell W has.
    missing_pt : bool
        Whether the invisible particles carry all the missing pT.
    opposite_sign_same_flavour, opposite_sign : sequence of pairs
        Rules on pairs of visible particles.
    total_momentum : mapping, optional
        At a lepton collider, the sum of all final particles in GeV: ``E``, and optionally ``px``,
        ``py``, ``pz`` and a mapping of their ``errors``. It takes the place of `missing_pt`.
    labels : mapping, optional
        The symbol in figures of a particle, or of all those of a mass entry: ``{"Wp": "$W^+$"}``.

    Attributes
    ----------
    daughters : dict
        The daughters of each particle that decays.
    particles : tuple of str
        All of them, each parent before its daughters.

    Examples
    --------
    >>> w = Topology(["W -> nu l"], ["nu"], {"l": {"from": "leptons"}}, {"W": 80.4, "nu": 0},
    ...              missing_pt=True)
    >>> w.method
    'solve'
    """

    def __init__(
        self,
        decays: Sequence[str],
        invisible: Sequence[str],
        visible: Mapping[str, Any],
        masses: Mapping[str, Any],
        *,
        missing_pt: bool = False,
        opposite_sign_same_flavour: Sequence[Sequence[str]] = (),
        opposite_sign: Sequence[Sequence[str]] = (),
        total_momentum: Mapping[str, Any] | TotalMomentum | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        table = {
            "decays": decays,
            "invisible": invisible,
            "missing_pt": missing_pt,
            "opposite_sign_same_flavour": opposite_sign_same_flavour,
            "opposite_sign": opposite_sign,
            "total_momentum": total_momentum,
            "labels": labels or {},
        }
        self._tables = validate(Tables, {"topology": table, "visible": visible, "masses": masses})
        rules = self._tables.topology
        self.daughters = parse_decays(rules.decays)
        self.roots = roots(self.daughters)
        self.particles = tuple(name for root in self.roots for name in self.descendants(root))
        self.invisible = rules.invisible
        self.visible = self._tables.visible
        self.masses = {
            key: mass.model_copy(update={"particles": mass.particles or (key,)})
            for key, mass in self._tables.masses.items()
        }
        self.total_momentum = rules.total_momentum
        self.missing_pt = rules.missing_pt and not rules.total_momentum
        self.opposite_sign_same_flavour = rules.opposite_sign_same_flavour
        self.opposite_sign = rules.opposite_sign
        self._check_names()
        self._check_charges()
        self._check_energy()
        self._check_tau_decays()

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Topology:
        """The topology in the ``topology``, ``visible`` and ``masses`` tables of a config."""
        checked = validate(Tables, {k: v for k, v in tables.items() if k in Tables.model_fields})
        return cls(visible=checked.visible, masses=checked.masses, **dict(checked.topology))

    def to_dict(self) -> dict[str, Any]:
        """The three tables that `from_dict` takes."""
        return self._tables.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def with_masses(self, masses: Mapping[str, float | Mapping[str, float]]) -> Topology:
        """A copy with some mass entries changed: ``{"Z": 186}`` or ``{"Z": {"error": 2}}``."""
        _check_known("mass entry", masses, self.masses)
        changes = {k: v if isinstance(v, Mapping) else {"value": v} for k, v in masses.items()}
        return self.from_dict(merged(self.to_dict(), {"masses": changes}))

    def descendants(self, particle: str) -> tuple[str, ...]:
        """`particle` and everything below it."""
        return tuple(walk(self.daughters, particle))

    def visible_below(self, particle: str) -> tuple[str, ...]:
        """The visible final particles of `particle`."""
        return tuple(name for name in self.descendants(particle) if name in self.visible)

    def invisible_below(self, particle: str) -> tuple[str, ...]:
        """The invisible final particles of `particle`."""
        return tuple(name for name in self.descendants(particle) if name in self.invisible)

    def mother(self, particle: str) -> str | None:
        """The particle that decays to `particle`, or None."""
        return next((name for name, below in self.daughters.items() if particle in below), None)

    def mass(self, particle: str) -> Mass | None:
        """The mass entry of `particle`, or None if it is unconstrained."""
        return next((mass for mass in self.masses.values() if particle in mass.particles), None)

    def label(self, particle: str, *, numbered: bool = True) -> str:
        """The symbol of `particle` in figures, as matplotlib text of the form ``$...$``.

        It is the one in `labels`, or else is guessed from the name. Without `numbered`, the guess
        leaves out a number that only tells identical particles apart.
        """
        given = self._tables.topology.labels
        entries = (key for key, mass in self.masses.items() if particle in mass.particles)
        # An entry that is named after one of its particles, as "top" may be, labels that one only.
        for key in (particle, *(key for key in entries if key not in self.particles)):
            if key in given:
                return f"${as_math(given[key])}$"
        name = particle if numbered else self.stem(particle)
        return f"${guess(name, self.visible.get(particle))}$"

    def stem(self, particle: str) -> str:
        """A name without the number that only tells it from identical ones: b for b1 and b2."""
        alike = {renaming[particle] for renaming in self.symmetries}
        stems = {other.rstrip("0123456789").rstrip("_") for other in alike}
        return stems.pop() or particle if len(alike) > 1 and len(stems) == 1 else particle

    def least_mass(self, particle: str) -> float:
        """The mass of `particle` in GeV or, if that is free, the threshold of its decay."""
        if mass := self.mass(particle):
            return mass.value
        return sum(map(self.least_mass, self.daughters.get(particle, ())))

    @cached_property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        """The invisible particles, with those of one decay together."""
        mothers = dict.fromkeys(map(self.mother, self.invisible))
        return tuple(tuple(n for n in self.invisible if self.mother(n) == m) for m in mothers)

    @cached_property
    def chains(self) -> tuple[str, ...]:
        """The first particle of each chain: the roots, or those below a resonance above both."""
        heads = self.roots
        if len(heads) == 1 and not self.invisible:
            below = tuple(name for name in self.daughters[heads[0]] if name in self.daughters)
            return below if len(below) == 2 else heads
        while len(heads) == 1 and len(set(map(self.mother, self.invisible_below(heads[0])))) > 1:
            below = tuple(d for d in self.daughters[heads[0]] if self.invisible_below(d))
            if set(below) & set(self.invisible):  # one chain, with a neutrino at several steps
                break
            heads = below
        return heads

    @cached_property
    def tau_decays(self) -> dict[str, str]:
        """Each particle from ``tau_decays`` and its sister, which is one neutrino or two."""
        names = [name for name, visible in self.visible.items() if visible.source == TAU_DECAYS]
        return {n: min({*self.daughters[str(self.mother(n))]} - {n}) for n in names}

    @property
    def is_whole(self) -> bool:
        """Whether the tree stands for the whole event, and not for one chain of a pair."""
        return bool(self.missing_pt or self.total_momentum or not self.invisible)

    @cached_property
    def shells(self) -> tuple[str, ...]:
        """The particles whose mass is a constraint, each daughter before its parent."""
        # The total momentum includes the mass of a particle that everything comes from.
        implied = self.roots if self.total_momentum and len(self.roots) == 1 else ()
        return tuple(
            name
            for name in reversed(self.particles)
            if self.mass(name) and name not in self.visible and name not in implied
        )

    @cached_property
    def count(self) -> Count:
        """Unknowns and constraints, as in section 2 of arXiv:1008.0405."""
        holds = np.array([[n in self.descendants(s) for n in self.invisible] for s in self.shells])
        holds = holds.reshape(len(self.shells), len(self.invisible)).astype(bool)
        holds = holds[holds.any(axis=1)]
        # A shell's gradient is its particle's momentum, for which any generic vector will do.
        generic = np.random.default_rng(0).normal(size=(len(holds), 4))
        rows = [np.kron(mask, vector) for mask, vector in zip(holds, generic, strict=True)]
        summed = 4 if self.total_momentum else 2 if self.missing_pt else 0
        rows += [
            np.tile(axis, len(self.invisible)) for axis in np.eye(4)[:summed] if self.invisible
        ]
        unknowns = 4 * len(self.invisible)
        rank = int(np.linalg.matrix_rank(rows)) if rows else 0
        return Count(unknowns, len(rows), len(self.shells) - len(holds), unknowns - rank)

    @property
    def method(self) -> Literal["solve", "fit", "sample"] | None:
        """The method that the count calls for; None if the event says nothing about the tree."""
        if self.count.missing:
            return None if self._unseen() else "sample"
        joint = any(len(self.invisible_below(name)) > 1 for name in self.shells)
        return "fit" if joint or self.count.constraints > self.count.unknowns else "solve"

    def require_solvable(self) -> None:
        """Refuse a tree with an invisible particle that no constraint ties to a measurement."""
        if not (unseen := self._unseen()):
            return
        if not self.visible:
            raise ConfigError("no particle is visible. Add those that are, under [visible].")
        remedies = self._remedies(lambda changed: len(changed._unseen()) < len(unseen))
        if len(unseen) < len(self.invisible):
            remedies.append("or leave that chain out of the tree")
        raise ConfigError(
            f"the topology is under-constrained, and the event says nothing about "
            f"{', '.join(unseen)}: no known mass and no sum of momenta ties "
            f"{'it' if len(unseen) == 1 else 'them'} to a visible particle. "
            f"Any of these would: {'; '.join(remedies)}."
        )

    def require_constrained(self) -> None:
        """Refuse an under-constrained tree, saying what would supply the missing constraints."""
        if not (missing := self.count.missing):
            return
        remedies = self._remedies(lambda changed: changed.count.missing < missing)
        raise ConfigError(
            f"the topology is under-constrained: {self.count.unknowns} unknowns, and {missing} "
            f"constraint{' is' if missing == 1 else 's are'} missing. "
            + (f"Any of these adds to them: {'; '.join(remedies)}. " if remedies else "")
            + ("Only the method 'sample' takes the tree as it is." if self.method else "")
        )

    def _unseen(self) -> tuple[str, ...]:
        """The invisible particles about which an event says nothing."""
        if self.visible and (self.missing_pt or self.total_momentum):
            return ()
        tied = [n for s in self.shells if self.visible_below(s) for n in self.invisible_below(s)]
        return tuple(name for name in self.invisible if name not in tied)

    def _remedies(self, helps: Callable[[Topology], bool]) -> list[str]:
        """In words, each single addition to the tables that `helps`."""
        additions: dict[str, dict[str, Any]] = {
            f"a mass for {name}": {"masses": {f" {name}": self._some_mass(name)}}
            for name in self.particles
            if self.invisible_below(name) and not self.mass(name)
        }
        additions["missing_pt = true, if the invisible particles carry all of it"] = {
            "topology": {"missing_pt": True}
        }
        additions["total_momentum = { E = ... }, at a lepton collider"] = {
            "topology": {"total_momentum": {"E": 1e6}}
        }
        tables = self.to_dict()
        return [
            text for text, new in additions.items() if helps(self.from_dict(merged(tables, new)))
        ]

    @cached_property
    def symmetries(self) -> tuple[dict[str, str], ...]:
        """The renamings of particles that change nothing, the identity first."""

        def kind(name: str) -> str:
            mass = self.mass(name)
            numbers = mass and (mass.value, mass.error, mass.width)
            return f"{self.visible.get(name)} {numbers}"

        def groups(renaming: Mapping[str, str]) -> list[set[frozenset[str]]]:
            shared = [mass.particles for mass in self.masses.values() if mass.error]
            return [
                {frozenset(renaming[name] for name in group) for group in rule}
                for rule in (self.opposite_sign_same_flavour, self.opposite_sign, shared)
            ]

        found = list(itertools.islice(automorphisms(self.daughters, kind), MAX_SYMMETRIES + 1))
        if len(found) > MAX_SYMMETRIES:
            raise ConfigError(
                f"the tree has more than the limit of {MAX_SYMMETRIES} symmetries. "
                "Use fewer identical particles in one decay."
            )
        return tuple(renaming for renaming in found if groups(renaming) == groups(found[0]))

    def _check_names(self) -> None:
        final = [name for name in self.particles if name not in self.daughters]
        _check_known("final particle in topology.invisible", self.invisible, final)
        _check_known("final particle in [visible]", self.visible, final)
        listed = [*self.invisible, *self.visible]
        for name in final:
            if listed.count(name) != 1:
                raise ConfigError(
                    f"the final particle {name!r} is listed {listed.count(name)} times. "
                    "List it once: in topology.invisible, or in [visible]."
                )
        with_mass = [name for mass in self.masses.values() for name in mass.particles]
        _check_known("particle in [masses]", with_mass, self.particles)
        if twice := [name for name in with_mass if with_mass.count(name) > 1]:
            raise ConfigError(f"{twice[0]!r} has two masses. Keep it in one entry of [masses].")
        labelled = self._tables.topology.labels
        _check_known("particle in topology.labels", labelled, [*self.particles, *self.masses])

    def _check_charges(self) -> None:
        pairs = self.opposite_sign_same_flavour + self.opposite_sign
        _check_known("visible particle in a pair rule", itertools.chain(*pairs), self.visible)
        if same := [a for a, b in pairs if a == b]:
            raise ConfigError(f"a pair rule names {same[0]!r} twice. Name two particles.")
        charged = {*itertools.chain(*pairs), *(k for k, v in self.visible.items() if v.charge)}
        for name, visible in self.visible.items():
            if name in charged and visible.collection not in {"leptons", "taus"}:
                raise ConfigError(
                    f"{name!r} comes from {visible.source}, whose charge is not measured. "
                    "Drop its charge and the pair rules that name it."
                )

    def _check_energy(self) -> None:
        for parent, daughters in self.daughters.items():
            threshold = sum(map(self.least_mass, daughters))
            if (mass := self.mass(parent)) and mass.value <= threshold:
                raise ConfigError(
                    f"the masses forbid the decay {parent} -> {' '.join(daughters)}: {parent} has "
                    f"{mass.value:g} GeV and its daughters {threshold:g} GeV. Correct [masses], "
                    "where a daughter that is off shell has no entry. To generate a decay just "
                    f"below the threshold of daughters with widths, give {parent} its mass in the "
                    "hypothesis instead."
                )
        if self.total_momentum:
            energy = self.total_momentum.mass
            made = self.daughters[self.roots[0]] if len(self.roots) == 1 else self.roots
            if energy <= (threshold := sum(map(self.least_mass, made))):
                raise ConfigError(
                    f"topology.total_momentum has a mass of {energy:g} GeV, and {' '.join(made)} "
                    f"need more than {threshold:g} GeV. Correct it, or [masses]."
                )

    def _check_tau_decays(self) -> None:
        for name in self.tau_decays:
            tau = str(self.mother(name))
            is_plain = len(self.daughters[tau]) == 2 and len(self.invisible_below(tau)) == 1
            if not (is_plain and self.mass(tau) and self.mass(self.tau_decays[name])) or self.mass(
                name
            ):
                raise ConfigError(
                    f"{name!r} comes from {TAU_DECAYS}. Write its decay as 'tau -> {name} nu', and "
                    "give a mass to the tau and the neutrino only."
                )
            if not self.count.missing:
                raise ConfigError(
                    f"{name!r} comes from {TAU_DECAYS}, which needs an under-constrained tree, as "
                    "in pp collisions. Take it from taus or from leptons."
                )

    def _some_mass(self, particle: str) -> dict[str, Any]:
        """An entry for `particle` that forbids no decay."""
        return {"value": self.least_mass(particle) + 1e-9, "particles": [particle]}

    def __eq__(self, other: object) -> bool:
        # The order of the entries counts, since it lays out the inputs of compiled code.
        return isinstance(other, Topology) and repr(self._tables) == repr(other._tables)

    def __hash__(self) -> int:
        return hash(self._tables.topology.decays)

    def __repr__(self) -> str:
        decays = "; ".join(f"{k} -> {' '.join(v)}" for k, v in self.daughters.items())
        return f"<Topology {decays}>"

    def __str__(self) -> str:
        lines = [line for root in self.roots for line in draw(self.daughters, root, self._line)]
        count = self.count
        free = (
            f", {count.missing} free direction{'s' * (count.missing > 1)}" if count.missing else ""
        )
        if self.total_momentum:
            lines.append(f"total energy {self.total_momentum.E:g} GeV")
        lines.append(
            f"{count.unknowns} unknowns, {count.constraints} constraints{free}: "
            + (self.method or "under-constrained, and the event says nothing")
        )
        return "\n".join(lines)

    def _line(self, name: str) -> str:
        notes = []
        if mass := self.mass(name):
            notes.append(f"{mass.value:g}{f' ± {mass.error:g}' if mass.error else ''} GeV")
        if name in self.invisible:
            notes.append("invisible")
        if visible := self.visible.get(name):
            notes.append(visible.source + {1: " +", -1: " -", None: ""}[visible.charge])
        return f"{name}  ({', '.join(notes) or 'free mass'})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def _check_known(what: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ConfigError(f"unknown {what}: {name!r}. {suggest(name, known)}")
