"""The density of a hypothesis at given angles, with the work that hypotheses have in common.

In the narrow-width limit the density is Tr(rho D1 x D2). rho is the production's spin density
matrix. Each decay matrix follows from those of its daughters and the amplitudes A of its vertex,
D = A (D_a x D_b) A^dagger, and is the unit matrix for a stable particle or on average over the
decay's angles (Richardson, hep-ph/0110108).
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cascadespin._taus import MODES
from cascadespin.events import Floats, Ints
from cascadespin.model._density.angles import Angles
from cascadespin.model._density.cross_section import Production
from cascadespin.model._helicity import spin
from cascadespin.model._helicity.split import Split, dalitz_grid
from cascadespin.model._helicity.wavefunctions import Tensor
from cascadespin.model._particles import HADRONS, LAST_FERMION
from cascadespin.model._process import rates
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import Decay, Node, TauDecay, walk
from cascadespin.model.vertices import phase_space


@dataclass(frozen=True)
class _Branch:
    """What a particle's descendants say of it.

    `matrix` is its decay matrix, or None for the unit matrix. `odds` maps 1 and -1 to the
    probability of their charges, if it is the particle or the antiparticle. Branches with the
    same `key` are equal.
    """

    key: Hashable
    matrix: Tensor | None
    odds: Mapping[int, Any]


class _Vertex(NamedTuple):
    """All on which the amplitudes of a decay depend. `masses` are the poles."""

    daughters: tuple[str, ...]
    spins: tuple[float, ...]
    function: Any
    chirality: float
    cp_phase: float
    masses: tuple[float, ...]
    is_narrow: bool


_EITHER = {1: 1.0, -1: 1.0}


class Densities:
    """The densities of any number of hypotheses at the `angles` of one block of events."""

    def __init__(self, angles: Angles) -> None:
        self._angles = angles
        self._productions: dict[Hashable, dict[int, Tensor]] = {}
        self._branches: dict[Hashable, _Branch] = {}
        self._vertices: dict[Hashable, Tensor] = {}

    def of(self, model: Dynamics, production: Production) -> tuple[Floats, Floats]:
        """The density of the production, and the density of the decays relative to phase space."""
        is_exchanged = model.roots[0].name != self._angles.names[0]
        matrices = self._production(production, is_exchanged)
        roots = model.roots[::-1] if is_exchanged else model.roots

        def whole(*isotropic: Node) -> Any:
            flat = {node.name for node in walk(isotropic)}
            branches = [self._branch(root, model, flat) for root in roots]
            first, second = [branch.matrix for branch in branches] + [None] * (2 - len(roots))
            return sum(
                math.prod(b.odds[sign * r.kind.sign] for r, b in zip(roots, branches, strict=True))
                * _contracted(_contracted(matrix, second), first).real
                for sign, matrix in matrices.items()
            )

        rate: Any = sum(np.einsum("ababe->e", matrix).real for matrix in matrices.values())
        density = whole(*roots) if model.is_isotropic else whole()
        if model.correlation != 1 and not model.is_isotropic:
            # Without correlation, each chain keeps its polarisation at this point of production.
            (first, second), neither = model.chains, whole(*model.chains)
            apart = np.where(neither == 0, 0, whole(first) * whole(second) / neither)
            density = apart + model.correlation * (density - apart)
        spectra = math.prod(self._spectrum(node, model) for node in walk(roots))
        return rate, density * spectra / rate

    def _spectrum(self, node: Node, model: Dynamics) -> Any:
        """The density of the masses in a decay such as H -> Z Z*, relative to their line shapes."""
        decay, step = node.decay, self._angles.steps.get(node.name)
        if not (decay and step and step.split and rates.has_spectrum(model, decay)):
            return 1.0
        places = [step.daughters.index(each.name) for each in node.daughters]
        rate = rates.rate(rates.amplitudes(model, decay, step.split, places)[0], step.split)
        return rate / rates.spectrum(model, decay)[1].sum()

    def _production(self, production: Production, is_exchanged: bool) -> dict[int, Tensor]:
        key = production, is_exchanged
        if key not in self._productions:
            angles, energy = self._angles, production.energy
            mass = angles.ratio * sum(production.masses)
            if not production.has_protons:
                mass = np.full(len(mass), energy)
            share = angles.rapidity / np.log(energy / angles.mass)
            cos = -angles.cos if is_exchanged else angles.cos
            self._productions[key] = production.spin_density(mass, share, cos, is_exchanged)
        return self._productions[key]

    def _branch(self, node: Node, model: Dynamics, flat: set[str]) -> _Branch:
        """The particles named in `flat` decay isotropically."""
        if node.decay is None or node.name not in self._angles.steps:
            return self._final(node)
        decay, is_isotropic, phase = node.decay, node.name in flat, model.cp_phase(node.decay)
        below = [self._branch(each, model, flat) for each in node.daughters]
        kinds, chirality = (decay.parent, *decay.daughters), model.chirality(decay)
        masses, spins = tuple(map(model.mass, kinds)), tuple(kind.spin for kind in kinds)
        is_wide = [model.width(kind) or kind.pdg_id == HADRONS for kind in kinds]
        is_narrow = not (any(is_wide) or None in masses or model.is_virtual(decay.parent))
        names = tuple(each.name for each in node.daughters)
        vertex = _Vertex(names, spins, decay.vertex, chirality, phase, masses, is_narrow)
        signs = tuple(kind.sign for kind in decay.daughters)
        key = (vertex, signs, node.kind.self_conjugate, is_isotropic, *(b.key for b in below))
        if key in self._branches:
            return self._branches[key]

        # A match cannot tell two quarks or leptons of one kind apart, so their order says nothing.
        ids = [kind.pdg_id for kind in decay.daughters]
        ways: dict[int, Any] = {sign: np.float64(1.0) for sign in (1, -1)}
        for each, branch in zip(node.daughters, below, strict=True):
            if each.daughters or ids.count(each.kind.pdg_id) == 1:
                ways = {s: odds * branch.odds[s * each.kind.sign] for s, odds in ways.items()}
        if isinstance(decay.vertex, TauDecay):
            odds = _mode_odds(decay.vertex, self._angles.decay_mode(names[1]))
            ways = {sign: odds * each for sign, each in ways.items()}
        matrix = None
        if not is_isotropic:
            plus = self._particle_share(node, ways) if chirality or phase or decay.others else 1.0
            matrix = self._matrix(node, decay, model, vertex, plus, [b.matrix for b in below])
        if node.kind.self_conjugate:
            ways = dict.fromkeys(ways, (ways[1] + ways[-1]) / 2)
        return self._branches.setdefault(key, _Branch(key, matrix, ways))

    def _final(self, node: Node) -> _Branch:
        """A quark's or a lepton's id says whether it is the particle."""
        kind, pdg_id = node.kind, self._angles.pdg_id[node.name]
        if node.decay or kind.self_conjugate or not (kind.source or kind.is_standard_fermion):
            return _Branch(None, None, _EITHER)
        if kind.flavours[0] == HADRONS:
            pdg_id = np.where(np.isin(np.abs(pdg_id), (11, 13, 15)), -pdg_id, pdg_id)
        is_unknown = (pdg_id == 0) | (np.abs(pdg_id) > (HADRONS if kind.source else LAST_FERMION))
        is_unknown |= np.isin(pdg_id, (21, 22))
        odds = {sign: 1.0 * (is_unknown | (sign * pdg_id > 0)) for sign in (1, -1)}
        return _Branch((node.name, kind.pdg_id), None, odds)

    def _particle_share(self, node: Node, ways: Mapping[int, Any]) -> Any:
        """The probability that the first daughter is no antiparticle."""
        first = node.daughters[0]
        own = _EITHER if first.daughters else self._final(first).odds
        total = ways[1] + ways[-1]
        share = np.where(total > 0, ways[first.kind.sign] / total, 1.0)
        return np.where(own[1] != own[-1], own[1], share)

    def _matrix(
        self,
        node: Node,
        decay: Decay,
        model: Dynamics,
        vertex: _Vertex,
        plus: Any,
        below: Sequence[Tensor | None],
    ) -> Tensor:
        step, states = self._angles.steps[node.name], node.kind.states
        if isinstance(decay.vertex, TauDecay):
            step, length = self._angles.polarimeter(node.name, vertex.daughters[1])
            power, turn = -vertex.chirality * (2 * plus - 1) * length, step.rotation(states)
            return np.asarray(
                np.einsum("kme,ke,kne->mne", turn, [1 + power, 1 - power], turn.conj())
            )
        if decay.vertex is phase_space or step.split is None:
            traces = [np.trace(matrix).real / len(matrix) for matrix in below if matrix is not None]
            return np.asarray(np.eye(states)[:, :, None] * math.prod(traces))
        places = [step.daughters.index(name) for name in vertex.daughters]
        if vertex not in self._vertices:
            split = step.split
            if vertex.is_narrow and not decay.others:  # then all events have the same amplitudes
                mass, *light = np.array(vertex.masses)[:, None]
                split = Split.in_two(mass, [light[places.index(place)] for place in (0, 1)])
            both = rates.amplitudes(model, decay, split, places)
            if decay.others and vertex not in model.kept:
                model.kept[vertex] = _mean_rate(decay, vertex)
            norm = model.kept.get(vertex) or spin.squared(both[0]).sum(axis=(0, 1, 2))
            both = both * np.sqrt(states / norm)
            self._vertices[vertex] = np.einsum("nme,sn...e->sm...e", step.rotation(states), both)
        usual, mirrored = self._vertices[vertex]

        def squared(amplitudes: Tensor) -> Tensor:
            left = amplitudes
            for place, matrix in zip(places, below, strict=True):
                if matrix is not None:
                    left = np.einsum("a...e,abe->b...e", left.swapaxes(0, 1 + place), matrix)
                    left = left.swapaxes(0, 1 + place)
            left, right = (a.reshape(states, -1, a.shape[-1]) for a in (left, amplitudes.conj()))
            return np.asarray(np.einsum("mke,nke->mne", left, right))

        if np.all((plus == 0) | (plus == 1)):
            return squared(np.where(plus == 1, usual, mirrored))
        return np.asarray(plus * squared(usual) + (1 - plus) * squared(mirrored))


def _mode_odds(decay: TauDecay, mode: Ints) -> Floats:
    """The probability of each tau's `mode`, over that which it has if all mesons are allowed."""
    shares, usual = decay.shares, replace(decay, mesons=tuple(MODES)).shares
    odds = np.full(len(mode), float(shares.keys() == usual.keys()))  # of the rarer modes
    for code in usual:
        odds[mode == code] = shares.get(code, 0.0) / usual[code]
    return odds


def _contracted(density: Tensor, matrix: Tensor | None) -> Tensor:
    """The trace over the last particle of a `density` matrix, with its decay `matrix`."""
    if density.ndim == 5:
        if matrix is None:
            return np.asarray(np.einsum("abcbe->ace", density))
        return np.asarray(np.einsum("abcde,bde->ace", density, matrix))
    return np.asarray(np.trace(density) if matrix is None else (density * matrix).sum(axis=(0, 1)))


def _mean_rate(decay: Decay, vertex: _Vertex) -> float:
    """The sum of a three-body decay's squared amplitudes, on average over phase space."""
    mass, *light = np.array(vertex.masses)[:, None]
    split, weights = dalitz_grid(mass, light)
    amplitudes = decay.amplitudes(split, vertex.chirality)
    return float(spin.squared(amplitudes).sum(axis=(0, 1, 2, 3)) @ weights)
