"""From hard scatterings to whole events: masses, decays and spins down both chains."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cascadespin.events import Floats, Ints
from cascadespin.kinematics import breakup_momentum
from cascadespin.model import _frames as frames
from cascadespin.model import _spin as spin
from cascadespin.model._process import Decay, Particle, Process
from cascadespin.model._wavefunctions import Tensor
from cascadespin.simulation import _draws as draws
from cascadespin.simulation._scatterings import Scatterings

BREIT_WIGNER_WIDTHS = 15
UNKNOWN_SPIN = 9.0  # in the Les Houches accord
INCOMING, FINAL, RESONANCE = -1, 1, 2


@dataclass(frozen=True)
class _Moving:
    """One particle in every event, with momentum `pz` along the z axis of its parent's frame.

    `sign` is -1 for its antiparticle, `flavour` indexes `Particle.flavours`, and `colour` is its
    Les Houches tag if it is a triplet.
    """

    kind: Particle
    mass: Floats
    pz: Floats
    sign: Ints
    flavour: Ints
    colour: Ints


class Cascade:
    """Decays one block of `size` events, whose particles collect in `rows`.

    A row maps the fields of a particle record to numbers or to arrays of shape (events,).
    """

    def __init__(
        self,
        process: Process,
        settings: Mapping[str, Any],
        size: int,
        rng: np.random.Generator,
        *,
        phase_space: bool,
    ) -> None:
        self._process, self._settings, self._rng = process, settings, rng
        self._size, self._phase_space = size, phase_space
        self.rows: list[dict[str, Any]] = []

    def run(self, hard: Scatterings) -> None:
        """Add the two partons, then each chain, with every mother before its daughters."""
        rng, size, energy = self._rng, self._size, self._settings["energy"]
        # Off their poles, the pair keep their ratio to the threshold, and so their spin state.
        ratio = hard.mass / sum(self._pole(kind) for kind in self._process.pair)
        masses = self._masses(*self._process.pair, energy / ratio)
        pair_mass = ratio * (masses[0] + masses[1])
        rapidity = hard.rapidity * np.log(energy / pair_mass)

        # Half the events are turned over, so that the first parton comes from either proton.
        side = rng.choice([1, -1], size)
        cosh, sinh, zero = np.cosh(rapidity), np.sinh(rapidity), np.zeros(size)
        frame = np.array(
            [
                [cosh, zero, zero, side * sinh],
                [zero, zero + 1, zero, zero],
                [zero, zero, side, zero],
                [sinh, zero, zero, side * cosh],
            ]
        )
        for beam in (1, -1):
            first = side == beam
            share = pair_mass / 2 * np.exp(beam * side * rapidity)
            pdg_id = np.where(first, hard.partons[0], hard.partons[1])
            colours = np.where(first, hard.colours[:2], hard.colours[2:4])
            momentum = np.array([share, zero, zero, beam * share])
            self._add(pdg_id, INCOMING, (-1, -1), colours, momentum, zero)

        pz = breakup_momentum(pair_mass, *masses)
        pair = [
            _Moving(kind, mass, direction * pz, hard.sign * kind.sign, rng.choice(2, size), colour)
            for kind, mass, direction, colour in zip(
                self._process.pair, masses, (1, -1), hard.colours[4:], strict=True
            )
        ]
        frame = frames.rotated(frame, hard.cos, rng.uniform(0, 2 * np.pi, size))
        state = None if self._phase_space else hard.state.reshape(-1, size)
        for particle in pair:
            state = self._follow(particle, frame, (0, 1), state)

    def _follow(
        self, particle: _Moving, frame: Floats, mothers: tuple[int, int], state: Tensor | None
    ) -> Tensor | None:
        """Add `particle` and all that comes of it.

        `state`, of shape (spins, events), has this particle's spin as its slowest index. The state
        of the remaining particles is returned.
        """
        kind, sign = particle.kind, particle.sign
        decay = self._process.decay_of(kind)
        tag = particle.colour * kind.triplet
        row = self._add(
            np.array(kind.flavours)[particle.flavour] * (1 if kind.self_conjugate else sign),
            RESONANCE if decay else FINAL,
            mothers,
            np.array([tag * (sign > 0), tag * (sign < 0)]),
            frames.momentum_along_z(frame, particle.mass, particle.pz),
            particle.mass,
        )
        if state is not None:
            state = state.reshape(round(2 * kind.spin + 1), -1, len(sign))
        if decay:
            rest = frames.boosted(frame, particle.mass, particle.pz)
            return self._decay(decay, particle, rest, state)
        if state is not None:
            index, state = draws.measure(state, self._rng)
            # Only for a massless particle is the helicity the same in the laboratory.
            if kind.spin and not self._pole(kind):
                row["spin"] = np.sign((kind.spin - index) * particle.pz)
        return state

    def _decay(
        self, decay: Decay, parent: _Moving, frame: Floats, state: Tensor | None
    ) -> Tensor | None:
        rng, size, row = self._rng, self._size, len(self.rows) - 1
        sign = rng.choice([1, -1], size) if parent.kind.self_conjugate else parent.sign
        masses = self._masses(decay.first, decay.second, parent.mass)
        pz = breakup_momentum(parent.mass, *masses)
        colour = parent.colour if parent.kind.triplet else np.full(size, 510 + row)
        daughters = [
            _Moving(kind, mass, direction * pz, sign * kind.sign, parent.flavour, colour)
            for kind, mass, direction in zip(
                (decay.first, decay.second), masses, (1, -1), strict=True
            )
        ]
        if state is None:
            cos, phi = draws.isotropic(size, rng)
        else:
            chirality = self._settings["chirality"].get(parent.kind.name, 0.0)
            amplitudes = decay.amplitudes((parent.mass, *masses), chirality)
            # CP takes the decay to an antifermion into that to a fermion, with all spins reversed.
            amplitudes = np.where(daughters[0].sign > 0, amplitudes, amplitudes[::-1, ::-1, ::-1])
            cos, phi = draws.decay_direction(state, spin.squared(amplitudes).sum(axis=(1, 2)), rng)
            state = spin.rotate(state, cos, phi)
            state = np.einsum("mabe,mre->abre", amplitudes, state).reshape(-1, size)
        frame = frames.rotated(frame, cos, phi)
        for daughter in daughters:
            state = self._follow(daughter, frame, (row, row), state)
        return state

    def _pole(self, kind: Particle) -> float:
        return float(self._settings["masses"].get(kind.name, 0.0))

    def _masses(self, first: Particle, second: Particle, limit: Floats) -> tuple[Floats, Floats]:
        """Masses whose sum is below `limit`. They have the shape (1,) where they do not vary."""
        mass = self._breit_wigner(first, limit - self._pole(second))
        return mass, self._breit_wigner(second, limit - mass)

    def _breit_wigner(self, kind: Particle, limit: Floats) -> Floats:
        """Masses from 1 / ((m^2 - M^2)^2 + M^2 Gamma^2) dm^2 that leave the next decay open."""
        pole, width = self._pole(kind), self._settings["widths"].get(kind.name, 0.0)
        decay = self._process.decay_of(kind)
        if not (width and decay):
            return np.array([pole])
        reach = BREIT_WIGNER_WIDTHS * width
        low = max(pole - reach, self._pole(decay.first) + self._pole(decay.second))
        ends = [
            np.arctan2((mass - pole) * (mass + pole), pole * width)
            for mass in (low, np.minimum(pole + reach, limit))
        ]
        angle = ends[0] + (ends[1] - ends[0]) * self._rng.random(self._size)
        return np.asarray(np.sqrt(pole**2 + pole * width * np.tan(angle)))

    def _add(
        self,
        pdg_id: Ints,
        status: int,
        mothers: tuple[int, int],
        colours: Ints,
        momentum: Floats,
        mass: Floats,
    ) -> dict[str, Any]:
        row = dict(zip(("E", "px", "py", "pz"), momentum, strict=True))
        row |= {"mass": mass, "lifetime": 0.0, "spin": UNKNOWN_SPIN, "pdg_id": pdg_id}
        row |= {"status": status, "mother1": mothers[0], "mother2": mothers[1]}
        row |= {"colour1": colours[0], "colour2": colours[1]}
        self.rows.append(row)
        return row
