"""From true momenta to the variables on which amplitudes depend.

A shower leaves a record whose momenta do not add up: the pair recoils against radiation, and a
quark's radiation pushes its sibling. So each decay is measured in its own parent's rest frame, and
the event is rebuilt from those angles and masses.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadespin import kinematics
from cascadespin._taus import polarimeter
from cascadespin.events import Floats, Ints, mode_from_mass
from cascadespin.kinematics import P4, boost, unboost
from cascadespin.model._helicity import frames
from cascadespin.model._helicity.spin import rotate
from cascadespin.model._helicity.split import Split
from cascadespin.model._helicity.wavefunctions import Tensor, dot
from cascadespin.model._process.process import Masses, Node, walk


@dataclass(frozen=True)
class Step:
    """One decay: its `daughters` by name, their kinematics, and the `turns` (cos, phi) to them.

    `split` is None for more than three daughters, which can only come by phase space.
    """

    daughters: tuple[str, ...]
    split: Split | None
    turns: Sequence[tuple[Floats, Floats]]

    def rotation(self, states: int) -> Tensor:
        """Takes the parent's spin state to the axes of `split`: shape (new, old, events)."""
        matrix = np.eye(states)[:, :, None]
        for cos, phi in self.turns:
            matrix = rotate(matrix, cos, phi)
        return matrix


class TauParts(NamedTuple):
    """The decay mode, by CMS's code, and the charged hadrons of what is seen of a tau."""

    decay_mode: Ints
    charged: P4


