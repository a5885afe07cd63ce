"""All roots of an exactly solvable tree.

Subtracting an invisible particle's mass shell from each of its ancestors' leaves linear equations,
and the missing pT is linear too. What they leave free is a line for one invisible particle, on
which its shell is a quadratic, or a plane for two, on which their shells are a pair of conics.

With q the sum of the visible momenta below a resonance of mass M, its shell is
``(p + q)^2 = M^2``, and that of its mother less this one is
``2 p . (q' - q) = M'^2 - M^2 - q'^2 + q^2`` (sections 2 and 3 of arXiv:1008.0405).
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cascadespin.kinematics import P4, total
from cascadespin.reconstruction._kernels import Real
from cascadespin.reconstruction._mathematics.algebra import Flat, combine, dot, solve_linear
from cascadespin.reconstruction._mathematics.conics import Conic, crossings, quadratic_roots
from cascadespin.topology import Topology

TRANSVERSE = ([1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0])

Equation = tuple[Sequence[Real], Real]


@dataclass(frozen=True)
class Chain:
    """The equations on one invisible momentum p.

    They are ``(p + offset)^2 = mass2``, and ``row . p = value`` for each pair in `linear`. Where no
    mass is `known`, the particle is taken as massless, which can serve a fit's start.
    """

    offset: P4
    mass2: Real
    linear: tuple[Equation, ...]
    known: bool = True

    def plus(self, *equations: Equation) -> Chain:
        """The chain with further linear equations."""
        return replace(self, linear=self.linear + equations)

    def flat(self) -> Flat:
        """The solutions of the linear equations."""
        return solve_linear(*zip(*self.linear, strict=True))


@dataclass(frozen=True)
class Root:
    """A momentum for each chain, whether they are physical, and |det d(constraints)/d(momenta)|."""

    momenta: tuple[P4, ...]
    physical: Real
    jacobian: Real


def chain_of(
    topology: Topology, invisible: str, visible: Mapping[str, P4], masses2: Mapping[str, Real]
) -> Chain:
    """The equations from the known masses that hold `invisible` and no other invisible particle."""
    shells = [
        (total(visible[name] for name in topology.visible_below(shell)), masses2[shell])
        for shell in topology.shells
        if topology.invisible_below(shell) == (invisible,)
    ]
    if not shells:
        return Chain(P4(), 0.0, (), known=False)
    linear = [
        ((2 * (b - a)).covector, mb2 - ma2 - (b - a) @ (b + a))
        for (a, ma2), (b, mb2) in itertools.pairwise(shells)
    ]
    return Chain(*shells[0], tuple(linear))


def roots(chains: Sequence[Chain], met: Sequence[Real] | None) -> list[Root]:
    """The 2 or 4 roots of one or two chains, which with `met` have just enough equations."""
    if not chains:
        return [Root((), True, 1.0)]
    if met is None:
        return functools.reduce(_every_pair, map(_line_roots, chains))
    if len(chains) == 1:
        return _line_roots(chains[0].plus(*zip(TRANSVERSE, met, strict=True)))
    first, second = chains
    if len(first.linear) == len(second.linear):
        return _plane_roots(first, second, met)
    if len(first.linear) < len(second.linear):
        return [replace(root, momenta=root.momenta[::-1]) for root in roots(chains[::-1], met)]
    found = []
    for root in _line_roots(first):
        (p,) = root.momenta
        found += _every_pair([root], roots([second], [met[0] - p.px, met[1] - p.py]))
    return found


def roots_with_sum(
    chains: Sequence[Chain], missing: P4, fitted: Callable[[Chain], Chain] = lambda chain: chain
) -> list[Root]:
    """The roots of one or two chains whose momenta add up to `missing`.

    One particle has just that momentum. For two, ``p2 = missing - p1`` turns the second chain into
    equations on p1, and the difference of the two shells is linear. That leaves 2 roots, once the
    chain is `fitted` to have three linear equations.
    """
    if not chains:
        return roots(chains, None)
    if len(chains) == 1:
        physical = _has_energy(missing)
        if not chains[0].known:
            physical = physical & (missing @ missing > -1e-9 * missing.E**2)
        return [Root((missing,), physical, 1.0)]
    first, second = chains
    if second.known and not first.known:
        swapped = roots_with_sum(chains[::-1], missing, fitted)
        return [replace(root, momenta=root.momenta[::-1]) for root in swapped]
    if second.known:
        a, b = first.offset, P4() - missing - second.offset
        joint = ((2 * (b - a)).covector, second.mass2 - first.mass2 - (b - a) @ (b + a))
        mirrored = [(row, dot(row, missing.parts) - value) for row, value in second.linear]
        in_turn = itertools.chain(*itertools.zip_longest(first.linear, mirrored))
        first = replace(first, linear=(joint, *filter(None, in_turn)))
    found = []
    for root in _line_roots(fitted(first)):
        (p,) = root.momenta
        (rest,) = roots_with_sum([second], missing - p)
        found += _every_pair([root], [rest])
    return found


def _has_energy(p: P4) -> Real:
    # Parallel visible momenta leave a root at infinity, which rounding brings in to about 1e16 GeV.
    return (p.E > 0) & (p.E < 1e9)


def _every_pair(first: Sequence[Root], second: Sequence[Root]) -> list[Root]:
    return [
        Root(a.momenta + b.momenta, a.physical & b.physical, a.jacobian * b.jacobian)
        for a in first
        for b in second
    ]


def _line_roots(chain: Chain) -> list[Root]:
    line = chain.flat()
    point, along = P4(*line.point), P4(*line.directions[0])
    centre, leading = point + chain.offset, along @ along
    inverse = 1 / leading
    steps, discriminant = quadratic_roots(
        2 * (centre @ along) * inverse, (centre @ centre - chain.mass2) * inverse
    )
    jacobian = line.volume * abs(leading) * np.sqrt(abs(discriminant))
    momenta = [point + step * along for step in steps]
    return [Root((p,), (discriminant >= 0) & _has_energy(p), jacobian) for p in momenta]


def _plane_roots(first: Chain, second: Chain, met: Sequence[Real]) -> list[Root]:
    planes = first.flat(), second.flat()
    directions = planes[0].directions + planes[1].directions
    joint = solve_linear(
        [[direction[axis] for direction in directions] for axis in (0, 1)],
        [met[axis] - planes[0].point[axis] - planes[1].point[axis] for axis in (0, 1)],
    )
    # Each momentum is point + x u + y v. The axes are turned by an arbitrary angle, so that the
    # roots of a symmetric event do not share an x.
    axes = [combine(turn, joint.directions) for turn in ([0.8, 0.6], [-0.6, 0.8])]
    frames, shells = [], []
    for chain, plane, part in zip((first, second), planes, (slice(2), slice(2, 4)), strict=True):
        shift, u, v = (P4(*combine(x[part], plane.directions)) for x in (joint.point, *axes))
        point = P4(*plane.point) + shift
        centre = point + chain.offset
        frames.append((point, u, v))
        shells.append(
            Conic(
                u @ u,
                2 * (u @ v),
                v @ v,
                2 * (centre @ u),
                2 * (centre @ v),
                centre @ centre - chain.mass2,
            )
        )
    volume = planes[0].volume * planes[1].volume * joint.volume
    found = []
    for x, y, real, jacobian in crossings(*shells):
        momenta = tuple(point + x * u + y * v for point, u, v in frames)
        physical = functools.reduce(operator.and_, map(_has_energy, momenta), real)
        found.append(Root(momenta, physical, volume * abs(jacobian)))
    return found
