"""One draw: momenta that meet all constraints, and their importance weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cascadespin import kinematics
from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._inputs.measured import KnownMass, Measured, Take
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics import surfaces
from cascadespin.reconstruction._mathematics.surfaces import Equation, Guess
from cascadespin.reconstruction._sampling.fluctuations import draw_met, fluctuate
from cascadespin.reconstruction._sampling.free import prior
from cascadespin.reconstruction._sampling.free.plan import Closing, Step, is_collinear, plan_for
from cascadespin.reconstruction._settings import Priors
from cascadespin.reconstruction._weights.roots import visible_mass_terms
from cascadespin.topology import Topology

T = TypeVar("T")

# The least variance, in GeV^2, of a missing pT that weighs the draws. Exact events need one too.
_LEAST_VARIANCE = 1.0
# Nearly all hadronic tau decays leave less than this share of its mass visible.
_CREDIBLE_SHARE = 0.9


def draw(take: Take, topology: Topology, priors: Priors, tails: bool) -> list[Real]:
    """The chi2 and the visible momenta of one draw, then its weight and invisible momenta.

    After the assignment it takes a factor that widens the errors, the numbers of `fluctuate`, and
    as many more uniform ones as the tree needs.
    """
    measured, (widening,) = Measured.read(take, topology, tails=tails), take(1)
    drawn, weight, chi2, pulls = fluctuate(measured, take, widening)
    drawn = replace(drawn, visible={n: _with_mass(drawn, n, take) for n in drawn.visible})
    drawn = replace(drawn, masses=drawn.masses | _neutrino_masses(measured, take))
    point = _Point(drawn, priors, pulls, take)
    final = point.place()
    weight = weight * point.volume * prior.density(drawn, final, priors)
    weight, chi2 = weight * visible_mass_terms(measured)[0], chi2 + widening**2 * point.chi2
    physical = (weight > 0) & (weight < np.inf)
    for name in topology.invisible:
        physical = physical & (final[name].E > 0)
    seen, unseen = (
        [x for n in names for x in final[n]] for names in (drawn.visible, topology.invisible)
    )
    return [chi2, *seen, np.where(physical, weight, 0.0), *unseen]


def _with_mass(drawn: Measured, name: str, uniform: Take) -> P4:
    """A visible momentum, at a mass drawn within the error of its entry if it has one.

    The mass of a tau jet often includes the underlying event. Where it leaves the neutrino next to
    nothing it says nothing, and one is drawn in its place.
    """
    topology, p, mother = drawn.topology, drawn.visible[name], drawn.topology.mother(name)
    if entry := topology.mass(name):
        return p.with_mass2(drawn.masses[name].value ** 2) if entry.error else p
    if topology.visible[name].collection == "leptons" or not is_collinear(topology, mother):
        return p
    most2, (u,) = (_CREDIBLE_SHARE * drawn.masses[str(mother)].value) ** 2, uniform(1)
    return p.with_mass2(np.where(p @ p < most2, np.maximum(p @ p, 0.0), u * u * most2))


def _neutrino_masses(measured: Measured, uniform: Take) -> dict[str, KnownMass]:
    """The mass of what escapes beside each particle from ``tau_decays``.

    Beside a lepton it is that of two neutrinos, whose square q has the density 1 - q / m^2 of
    three-body phase space.
    """
    masses, topology = {}, measured.topology
    for name, neutrino in topology.tau_decays.items():
        (u,), tau = uniform(1), measured.masses[str(topology.mother(name))].value
        pair = tau * np.sqrt(1 - np.sqrt(u))
        masses[neutrino] = KnownMass(np.where(measured.is_lepton(name), pair, 0.0), 0.0, 0.0)
    return masses


class _Point:
    """The momenta placed so far, and the volume of phase space that they stand for."""

    def __init__(self, drawn: Measured, priors: Priors, pulls: Sequence[Real], uniform: Take):
        self.drawn, self.topology, self.ranges = drawn, drawn.topology, priors.mass_ranges
        self.pulls, self.uniform = pulls, uniform
        self.steps, self.closing = plan_for(self.topology)
        self.volume: Real = 1.0
        self.chi2: Real = 0.0
        # A step's momentum stands under the name of its first particle.
        self.placed = dict(drawn.visible)
        self.whole = self._total_momentum() if self.closing is Closing.TOTAL else None

    def place(self) -> dict[str, P4]:
        """The momentum of every final particle."""
        masses = {step: self._masses(step.mother, step.particles) for step in self.steps}
        last = self.steps[-1]
        for step in self.steps:
            mass2 = masses[step][0] ** 2
            equations = [self._equation(name, mass2) for name in step.shells]
            if self.whole is not None and step == last:
                p = self.whole - total(self.placed.values())
            elif self.closing is Closing.SOLVE and step == last:
                p = self._take_missing_pt(step, mass2, equations)
            else:
                if self.whole is not None and step == self.steps[-2]:
                    equations += self._recoil_equations(self.whole, mass2, masses[last][0] ** 2)
                p = self._draw(step, mass2, equations)
            self.placed[step.particles[0]] = p
        if self.closing is Closing.WEIGH:
            left = self._left_over(self.drawn.met)
            self.chi2 = _product(self._covariance(), left, left)
            self.volume = self.volume * np.exp(-0.5 * self.chi2)
        final = dict(self.drawn.visible)
        for step in self.steps:
            final |= self._split(self.placed[step.particles[0]], step.particles, *masses[step])
        return final

    def _kept(self, drawn: tuple[T, Real]) -> T:
        """The first of a value and its volume. The second goes into the draw's."""
        self.volume = self.volume * drawn[1]
        return drawn[0]

    def _below(self, name: str | None) -> P4:
        """The sum of what has been placed below a particle, or in the whole tree."""
        names = self.topology.descendants(name) if name else self.topology.particles
        return total(self.placed[below] for below in names if below in self.placed)

    # Masses

    def _ceiling(self, mother: str | None, particles: Sequence[str]) -> Real | None:
        """The most mass that some daughters of one decay can have together; None if unbounded."""
        topology = self.topology
        if mother is None:
            top = None if self.whole is None else kinematics.mass(self.whole)
        elif mother in topology.shells:
            top = self.drawn.masses[mother].value
        else:
            top = self._ceiling(topology.mother(mother), [mother])
        sisters = topology.daughters[mother] if mother else topology.roots
        others = sum(prior.floor(self.drawn, name) for name in sisters if name not in particles)
        return None if top is None else top - others

    def _free_mass(self, low: Real, high: Real | None, name: str | None = None) -> Real:
        """A mass between two bounds and within the range of `name`, with the volume in m^2."""
        (u,), (least, most) = self.uniform(1), self.ranges.get(str(name), (0.0, 1e9))
        if least:
            low = np.maximum(low, least)
        if high is None:
            near = self.topology.visible_below(name) if name else ()
            scale = sum(kinematics.pt(self.placed[n]) for n in near or self.topology.visible)
            mass, length = surfaces.heavy_tailed(u, Guess(low, 2.5 * scale), low, most)
        else:
            length = np.minimum(high, most) - low
            mass = low + u * length
        return self._kept((mass, mass * np.maximum(length, 0.0)))

    def _own_masses(self, mother: str | None, particles: Sequence[str]) -> list[Real]:
        return [
            self.drawn.masses[name].value
            if name in self.topology.shells
            else self._free_mass(prior.floor(self.drawn, name), self._ceiling(mother, [name]), name)
            for name in particles
        ]

    def _masses(self, mother: str | None, particles: Sequence[str]) -> tuple[Real, list[Real]]:
        """The mass of some escaping sisters together, and that of each."""
        own = self._own_masses(mother, particles)
        if len(own) == 1:
            return own[0], own
        return self._free_mass(sum(own), self._ceiling(mother, particles)), own

    def _split(self, p: P4, names: Sequence[str], mass: Real, own: list[Real]) -> dict[str, P4]:
        """The final particles of an escaping system, which decays uniformly in phase space."""
        first, *others = names
        if others:
            rest = self._free_mass(sum(own[1:]), mass - own[0]) if others[1:] else own[1]
            k = self._kept(surfaces.two_body(p, (mass, own[0], rest), self.uniform(2)))
            return self._split(k, [first], own[0], own) | self._split(p - k, others, rest, own[1:])
        if daughters := self.topology.daughters.get(first):
            return self._split(p, daughters, mass, self._own_masses(first, daughters))
        return {first: p}

    # Momenta

    def _equation(self, shell: str | None, mass2: Real, shell_mass: Real = None) -> Equation:
        """``(p + a)^2 = M^2``, where a is what has been placed below the shell."""
        a = self._below(shell)
        mass = self.drawn.masses[str(shell)].value if shell_mass is None else shell_mass
        return Equation(a, 0.5 * (mass * mass - a @ a - mass2))

    def _recoil_equations(self, whole: P4, mass2: Real, last_mass2: Real) -> list[Equation]:
        """The last step's mass and shells, as ``(a - p)^2 = M^2`` for the step before it."""
        rest = whole - total(self.placed.values())
        shells = [(rest, last_mass2)] + [
            (rest + self._below(name), self.drawn.masses[name].value ** 2)
            for name in self.steps[-1].shells
            if self.topology.roots != (name,)
        ]
        return [Equation(a, 0.5 * (a @ a + mass2 - shell2)) for a, shell2 in shells]

    def _draw(self, step: Step, mass2: Real, equations: list[Equation]) -> P4:
        """A momentum anywhere on the surface that its equations leave."""
        if len(equations) > 1:
            return self._kept(surfaces.on_circle(mass2, equations, *self.uniform(1)))
        if not equations:  # the mother's mass is free, and drawing it supplies one
            mother = step.mother
            low = kinematics.mass(self._below(mother)) + np.sqrt(mass2)
            high = self._ceiling(self.topology.mother(mother), [mother]) if mother else None
            equations = [self._equation(mother, mass2, self._free_mass(low, high, mother))]
        guess = self._energy_guess(step, mass2, equations[0])
        return self._kept(surfaces.on_sphere(mass2, equations[0], guess, self.uniform(2)))

    def _take_missing_pt(self, step: Step, mass2: Real, equations: list[Equation]) -> P4:
        left, (u,) = self._left_over(self._drawn_missing_pt()), self.uniform(1)
        if equations:
            return self._kept(surfaces.with_pt(mass2, left, equations[0], u))
        return self._kept(surfaces.at_any_rapidity(mass2, left, self._below(step.mother), u))

    # The sum of the invisible momenta

    def _drawn_missing_pt(self) -> Sequence[Real]:
        self.chi2 = self.pulls[0] ** 2 + self.pulls[1] ** 2
        return draw_met(self.drawn, self.pulls, next(iter(self.drawn.visible.values())))

    def _total_momentum(self) -> P4:
        """The collider's, or else the root's: its mass and the missing pT leave only a rapidity."""
        if self.topology.total_momentum:
            return self.drawn.total
        seen, mass = self._below(None), self.drawn.masses[self.topology.roots[0]].value
        pt = seen + P4(*self._drawn_missing_pt())
        return self._kept(surfaces.at_any_rapidity(mass * mass, pt, seen, *self.uniform(1)))

    def _left_over(self, met: Sequence[Real]) -> P4:
        """A missing pT less the invisible momenta placed so far. Only px and py mean anything."""
        return P4(*met) - total(p for n, p in self.placed.items() if n not in self.drawn.visible)

    def _covariance(self) -> list[Real]:
        xx, xy, yy = self.drawn.met_covariance
        return [np.maximum(xx, 0.0) + _LEAST_VARIANCE, xy, np.maximum(yy, 0.0) + _LEAST_VARIANCE]

    def _energy_guess(self, step: Step, mass2: Real, equation: Equation) -> Guess:
        """Low energies, as the prior favours, or else the energy that the missing pT asks for.

        The latter is a least-squares estimate in which every step flies along its visible sisters,
        and the later steps carry an uncertain share of the missing pT.
        """
        a, (lowest, _) = equation.vector, surfaces.energy_range(mass2, equation)
        if self.closing is not Closing.WEIGH:
            return Guess(lowest, lowest + total(self.drawn.visible.values()).E)
        whole, (xx, xy, yy) = self._left_over(self.drawn.met), self._covariance()
        left = whole
        for later in self.steps[self.steps.index(step) + 1 :]:
            b = self._below(later.mother)
            left, variance = left - 0.25 * b, _prior_variance(whole, b)
            xx, xy, yy = (
                xx + variance * b.px**2,
                xy + variance * b.px * b.py,
                yy + variance * b.py**2,
            )
        broad = 1 / _prior_variance(whole, a)
        variance = 1 / (_product([xx, xy, yy], a, a) + broad)
        centre = variance * (_product([xx, xy, yy], a, left) * a.E + broad * lowest)
        return Guess(centre, 1.2 * np.sqrt(variance) * a.E)


def _prior_variance(missing: P4, visible: P4) -> Real:
    """Roughly that of invisible over `visible` energy. It grows with the pT `missing` there."""
    along = np.maximum(missing.px * visible.px + missing.py * visible.py, 0.0)
    return 0.4 + (along / (visible.px**2 + visible.py**2)) ** 2


def _product(covariance: Sequence[Real], a: P4, b: P4) -> Real:
    """``a^T C^-1 b`` for the transverse parts of two vectors, where C is (xx, xy, yy)."""
    xx, xy, yy = covariance
    mixed = a.px * b.py + a.py * b.px
    return (yy * a.px * b.px - xy * mixed + xx * a.py * b.py) * (1 / (xx * yy - xy * xy))