class Angles:
    """The production and the decays of events, as `roots` arranges their particles.

    Parameters
    ----------
    roots : sequence of Node
    masses : mapping
        By species. A final particle that is massless here is taken to be so in the record.
    p4, pdg_id : mappings
        By particle, with arrays of shape (events,). An id of 0 is unknown.
    taus : mapping of TauParts

    Attributes
    ----------
    steps : dict of Step
        By the name of the parent.
    ratio, mass, rapidity, cos : arrays, shape (events,)
        The pair's mass over its threshold, that mass in GeV, its rapidity, and the first particle's
        angle to the beam in the Collins-Soper frame.
    """

    def __init__(
        self,
        roots: Sequence[Node],
        masses: Masses,
        p4: Mapping[str, P4],
        pdg_id: Mapping[str, Ints],
        taus: Mapping[str, TauParts],
    ) -> None:
        self._taus, self._frames = taus, dict[str, Floats]()
        self._roots, self._p4, self.pdg_id = roots, dict(p4), dict(pdg_id)
        self._masses: dict[str, Floats] = {}
        for node in walk(roots):
            self._sort_twins(node)
            mass = kinematics.mass(self._p4[node.name])
            is_massless = masses.get(node.kind.species, 0) == 0
            self._masses[node.name] = 0 * mass if is_massless else mass
        self.names = tuple(root.name for root in roots)
        total = kinematics.total(p4[name] for name in self.names)
        self.mass = kinematics.mass(total)
        self.rapidity = np.arctanh(total.pz / total.E)
        self.ratio = self.mass / sum(self._masses[name] for name in self.names)

        along_beam = P4(0.0, 0.0, total.pz, total.E)
        frame = frames.rest_frame(boost(total, along_beam))
        self._frame = frames.mapped(frame, lambda axis: unboost(axis, along_beam))
        self.cos, self._phi = np.ones_like(self.mass), np.zeros_like(self.mass)
        if len(roots) == 2:
            self.cos, self._phi = _direction(self._frame, p4[self.names[0]])

    @cached_property
    def steps(self) -> dict[str, Step]:
        """Each decay, by the name of its parent."""
        steps: dict[str, Step] = {}

        def follow(node: Node, frame: Floats, pz: Floats) -> None:
            if not node.daughters:
                return
            # Pythia moves the products of a resonance that recoils by these two boosts.
            frame = frames.boosted(frame, self._masses[node.name], pz)
            rebuilt, listed = frames.to_p4(frame[0]), self._p4[node.name]
            frame = frames.mapped(frame, lambda axis: unboost(boost(axis, rebuilt), listed))
            self._frames[node.name] = frame
            steps[node.name] = step = self._step(node, frame)
            for cos, phi in step.turns:
                frame = frames.rotated(frame, cos, phi)
            for place, daughter in enumerate(node.daughters):
                if step.split:
                    follow(daughter, step.split.frame(place, frame), step.split.pz[place])
                else:
                    follow(daughter, frame, np.zeros(1))

        frame = frames.rotated(self._frame, self.cos, self._phi)
        masses = [self._masses[name] for name in self.names]
        momenta = Split.in_two(self.mass, masses).pz if len(masses) == 2 else (np.zeros(1),)
        for root, pz in zip(self._roots, momenta, strict=True):
            follow(root, frame, pz)
        return steps

    def decay_mode(self, hadrons: str) -> Ints:
        """That of a tau's `hadrons`. Where it is not known, their mass stands in."""
        mode = self._taus[hadrons].decay_mode
        return np.where(mode == -1, mode_from_mass(kinematics.mass(self._p4[hadrons])), mode)

    def polarimeter(self, tau: str, hadrons: str) -> tuple[Step, Floats]:
        """The turn to the polarimeter that this decay has for a tau-, and its length."""
        mode, charged = self._taus[hadrons]
        h = polarimeter(self._p4[tau], self._p4[hadrons], charged, mode, -1)
        turn = np.nan_to_num(_direction(self._frames[tau], h))
        return Step((), None, [(turn[0], turn[1])]), np.sqrt(np.clip(-(h @ h), 0, 1))

    def _sort_twins(self, node: Node) -> None:
        """Put two quarks or two neutrinos, which a match cannot tell apart, in their places."""
        kinds = {each.name: each.kind for each in node.daughters if not each.daughters}
        for ids in ((1, 2), (12, 16), (14, 16)):
            names = [name for code in ids for name in kinds if kinds[name].flavours[0] == code]
            if len(names) == 2 and kinds[names[0]].pdg_id != kinds[names[1]].pdg_id:
                code = np.abs(self.pdg_id[names[0]])
                swap = (code == 16) | (code == 2) | (code == 4)
                old = [(self._p4[name], self.pdg_id[name]) for name in names]
                for name, own, other in zip(names, old, old[::-1], strict=True):
                    self._p4[name] = P4(*np.where(swap, other[0].parts, own[0].parts))
                    self.pdg_id[name] = np.where(swap, other[1], own[1])

    def _step(self, node: Node, frame: Floats) -> Step:
        """The direction is that of the first daughter, which is a quark or lepton if any is."""
        names = tuple(daughter.name for daughter in node.daughters)
        mass, masses = self._masses[node.name], [self._masses[name] for name in names]
        first, second, *others = (self._p4[name] for name in names)
        if len(others) > 1:
            return Step(names, None, ())
        turn = _direction(frame, first)
        if not others:
            return Step(names, Split.in_two(mass, masses), [turn])
        _, psi = _direction(frames.rotated(frame, *turn), second)
        rest = self._p4[node.name] - first
        share = (kinematics.mass(rest) - masses[1] - masses[2]) / (mass - sum(masses))
        cos = kinematics.cos_between(boost(first, rest), boost(second, rest))
        split = Split.in_three(mass, masses, np.clip(share, 1e-9, 1 - 1e-9), cos)
        return Step(names, split, [turn, (np.ones(1), psi)])


def _direction(frame: Floats, p: P4) -> tuple[Floats, Floats]:
    """cos(theta) and phi of `p` in `frame`."""
    x, y, z = (-dot(axis, frames.from_p4(p)) for axis in frame[1:])
    return np.clip(z / np.sqrt(x * x + y * y + z * z), -1, 1), np.arctan2(y, x)
