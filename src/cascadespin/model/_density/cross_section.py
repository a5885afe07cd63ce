"""The cross-section of a production, as a table, and the spin states that it makes.

sigma = sum over partons of the integral of x1 f(x1) x2 f(x2) (d sigma / d cos) d ln(s) dy d cos,
where s, y and cos are the pair's squared mass, rapidity and scattering angle. The table is even in
variables that make this integrand smooth. A narrow resonance and a lepton collider fix some of the
three, and the table is then constant along them.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from cascadespin.errors import CascadeSpinWarning, ConfigError
from cascadespin.events import Floats
from cascadespin.kinematics import breakup_momentum
from cascadespin.model._helicity import spin
from cascadespin.model._helicity.wavefunctions import Leg, Tensor
from cascadespin.model._particles import Z_MASS
from cascadespin.model._process.dynamics import Dynamics
from cascadespin.model._process.rates import missing_mass
from cascadespin.model._production.channels import ELECTRONS, Channel, is_conjugate
from cascadespin.model._production.pdf import GLUON, PartonDensities

PICOBARN_GEV2 = 0.3893794e9
# Odd, so that every other node makes the coarse table for the error.
MASS_NODES = (257, 1025, 4097)  # more only if needed, as for an s-channel pole
ANGLE_NODES, RAPIDITY_NODES = 97, 129
TOLERANCE = 2e-3
_COLLISION = ("energy", "pdf", "pdf_member", "scale_factor")


def production_of(model: Dynamics, kept: dict[Any, Any] | None = None) -> Production:
    """The production of `model`. Models that differ only in their decays share it in `kept`."""
    kept, pair = model.kept if kept is None else kept, model.process.pair
    shared = [
        (k, v) for k, v in model.settings.items() if k in (*_COLLISION, *model.process.couplings)
    ]
    kinds = [(kind.spin, model.mass(kind), kind.self_conjugate) for kind in pair]
    key = model.process.channels, is_conjugate(pair), *kinds, *shared
    if key not in kept:
        kept[key] = Production(model)
    return cast("Production", kept[key])


def cross_section_of(model: Dynamics) -> tuple[float, float]:
    """The cross-section and its error in pb, which are NaN if the production has no coupling."""
    has_rate = model.process.has_rate(model.settings)
    return production_of(model).cross_section if has_rate else (np.nan, np.nan)


class Production:
    """The tabulated cross-section of a process.

    Attributes
    ----------
    is_mutual : bool
        Whether the two particles are each other's distinct antiparticles.
    cross_section : (float, float)
        The value and the error of the integration, in pb.
    subprocesses : list of (int, (int, int))
        The index of a channel, and one pair of its partons.
    shares : array, shape (subprocesses, mass nodes)
        Each node's part of the cross-section.
    angles, rapidities : arrays, shape (subprocesses, mass nodes, nodes)
        Running sums of the nodes' shares.
    """

    def __init__(self, model: Dynamics) -> None:
        self.name, self.channels = model.process.name, model.process.channels
        pair, settings = model.process.pair, model.settings
        self.spins, self.masses = [kind.spin for kind in pair], [*map(model.mass, pair)]
        if None in self.masses:
            raise missing_mass(model, pair[self.masses.index(None)])
        self.is_mutual = is_conjugate(pair) and not pair[0].self_conjugate
        self.energy = float(settings["energy"])
        self.is_resonance = len(self.masses) == 1
        self.has_protons = self.channels[0].partons != ELECTRONS
        mass = self.masses[-1] or self.masses[0]
        self.scale = float(settings["scale_factor"] * mass)
        scale = self.scale if self.has_protons else Z_MASS  # electrons need only its coupling
        self._pdf = pdf = PartonDensities(settings["pdf"], settings["pdf_member"], scale)
        if self.has_protons and sum(self.masses) < self.energy * np.sqrt(pdf.x_min):
            raise ConfigError(
                f"{pdf.name}: ends at x = {pdf.x_min:g}, but these masses reach below that at "
                f"{self.energy:g} GeV. Raise the masses, lower energy, or choose another pdf."
            )
        self.lhapdf_id = pdf.lhapdf_id if self.has_protons else 0
        self.alpha_s = pdf.alpha_s(mass if self.has_protons else max(mass, 1.0))
        self._couplings = {**settings, "alpha_s": self.alpha_s}
        self.subprocesses = [
            (i, ids) for i, each in enumerate(self.channels) for ids in each.partons
        ]

        for nodes in MASS_NODES if self.has_protons and not self.is_resonance else (3,):
            self.cross_section = total, error = self._tabulate(nodes)
            if error < TOLERANCE * total:
                break
        else:
            warnings.warn(
                f"{self.name}: with these settings, the production is accurate only to about "
                f"{error / total:.1%}.",
                CascadeSpinWarning,
                stacklevel=2,
            )

    def _tabulate(self, nodes: int) -> tuple[float, float]:
        """Fill the tables. Returns their integral, and its change on leaving out half the nodes."""
        mass, jacobian = self.pair_mass(np.linspace(0, 1, nodes))
        partonic = [self._partonic(channel, mass) for channel in self.channels]
        angles = np.array([partonic[index] for index, _ in self.subprocesses])
        rapidities = np.array([self._luminosity(partons, mass) for _, partons in self.subprocesses])

        def integrand(step: int) -> Floats:
            """The share of each subprocess and mass node, in pb."""
            over_angle = _trapezoid(angles[:, ::step, ::step]).sum(axis=-1)
            over_rapidity = _trapezoid(rapidities[:, ::step, ::step]).sum(axis=-1)
            return _trapezoid(over_angle * over_rapidity * jacobian[::step])

        shares = integrand(1)
        total = float(shares.sum())
        if not 0 < total < np.inf:
            raise ConfigError(
                f"{self.name}: the cross-section is {total:g} pb with {self._pdf.name} "
                f"at {self.energy:g} GeV. Lower the masses, raise energy, or choose another pdf."
            )
        self.shares = shares / total
        self.angles, self.rapidities = (_trapezoid(t).cumsum(-1) for t in (angles, rapidities))
        return total, abs(total - float(integrand(2).sum()))

    def pair_mass(self, unit: Floats) -> tuple[Floats, Floats]:
        """sqrt(s) = (m1 + m2) cosh(w) for w in proportion to `unit`, and d ln(s) / d unit."""
        threshold = sum(self.masses)
        if self.is_resonance or not self.has_protons:
            mass = threshold if self.has_protons else self.energy
            return np.full(len(unit), mass), np.ones(len(unit))
        reach = np.arccosh(self.energy / threshold)
        return threshold * np.cosh(reach * unit), 2 * reach * np.tanh(reach * unit)

    def angle(self, mass: Floats, unit: Floats) -> tuple[Floats, Floats]:
        """cos(theta), even in atanh(beta cos(theta)) to widen forward peaks, and d cos / d unit."""
        if self.is_resonance:
            return np.ones_like(mass * unit), np.ones_like(mass * unit)
        beta = np.clip(2 * breakup_momentum(mass, *self.masses) / mass, 1e-6, 1 - 1e-12)
        if self.channels[0].is_forward:  # the propagator's pole is at (1 + beta^2) / 2 beta
            beta = np.minimum(2 * beta / (1 + beta**2), 1 - 1e-12)
        reach = np.arctanh(beta)
        tanh = np.tanh(reach * (2 * unit - 1))
        return np.clip(tanh / beta, -1, 1), 2 * reach * (1 - tanh**2) / beta

    def _flux(self, mass: Floats) -> Floats:
        """The factor in pb that takes |M|^2 to d sigma / d cos, or to a resonance's sigma d ln(s).

        It is p / (16 pi s^3/2), or pi / M^4.
        """
        if self.is_resonance:
            return PICOBARN_GEV2 * np.pi / mass**4
        momentum = breakup_momentum(mass, *self.masses)
        return np.asarray(PICOBARN_GEV2 * momentum / (16 * np.pi * mass**3))

    def _partonic(self, channel: Channel, mass: Floats) -> Floats:
        """The partons' d sigma / d unit, in pb."""
        cos, jacobian = self.angle(mass[:, None], np.linspace(0, 1, ANGLE_NODES))
        table = np.empty_like(cos)
        # Small arrays stay in the processor's cache.
        for rows in np.array_split(np.arange(len(mass)), max(len(mass) // 16, 1)):
            flows = self.amplitudes(channel, np.repeat(mass[rows], ANGLE_NODES), cos[rows].ravel())
            summed = spin.squared(colour_states(channel, flows)).sum(axis=(0, 1, 2))
            table[rows] = summed.reshape(-1, ANGLE_NODES)
        return np.asarray(table * jacobian * self._flux(mass)[:, None])

    def _luminosity(self, partons: tuple[int, int], mass: Floats) -> Floats:
        """x1 f(x1) x2 f(x2) dy / d unit, with either parton from either proton."""
        if not self.has_protons:
            return np.ones((len(mass), RAPIDITY_NODES))
        reach = np.maximum(np.log(self.energy / mass), 0)[:, None]
        densities = self._densities(partons, reach, np.linspace(-1, 1, RAPIDITY_NODES))
        return np.asarray((1 if partons[0] == partons[1] else 2) * densities * 2 * reach)

    def _densities(self, partons: tuple[int, int], reach: Floats, share: Floats) -> Floats:
        """x1 f(x1) x2 f(x2) at a `share` of the largest rapidity, which is `reach`."""
        first = self._pdf.xf(partons[0], np.exp(reach * share - reach))
        return first * self._pdf.xf(partons[1], np.exp(-reach * share - reach))

    def amplitudes(self, channel: Channel, mass: Floats, cos: Floats) -> Tensor:
        """Shape (flows, the partons' 4 helicities, spin, spin, events), with their average."""
        flows = np.array(channel.amplitude(*self.legs(channel, mass, cos), self._couplings)) / 2
        flows = flows.reshape(len(flows), 4, *flows.shape[3:])
        return spin.mirror(flows) if channel.conjugate else flows

    def legs(self, channel: Channel, mass: Floats, cos: Floats) -> tuple[Leg, Leg, Leg, Leg]:
        """The partons and the pair in their rest frame, with the first particle along +z.

        A resonance has a scalar without energy for its second particle.
        """
        sin = np.sqrt(1 - cos**2)
        spins, masses = (*self.spins, 0), (*self.masses, 0.0)
        momentum = np.zeros(1) if self.is_resonance else breakup_momentum(mass, *self.masses)

        def parton(axis: int, direction: int) -> Leg:
            is_gluon = channel.partons[0][axis] == GLUON
            leg = Leg.along_z(1 if is_gluon else 0.5, np.zeros(1), direction * mass / 2, axis, 4)
            if is_gluon:
                leg = Leg(1, leg.momentum, leg.wave.take([0, 2], axis=1 + axis))
            return leg.turned(cos, -sin)

        def particle(index: int, direction: int) -> Leg:
            pole = np.array([masses[index]])
            return Leg.along_z(spins[index], pole, direction * momentum, 2 + index, 4).outgoing()

        return parton(0, 1), parton(1, -1), particle(0, 1), particle(1, -1)

    def spin_density(
        self, mass: Floats, share: Floats, cos: Floats, is_exchanged: bool = False
    ) -> dict[int, Tensor]:
        """The pair's spin density matrix, whose trace is d sigma / (sigma d ln(s) dy d cos).

        Parameters
        ----------
        mass, share, cos : arrays, shape (events,)
            The pair's mass in GeV, its rapidity as a share of the largest possible, and the angle
            of the first particle to the +z beam.
        is_exchanged : bool
            Whether to give the second particle's spin first, in a frame along its direction.

        Returns
        -------
        dict of arrays, shape (spin, spin, spin, spin, events)
            The sum over partons for the pair as it is listed (1), and for its conjugate (-1).
        """
        matrices: dict[int, Tensor] = {}
        norm = self._flux(mass) / self.cross_section[0] / (2 if self.is_mutual else 1)
        reach = np.log(self.energy / mass)
        for channel in self.channels:
            by_side = self._by_side(channel, mass, cos)
            for side in (1, -1) if self.has_protons and len({*channel.partons[0]}) > 1 else (1,):
                weight = norm
                if self.has_protons:
                    densities = (self._densities(p, reach, side * share) for p in channel.partons)
                    weight = norm * sum(densities)
                ways = {-1 if channel.conjugate else 1: by_side[side]}
                if self.is_mutual:
                    ways[-1] = _on_both(by_side[-side], spin.half_turn, spin.exchange)
                for sign, matrix in ways.items():
                    matrices[sign] = matrices.get(sign, 0) + weight * matrix
        if is_exchanged:
            return {sign: _on_both(matrix, spin.exchange) for sign, matrix in matrices.items()}
        return matrices

    def gluon_share(self, mass: Floats, share: Floats, cos: Floats) -> Floats:
        """The expected share of gluons among the incoming partons, at points of `spin_density`."""
        reach, rate, gluons = np.log(self.energy / mass), 1e-300, 0.0
        for channel, side in itertools.product(self.channels, (1, -1)):
            states = colour_states(channel, self.amplitudes(channel, mass, side * cos))
            squared = spin.squared(states).sum(axis=(0, 1, 2))
            for partons in channel.partons:
                part = squared * self._densities(partons, reach, side * share)
                part /= 2 if partons[0] == partons[1] else 1
                rate, gluons = rate + part, gluons + part * partons.count(GLUON) / 2
        return np.asarray(gluons / rate)

    def _by_side(self, channel: Channel, mass: Floats, cos: Floats) -> dict[int, Tensor]:
        """The channel's spin density matrix, if its first parton moves along +z (1) or -z (-1)."""

        def matrix(cos: Floats) -> Tensor:
            states = colour_states(channel, self.amplitudes(channel, mass, cos))
            # Half the helicities of massless quarks never couple.
            pure = (s[:, :, None, None] * s.conj() for s in states if s.any())
            return np.asarray(sum(pure))

        forward = matrix(cos)
        if channel.partons == ((GLUON, GLUON),):
            return {1: forward, -1: forward}
        if self.is_resonance:
            return {1: forward, -1: _on_both(forward, spin.mirror)}
        return {1: forward, -1: _on_both(matrix(-cos), spin.half_turn)}


def _on_both(matrix: Tensor, *operations: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply real operations on a pair's states to both sides of its density `matrix`."""
    for operation in operations:
        for _ in range(2):
            matrix = operation(matrix).transpose(2, 3, 0, 1, 4)
    return matrix


def colour_states(channel: Channel, flows: Tensor) -> Tensor:
    """The amplitudes that do not interfere: shape (colours and helicities, spin, spin, events)."""
    return np.concatenate(
        [
            sum(c * flow for c, flow in zip(row, flows, strict=True) if c)
            for row in channel.colour.states
        ]
    )


def _trapezoid(values: Floats) -> Floats:
    """Each node's share of the integral over the last axis, from 0 to 1."""
    shares = values / (values.shape[-1] - 1)
    shares[..., [0, -1]] /= 2
    return np.asarray(shares)
