"""A spin hypothesis on a decay tree."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from cascadespin._tables import validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import Floats, beams_of
from cascadespin.model._declaration.builder import declare
from cascadespin.model._declaration.matching import fitted
from cascadespin.model._declaration.species import species_of
from cascadespin.model._declaration.table import HypothesisTable
from cascadespin.model._density import weights
from cascadespin.model._density.cross_section import cross_section_of
from cascadespin.model._density.record import at_beams
from cascadespin.model._process.description import describe
from cascadespin.model._process.dynamics import Dynamics, flattened, optional_settings
from cascadespin.model._process.process import Process, walk
from cascadespin.model.processes import PROCESSES
from cascadespin.topology import Topology

PHASE_SPACE = "phase_space"
_OF_A_DECAY = ("chirality", "cp_phase")
_NEEDS = {
    "chirality": "That is for a particle that decays to a fermion. ",
    "cp_phase": "That is for a scalar that decays to two fermions or two massive vectors. ",
    "correlation": "That is for two chains. ",
}


class Hypothesis:
    """Spins and couplings on a decay tree, from which events can be generated or reweighted.

    Parameters
    ----------
    topology : Topology
    table : HypothesisTable or mapping
        As an entry of ``[hypotheses]``. All but ``spins`` has a default from the tree.
    name : str
        It names the stream of generated events, and the hypothesis in messages.

    Attributes
    ----------
    process : Process
        The particles, vertices and production that follow from it.
    production : str
        The name of its production.

    Raises
    ------
    ConfigError
        If angular momentum, colour or charge forbids a vertex, which it names.

    Examples
    --------
    >>> from cascadespin import Config
    >>> tree = Config.load("double-chain").topology
    >>> susy = Hypothesis(tree, {"spins": {"Z": 0, "Y": 0.5, "X": 0, "N": 0.5}})
    >>> susy.production, round(susy.cross_section, 3)
    ('qcd', 0.335)
    """

    def __init__(
        self,
        topology: Topology,
        table: HypothesisTable | Mapping[str, Any],
        name: str = "hypothesis",
    ) -> None:
        self._declare(topology, table, name, {})

    def _declare(
        self,
        topology: Topology,
        table: HypothesisTable | Mapping[str, Any],
        name: str,
        kept: dict[Any, Any],
    ) -> Hypothesis:
        """Become that of `table`. Hypotheses on one tree share their work through `kept`."""
        checked = validate(HypothesisTable, table, f"hypotheses.{name}")
        try:
            process, production = declare(name, topology, checked, kept)
        except ConfigError as error:
            raise type(error)(f"hypotheses.{name}: {error}") from error
        self._set(topology, process, production, checked.settings)
        given = flattened(
            checked.model_dump(include={"cp_phase", "correlation"}, exclude_none=True)
        )
        self.dynamics: Dynamics = replace(self.with_parameters(given).dynamics, kept=kept)
        self.table: HypothesisTable | None = checked
        return self

    def _set(
        self, topology: Topology, process: Process, production: str, changes: Mapping[str, Any]
    ) -> None:
        self.name, self.topology, self.process = process.name, topology, process
        self.production, self.table = production, None
        self.dynamics = Dynamics(process, fitted(process, topology), flattened(changes)).checked()

    @property
    def changes(self) -> dict[str, Any]:
        """The generator's settings, where they are not the defaults of `process`."""
        return dict(self.dynamics.changes)

    @classmethod
    def named(
        cls,
        name: str,
        topology: Topology,
        tables: Mapping[str, HypothesisTable | Mapping[str, Any]] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Hypothesis:
        """One of the declared `tables`, or a built-in process at the masses of `topology`.

        `settings` are changes to the generator's, such as ``{"energy": 13600}``.
        """
        tables, settings, key = tables or {}, settings or {}, name.strip().lower()
        if name in tables:
            return cls(topology, tables[name], name).with_settings(settings)
        if name == PHASE_SPACE and len(tables) == 1:
            return cls.named(next(iter(tables)), topology, tables, settings).isotropic()
        if name == PHASE_SPACE:
            raise ConfigError(
                f"{PHASE_SPACE} takes its production from another hypothesis. Name that one, and "
                'ask for isotropic decays with role = "phase_space" or --phase-space.'
            )
        if key not in PROCESSES:
            raise ConfigError(
                f"Unknown hypothesis {name!r}. {suggest(name, [*tables, *PROCESSES])}"
            )
        hypothesis = cls.__new__(cls)
        fitted(PROCESSES[key], topology)
        changes = builtin_settings(PROCESSES[key], topology, settings)
        hypothesis._set(topology, PROCESSES[key], f"that of {key}", changes)
        return hypothesis

    def with_settings(self, settings: Mapping[str, Any]) -> Hypothesis:
        """A copy with some of the generator's settings changed, nested or dotted."""
        other = copy.copy(self)
        other.dynamics = self.dynamics.changed(settings)
        return other

    def with_parameters(self, values: Mapping[str, float]) -> Hypothesis:
        """A copy at other `values` of its parameters.

        These are ``chirality.X``, ``cp_phase.X`` in degrees, ``correlation`` and ``settings.NAME``,
        where X is a particle or an entry of ``[masses]``.
        """
        return self.with_settings({key: values[n] for n in values for key in self._keys(n)})

    def _with_hands(self, choices: Iterable[Mapping[str, float]]) -> Iterator[Hypothesis]:
        """A copy for each choice of chiralities, as if declared so. They need no further check."""
        keys = functools.cache(self._keys)
        for hands in choices:
            other = copy.copy(self)
            changes = {key: hands[name] for name in hands for key in keys(f"chirality.{name}")}
            other.dynamics = replace(self.dynamics, changes=self.changes | changes)
            other.table = self.table and self.table.model_copy(update={"chirality": hands})
            yield other

    def parameter(self, name: str) -> tuple[float, float, float]:
        """The value of a parameter of `with_parameters`, and the ends of its range."""
        key = self._keys(name)[0]
        value = (optional_settings(self.process) | flattened(self.dynamics.settings))[key]
        if value is None or isinstance(value, str | tuple):
            raise ConfigError(f"{self.name}: {name} is not set to a number. Give it one.")
        reach = 1.0 if "chirality" in key else 90.0 if key.startswith("cp_phase.") else np.inf
        is_positive = key.startswith(("masses.", "widths.")) or key.endswith(("_mass", "_width"))
        return float(value), 0.0 if is_positive else -reach, reach

    def _keys(self, name: str) -> list[str]:
        """The settings for which a parameter stands."""
        optional, species = optional_settings(self.process), species_of(self.topology)
        keys = {f"settings.{key}": [key] for key in optional | flattened(self.dynamics.settings)}
        for node in walk(self.dynamics.roots):
            for group, called in itertools.product(
                _OF_A_DECAY, (node.name, species.get(node.name))
            ):
                if node.name in species and (key := f"{group}.{node.kind.name}") in optional:
                    keys.setdefault(f"{group}.{called}", []).append(key)
        if len(self.dynamics.chains) == 2:
            keys["correlation"] = ["correlation"]
        if name not in keys:
            group = name.partition(".")[0]
            raise ConfigError(
                f"{self.name} has no parameter {name!r}. {_NEEDS.get(group, '')}"
                + suggest(name, [key for key in keys if key.count(".") < 2])
            )
        return keys[name]

    def isotropic(self) -> Hypothesis:
        """The same production, with every decay by phase space."""
        other = copy.copy(self)
        other.dynamics = replace(self.dynamics, is_isotropic=True)
        return other

    @property
    def is_isotropic(self) -> bool:
        """Whether all its decays are by phase space."""
        return self.dynamics.is_isotropic

    @property
    def spins(self) -> dict[str, float]:
        """The spin of every particle of the tree that is not visible, by mass entry."""
        species = species_of(self.topology)
        kinds = {node.name: node.kind for node in walk(self.dynamics.roots)}
        hidden = [n for n in species if n in kinds and n not in self.topology.visible]
        return {species[name]: kinds[name].spin for name in hidden}

    @property
    def chirality(self) -> dict[str, float]:
        """That of each decay that has one, from -1 (left) to 1 (right), by mass entry."""
        species, values = species_of(self.topology), self.dynamics.settings["chirality"]
        nodes = [node for node in walk(self.dynamics.roots) if node.decay]
        found: dict[str, float] = {}
        for node in (n for n in nodes if n.name in species and n.kind.name in values):
            value = values[node.kind.name]
            if found.setdefault(species[node.name], value) != value:
                found[node.name] = value
        return found

    @property
    def cross_section(self) -> float:
        """That of the production in pb, without branching ratios. NaN if it has no coupling."""
        return cross_section_of(self.dynamics)[0]

    def weight(self, truth: ak.Array | Mapping[str, Any]) -> Floats:
        """The probability density of each event under this hypothesis.

        It is d sigma / (sigma d ln(s) dy d cos) of the production, times the density of the decays
        relative to phase space, times the probability of the charges. Only its ratio to that of
        another hypothesis on the same tree has a meaning of its own; `reweight` gives that.

        Parameters
        ----------
        truth : ak.Array or mapping
            Events with a decay record, or momenta of shape (events,) in GeV by the tree's names.
            Quarks need a field ``pdg_id``, and leptons that or a ``charge``. If the tree is one
            chain of a pair, the other's momentum goes under ``"partner"``.

        Returns
        -------
        array, shape (events,)
            NaN where the record does not hold the tree.
        """
        return np.asarray(densities(truth, [self])[0])

    def describe(self) -> str:
        """Its production, particles and vertices, with every default written out."""
        lines = describe(self.dynamics, self.production)
        title = self.name + (", with isotropic decays" if self.is_isotropic else "")
        return "\n  ".join([title, *lines])

    def __repr__(self) -> str:
        spins = ", ".join(f"{name} {spin:g}" for name, spin in self.spins.items())
        return f"<Hypothesis {self.name}: {spins}>"


def densities(truth: ak.Array | Mapping[str, Any], hypotheses: Sequence[Hypothesis]) -> Floats:
    """`Hypothesis.weight` for several on one tree, which share the work: shape (them, events)."""
    beams = None if isinstance(truth, Mapping) else beams_of(truth)
    models = [at_beams(each.dynamics, beams) for each in hypotheses]
    return np.asarray(weights.at(truth, hypotheses[0].topology, models).prod(axis=0))


def builtin_settings(
    process: Process, topology: Topology, own: Mapping[str, Any]
) -> dict[str, Any]:
    """The settings that give a built-in process the masses and widths of `topology`, then `own`."""
    own = flattened(own)
    unknown = [name for name in topology.masses if name not in process.masses]
    if unknown and not any(key.startswith("masses") for key in own):
        raise ConfigError(
            f"{process.name} has no mass called {unknown[0]!r}. Name the entries of [masses] after "
            f"its own ({', '.join(process.masses)}), or give the sample settings.masses."
        )
    parents = {decay.parent.species for decay in process.decays}
    spectrum = {f"masses.{k}": m.value for k, m in topology.masses.items() if k not in unknown}
    spectrum |= {
        f"widths.{name}": mass.width
        for name, mass in topology.masses.items()
        if name in parents and "width" in mass.model_fields_set
    }
    return spectrum | own
