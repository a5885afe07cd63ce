"""From hard scatterings to whole events: masses, decays and spins down both chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cascadespin.events import Floats, Ints
from cascadespin.model._density.cross_section import production_of
from cascadespin.model._helicity import frames, spin
from cascadespin.model._helicity.split import Split, dalitz_density
from cascadespin.model._helicity.wavefunctions import Tensor
from cascadespin.model._particles import Particle
from cascadespin.model._process import rates
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.process import Decay, TauDecay
from cascadespin.model.vertices import phase_space
from cascadespin.simulation import _draws as draws
from cascadespin.simulation import _tau_decays
from cascadespin.simulation._flat import flat_decay
from cascadespin.simulation._scatterings import scatter

BREIT_WIGNER_WIDTHS = 15
UNKNOWN_SPIN = 9.0  # in the Les Houches accord
INCOMING, FINAL, RESONANCE = -1, 1, 2

Motion = tuple[Floats, Floats]  # a frame, and a momentum along its z axis


@dataclass(frozen=True)
class _Moving:
    """One particle in every event, with the momentum `pz` along the z axis of `frame`.

    `sign` is -1 for its antiparticle, and `tags` are its Les Houches colour and anticolour.
    """

    kind: Particle
    mass: Floats
    frame: Floats
    pz: Floats
    sign: Ints
    tags: Ints


class Cascade:
    """Makes one block of `size` events, whose particles collect in `rows`.

    A row maps the fields of a particle record to numbers or to arrays of shape (events,). Its
    ``pdg_id`` is 0 in the events that lack it.
    """

    def __init__(self, model: Dynamics, size: int, rng: np.random.Generator) -> None:
        self._model, self._process, self._size, self._rng = model, model.process, size, rng
        self._pole = model.least_mass
        self._flavours: list[Ints] = []
        self.rows: list[dict[str, Any]] = []

    def run(self) -> list[dict[str, Any]]:
        """The rows of the two partons, then each chain, with every mother before its daughters."""
        production, with_spins = production_of(self._model), not self._model.is_isotropic
        rng, size, energy, pair = self._rng, self._size, production.energy, self._process.pair
        hard = scatter(production, size, rng, with_spins=with_spins)
        if production.is_mutual and pair[0].name != pair[1].name:
            hard = hard.exchanged(rng.random(size) < 0.5)  # either may take either decay
        if production.has_protons:
            # Off their poles, the pair keep their ratio to the threshold, and so their spin state.
            ratio = hard.mass / sum(map(self._pole, pair))
            masses = self._masses(pair, energy / ratio)
            pair_mass = ratio * sum(masses)
            rapidity = hard.rapidity * np.log(energy / pair_mass)
            # Half the events are turned over, so that the first parton comes from either proton.
            side = rng.choice([1, -1], size)
        else:
            masses = self._masses(pair, hard.mass) if len(pair) == 2 else [hard.mass]
            pair_mass, side = hard.mass, np.ones(size, np.int64)
            rapidity = np.full(size, np.arctanh(self._model.settings["beam_velocity"]))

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

        self._draw_flavours()
        frame = frames.rotated(frame, hard.cos, rng.uniform(0, 2 * np.pi, size))
        momenta = Split.in_two(pair_mass, masses).pz if len(pair) == 2 else (zero,)
        state = hard.state.reshape(-1, size) if with_spins else None
        for place, (kind, mass, pz) in enumerate(zip(pair, masses, momenta, strict=True)):
            tags = hard.colours[4 + 2 * place : 6 + 2 * place]
            particle = _Moving(kind, mass, frame, pz, hard.sign * kind.sign, tags)
            state = self._follow(particle, (0, 1), state)
        return self.rows

    def _draw_flavours(self) -> None:
        """For each particle of the tree, whether it belongs to an electron (0) or a muon (1)."""
        by_chain = [place for place, root in enumerate(self._process.roots) for _ in root.walk()]
        groups = self._process.flavour_groups or by_chain
        drawn = [self._rng.choice(2, self._size) for _ in range(max(groups) + 1)]
        self._flavours = [drawn[group] for group in groups]

    def _follow(
        self, particle: _Moving, mothers: tuple[int, int], state: Tensor | None
    ) -> Tensor | None:
        """Add `particle` and all that comes of it.

        `state`, of shape (spins, events), has this particle's spin as its slowest index. The state
        of the remaining particles is returned.
        """
        kind, sign = particle.kind, particle.sign
        decay = self._process.decay_of(kind)
        flavour = self._flavours.pop(0)
        row = self._add(
            np.array(kind.flavours)[flavour] * (1 if kind.self_conjugate else sign),
            RESONANCE if decay else FINAL,
            mothers,
            particle.tags,
            frames.momentum_along_z(particle.frame, particle.mass, particle.pz),
            particle.mass,
        )
        if state is not None:
            state = state.reshape(kind.states, -1, self._size)
        if decay and isinstance(decay.vertex, TauDecay):
            return self._tau_decay(decay, decay.vertex, particle, state)
        if decay:
            return self._decay(decay, particle, state)
        if state is not None:
            index, state = draws.measure(state, self._rng)
            # Only for a massless particle is the helicity the same in the laboratory.
            if kind.spin and not self._pole(kind):
                row["spin"] = np.sign((kind.spin - index) * particle.pz)
        return state

    def _decay(self, decay: Decay, parent: _Moving, state: Tensor | None) -> Tensor | None:
        row, kinds = len(self.rows) - 1, decay.daughters
        sign = self._rng.choice([1, -1], self._size) if parent.kind.self_conjugate else parent.sign
        masses = self._masses(kinds, parent.mass, decay)
        frame = frames.boosted(parent.frame, parent.mass, parent.pz)
        if state is None or decay.vertex is phase_space:
            motions = self._isotropic(frame, parent.mass, masses)
            state = None if state is None else self._unpolarised(kinds, state)
        else:
            motions, state = self._correlated(decay, frame, [parent.mass, *masses], sign, state)
        tags = _daughters_tags(decay, parent.tags, sign, row)
        for kind, mass, motion, own in zip(kinds, masses, motions, tags, strict=True):
            state = self._follow(
                _Moving(kind, mass, *motion, sign * kind.sign, own), (row, row), state
            )
        return state

    def _tau_decay(
        self, decay: Decay, modes: TauDecay, tau: _Moving, state: Tensor | None
    ) -> Tensor | None:
        """Add a tau's neutrino, and the pions or leptons for which the tree has one particle."""
        rng, size, row, pole = self._rng, self._size, len(self.rows) - 1, self._pole(tau.kind)
        del self._flavours[: len(decay.daughters)]
        if state is None:
            cos, phi = draws.isotropic(size, rng)
        else:
            by_spin = 1 + np.outer([-1, 1], np.full(size, self._model.chirality(decay)))
            cos, phi = draws.decay_direction(state, by_spin, rng)
            _, state = draws.measure(np.sqrt(by_spin)[:, None] * spin.rotate(state, cos, phi), rng)
        frame = frames.rotated(frames.boosted(tau.frame, tau.mass, tau.pz), cos, phi)
        frame = frames.rotated(frame, np.ones(1), rng.uniform(0, 2 * np.pi, size))
        frame[1:] *= tau.sign  # CP reverses the momenta, and keeps the spin
        scale = tau.mass / pole
        for ids, mass, p in zip(*_tau_decays.draw(modes.shares, pole, size, rng), strict=True):
            pdg_id, momentum = (
                np.where(ids == 111, ids, tau.sign * ids),
                (p[:, None] * frame).sum(0),
            )
            self._add(pdg_id, FINAL, (row, row), tau.tags, scale * momentum, scale * mass)
        return state

    def _isotropic(self, frame: Floats, mass: Floats, masses: Sequence[Floats]) -> list[Motion]:
        if len(masses) == 2:
            frame = frames.rotated(frame, *draws.isotropic(self._size, self._rng))
            return [(frame, pz) for pz in Split.in_two(mass, masses).pz]
        zero = np.zeros(self._size)
        at_rest = np.array([mass + zero, zero, zero, zero])
        _, x, y, z = flat_decay(
            at_rest, mass + zero, np.array([m + zero for m in masses]), self._rng
        )
        length = np.sqrt(x * x + y * y + z * z)
        turns = zip(z / length, np.arctan2(y, x), length, strict=True)
        return [(frames.rotated(frame, cos, phi), pz) for cos, phi, pz in turns]

    def _unpolarised(self, kinds: Sequence[Particle], state: Tensor) -> Tensor:
        """The state in which daughters of random spins replace their parent."""
        _, state = draws.measure(state, self._rng)
        for kind in reversed(kinds):
            is_transverse = kind.spin == 1 and self._model.mass(kind) == 0
            index = self._rng.choice([0, 2] if is_transverse else kind.states, self._size)
            state = (np.eye(kind.states)[:, None, index] * state).reshape(-1, self._size)
        return state

    def _correlated(
        self, decay: Decay, frame: Floats, masses: Sequence[Floats], sign: Ints, state: Tensor
    ) -> tuple[list[Motion], Tensor]:
        """Draw a decay from the spin `state`. Returns the daughters' motions and the new state."""
        chirality = self._model.chirality(decay)
        if decay.others:
            split = Split.in_three(masses[0], masses[1:], *self._dalitz_points(decay, chirality))
        else:
            split = Split.in_two(masses[0], masses[1:])
        both = rates.amplitudes(self._model, decay, split)
        both = both.reshape(2, len(state), -1, both.shape[-1])
        is_usual = sign * decay.first.sign > 0
        if decay.others:
            cos, phi, psi = draws.orientation(
                state, np.where(is_usual, both[0], both[1]), self._rng
            )
            turns = [(cos, phi), (np.ones(1), psi)]
        else:
            by_spin = np.where(is_usual, *spin.squared(both).sum(axis=2))
            turns = [draws.decay_direction(state, by_spin, self._rng)]
        for cos, phi in turns:
            state, frame = spin.rotate(state, cos, phi), frames.rotated(frame, cos, phi)
        # Angular momentum leaves few amplitudes that are not zero.
        after = np.zeros((both.shape[2], *state.shape[1:]), complex)
        for old, new in np.argwhere(both.any(axis=(0, 3))):
            after[new] += np.where(is_usual, *both[:, old, new]) * state[old]
        state = after.reshape(-1, self._size)
        return [(split.frame(place, frame), pz) for place, pz in enumerate(split.pz)], state

    def _dalitz_points(self, decay: Decay, chirality: float) -> Floats:
        """Points of a three-body decay's Dalitz plot, distributed as at the pole masses."""
        mass, *masses = np.array([[self._pole(kind)] for kind in (decay.parent, *decay.daughters)])

        def rate(share: Floats, cos: Floats) -> Floats:
            amplitudes = decay.amplitudes(Split.in_three(mass, masses, share, cos), chirality)
            summed = spin.squared(amplitudes).sum(axis=(0, 1, 2, 3))
            return np.asarray(summed * dalitz_density(mass, masses, share))

        return draws.dalitz_points(rate, self._size, self._rng)

    def _masses(
        self, kinds: Sequence[Particle], limit: Floats, decay: Decay | None = None
    ) -> list[Floats]:
        """Masses whose sum is below `limit`. They have the shape (1,) where they do not vary."""
        masses: list[Any] = [self._pole(kind) for kind in kinds]
        if decay and self._model.mass(decay.parent) is not None:
            leeway = self._model.leeway(decay)
            if self._pole(decay.parent) < sum(masses) + leeway:
                return self._near_threshold(decay, limit + np.zeros(self._size))
        if decay and None in map(self._model.mass, kinds):
            return self._off_shell(decay, limit)
        for place, kind in enumerate(kinds):
            room = limit - sum(masses[:place] + masses[place + 1 :])
            masses[place] = self._breit_wigner(kind, room)
        return masses

    def _off_shell(self, decay: Decay, mass: Floats) -> list[Floats]:
        """The daughters' masses in a decay such as H -> Z Z*."""
        cells, parts = rates.spectrum(self._model, decay)
        chosen = self._rng.choice(len(parts), self._size, p=parts / parts.sum())
        offsets = self._rng.uniform(-0.5, 0.5, (2, self._size))
        masses = np.array(cells.split.masses)[:, chosen] + offsets * cells.sizes[:, chosen]
        # A cell may reach beyond the threshold, which moves with the parent's mass.
        return list(masses * np.minimum(1, (1 - 1e-6) * mass / masses.sum(axis=0)))

    def _near_threshold(self, decay: Decay, mass: Floats) -> list[Floats]:
        """The masses of two wide daughters, from their line shapes times the decay's rate."""
        masses, waiting, bound = np.empty((2, self._size)), np.arange(self._size), 0.0
        vertex = decay.vertex is not phase_space
        while len(waiting):
            rows = np.resize(waiting, self._size)  # the last few events get many trials at once
            tried = np.array([self._breit_wigner(kind, mass[rows]) for kind in decay.daughters])
            split = Split.in_two(mass[rows], list(tried))
            amplitudes = rates.amplitudes(self._model, decay, split)[0] if vertex else [[[1.0]]]
            weight = np.nan_to_num(rates.rate(np.asarray(amplitudes), split))
            bound = max(bound, weight.max())
            kept = weight > bound * self._rng.random(self._size)
            masses[:, rows[kept]] = tried[:, kept]
            waiting = np.setdiff1d(waiting, rows[kept])
        return list(masses)

    def _breit_wigner(self, kind: Particle, limit: Floats) -> Floats:
        """Masses from 1 / ((m^2 - M^2)^2 + M^2 Gamma^2) dm^2 that leave the next decay open."""
        pole, width = self._pole(kind), self._model.width(kind)
        decay = self._process.decay_of(kind)
        if not (width and decay):
            return np.array([pole])
        reach = BREIT_WIGNER_WIDTHS * width
        low = max(pole - reach, self._model.threshold(decay))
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


def _daughters_tags(decay: Decay, tags: Ints, sign: Ints, row: int) -> Iterator[Ints]:
    """The colour tags of each daughter, from those of the parent in `row`."""
    lines = decay.colour_lines or []  # a decay that has none is refused
    if not any(map(any, lines)):
        yield from [tags] * len(decay.daughters)
        return
    # The lines are those of the particle's decay, so an antiparticle's tags change places.
    own = np.where(sign > 0, tags, tags[::-1])
    by_line = {lines[0][1]: own[0], lines[0][0]: own[1], 0: 0 * sign}
    for ends in lines[1:]:
        pair = np.array([by_line.get(line, 0 * sign + 410 + 100 * line + row) for line in ends])
        yield np.where(sign > 0, pair, pair[::-1])
