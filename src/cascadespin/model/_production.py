"""The cross-section of a process in pp collisions, as a table.

sigma = sum over partons of the integral of x1 f(x1) x2 f(x2) (d sigma / d cos) d ln(s) dy d cos,
where s, y and cos are the pair's squared mass, rapidity and scattering angle. The table is even in
variables that make this integrand smooth.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cascadespin.errors import CascadeSpinWarning, ConfigError
from cascadespin.events import Floats
from cascadespin.kinematics import breakup_momentum
from cascadespin.model import _spin as spin
from cascadespin.model._pdf import GLUON, PartonDensities
from cascadespin.model._process import Channel, Process
from cascadespin.model._wavefunctions import Leg, Tensor

PICOBARN_GEV2 = 0.3893794e9
# Odd, so that every other node makes the coarse table for the error.
MASS_NODES = (257, 1025, 4097)  # more only if needed, as for an s-channel pole
ANGLE_NODES, RAPIDITY_NODES = 97, 129
TOLERANCE = 2e-3


class Production:
    """The tabulated production of the pair of `process`, under resolved `settings`."""

    def __init__(self, process: Process, settings: Mapping[str, Any]) -> None:
        self.process = process
        self._masses = [float(settings["masses"][particle.name]) for particle in process.pair]
        self._energy = float(settings["energy"])
        self.scale = float(settings["scale_factor"] * self._masses[1])
        pdf = PartonDensities(settings["pdf"], settings["pdf_member"], self.scale)
        if sum(self._masses) < self._energy * np.sqrt(pdf.x_min):
            raise ConfigError(
                f"{pdf.name}: ends at x = {pdf.x_min:g}, but these masses reach below that at "
                f"{self._energy:g} GeV. Raise the masses, lower energy, or choose another pdf."
            )
        self.lhapdf_id = pdf.lhapdf_id
        self.alpha_s = pdf.alpha_s(self._masses[1])
        self._couplings = {**settings, "alpha_s": self.alpha_s}
        self.subprocesses = [
            (index, partons)
            for index, channel in enumerate(process.channels)
            for partons in channel.partons
        ]

        for nodes in MASS_NODES:
            self.cross_section = total, error = self._tabulate(pdf, nodes)
            if error < TOLERANCE * total:
                break
        else:
            warnings.warn(
                f"{process.name}: with these settings, the production is accurate only to about "
                f"{error / total:.1%}.",
                CascadeSpinWarning,
                stacklevel=2,
            )

    def _tabulate(self, pdf: PartonDensities, nodes: int) -> tuple[float, float]:
        """Fill the tables. Returns their integral, and its change on leaving out half the nodes."""
        mass, jacobian = self.pair_mass(np.linspace(0, 1, nodes))
        partonic = [self._partonic(channel, mass) for channel in self.process.channels]
        angles = np.array([partonic[index] for index, _ in self.subprocesses])
        rapidities = np.array([self._luminosity(pdf, p, mass) for _, p in self.subprocesses])

        def integrand(step: int) -> Floats:
            """The share of each subprocess and mass node, in pb."""
            over_angle = _trapezoid(angles[:, ::step, ::step]).sum(axis=-1)
            over_rapidity = _trapezoid(rapidities[:, ::step, ::step]).sum(axis=-1)
            return _trapezoid(over_angle * over_rapidity * jacobian[::step])

        shares = integrand(1)
        total = float(shares.sum())
        if not 0 < total < np.inf:
            raise ConfigError(
                f"{self.process.name}: the cross-section is {total:g} pb with {pdf.name} at "
                f"{self._energy:g} GeV. Lower the masses, raise energy, or choose another pdf."
            )
        self.shares = shares / total
        self.angles, self.rapidities = (_trapezoid(t).cumsum(-1) for t in (angles, rapidities))
        return total, abs(total - float(integrand(2).sum()))

    def pair_mass(self, unit: Floats) -> tuple[Floats, Floats]:
        """sqrt(s) = (m1 + m2) cosh(w) for w in proportion to `unit`, and d ln(s) / d unit."""
        threshold = sum(self._masses)
        reach = np.arccosh(self._energy / threshold)
        return threshold * np.cosh(reach * unit), 2 * reach * np.tanh(reach * unit)

    def angle(self, mass: Floats, unit: Floats) -> tuple[Floats, Floats]:
        """cos(theta), even in atanh(beta cos(theta)) to widen forward peaks, and d cos / d unit."""
        beta = np.maximum(2 * breakup_momentum(mass, *self._masses) / mass, 1e-6)
        reach = np.arctanh(beta)
        tanh = np.tanh(reach * (2 * unit - 1))
        return np.clip(tanh / beta, -1, 1), 2 * reach * (1 - tanh**2) / beta

    def _partonic(self, channel: Channel, mass: Floats) -> Floats:
        """The partons' d sigma / d unit = |M|^2 p / (16 pi s^3/2) d cos / d unit, in pb."""
        cos, jacobian = self.angle(mass[:, None], np.linspace(0, 1, ANGLE_NODES))
        table = np.empty_like(cos)
        for rows in np.array_split(
            np.arange(len(mass)), len(mass) // 16
        ):  # small arrays stay in the cache
            flows = self.amplitudes(channel, np.repeat(mass[rows], ANGLE_NODES), cos[rows].ravel())
            summed = spin.squared(colour_states(channel, flows)).sum(axis=(0, 1, 2))
            table[rows] = summed.reshape(-1, ANGLE_NODES)
        flux = PICOBARN_GEV2 * breakup_momentum(mass, *self._masses) / (16 * np.pi * mass**3)
        return np.asarray(table * jacobian * flux[:, None])

    def _luminosity(self, pdf: PartonDensities, partons: tuple[int, int], mass: Floats) -> Floats:
        """x1 f(x1) x2 f(x2) dy / d unit, with either parton from either proton."""
        reach = np.maximum(np.log(self._energy / mass), 0)[:, None]
        rapidity = reach * np.linspace(-1, 1, RAPIDITY_NODES)
        first = pdf.xf(partons[0], np.exp(rapidity - reach))
        second = pdf.xf(partons[1], np.exp(-rapidity - reach))
        return np.asarray((1 if partons[0] == partons[1] else 2) * first * second * 2 * reach)

    def amplitudes(self, channel: Channel, mass: Floats, cos: Floats) -> Tensor:
        """Shape (flows, the partons' 4 helicities, spin, spin, events), with their average."""
        flows = np.array(channel.amplitude(*self.legs(channel, mass, cos), self._couplings)) / 2
        flows = flows.reshape(len(flows), 4, *flows.shape[3:])
        return spin.mirror(flows) if channel.conjugate else flows

    def legs(self, channel: Channel, mass: Floats, cos: Floats) -> tuple[Leg, Leg, Leg, Leg]:
        """The partons and the pair in their rest frame, with the first particle along +z."""
        gluons = channel.partons[0][0] == GLUON
        sin, momentum = np.sqrt(1 - cos**2), breakup_momentum(mass, *self._masses)

        def parton(axis: int, direction: int) -> Leg:
            leg = Leg.along_z(1 if gluons else 0.5, np.zeros(1), direction * mass / 2, axis, 4)
            if gluons:
                leg = Leg(1, leg.momentum, leg.wave.take([0, 2], axis=1 + axis))
            return leg.turned(cos, -sin)

        def particle(index: int, direction: int) -> Leg:
            kind, pole = self.process.pair[index], np.array([self._masses[index]])
            return Leg.along_z(kind.spin, pole, direction * momentum, 2 + index, 4).outgoing()

        return parton(0, 1), parton(1, -1), particle(0, 1), particle(1, -1)


def colour_states(channel: Channel, flows: Tensor) -> Tensor:
    """The amplitudes that do not interfere: shape (colours and helicities, spin, spin, events)."""
    return np.concatenate(
        [sum(c * flow for c, flow in zip(row, flows, strict=True)) for row in channel.colour.states]
    )


def _trapezoid(values: Floats) -> Floats:
    """Each node's share of the integral over the last axis, from 0 to 1."""
    shares = values / (values.shape[-1] - 1)
    shares[..., [0, -1]] /= 2
    return np.asarray(shares)
