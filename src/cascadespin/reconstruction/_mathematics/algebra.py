"""Small linear algebra, free of branches, on sequences of plain numbers, arrays or lanes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cascadespin.reconstruction._kernels import Real

Matrix = Sequence[Sequence[Real]]


def dot(a: Iterable[Real], b: Iterable[Real]) -> Real:
    """The Euclidean product."""
    return sum((x * y for x, y in zip(a, b, strict=True)), 0.0)


def combine(coefficients: Sequence[Real], vectors: Matrix) -> list[Real]:
    """The sum of coefficient times vector."""
    return [dot(coefficients, column) for column in zip(*vectors, strict=True)]


class Cholesky:
    """The factors of a symmetric matrix ``L D L^T``, from its lower triangle.

    With `floors`, each pivot is replaced by its magnitude or its floor, whichever is larger, so
    that the factors are those of a positive matrix nearby.
    """

    def __init__(self, matrix: Matrix, floors: Sequence[Real] | None = None) -> None:
        self.lower: list[list[Real]] = []
        self.inverse_pivots: list[Real] = []
        for i, row in enumerate(matrix):
            scaled = self.forward(row[:i])
            self.lower.append(self.weigh(scaled))
            pivot = row[i] - dot(scaled, self.lower[i])
            if floors is not None:
                pivot = np.maximum(abs(pivot), floors[i])
            self.inverse_pivots.append(1 / pivot)

    def forward(self, b: Sequence[Real]) -> list[Real]:
        """``L^-1 b``."""
        x: list[Real] = []
        for row, value in zip(self.lower, b, strict=False):
            x.append(_less(value, row, x))
        return x

    def weigh(self, x: Sequence[Real]) -> list[Real]:
        """``D^-1 x``."""
        return [value * weight for value, weight in zip(x, self.inverse_pivots, strict=False)]

    def backward(self, b: Sequence[Real]) -> list[Real]:
        """``L^-T b``."""
        x: list[Real] = []
        for i in reversed(range(len(b))):
            x.append(_less(b[i], [row[i] for row in self.lower[:i:-1]], x))
        return x[::-1]

    def solve(self, b: Sequence[Real]) -> list[Real]:
        """The matrix's inverse times b."""
        return self.backward(self.weigh(self.forward(b)))


def _less(value: Real, a: Sequence[Real], b: Sequence[Real]) -> Real:
    """``value - a . b``, one fused multiply-add a term."""
    for x, y in zip(a, b, strict=True):
        value = value - x * y
    return value


@dataclass(frozen=True)
class Flat:
    """The solutions ``point + span(directions)`` of linear equations A x = b.

    The directions are orthonormal, and `volume` is sqrt(det A A^T).
    """

    point: list[Real]
    directions: list[list[Real]]
    volume: Real


def solve_linear(rows: Matrix, values: Sequence[Real]) -> Flat:
    """The solutions of two or three linear equations in four unknowns.

    Each equation is solved along its own normal, within the space that the earlier ones leave.
    Nothing is divided by a component, so no direction is special.
    """
    point: list[Real] = [0.0] * 4
    directions: list[list[Real]] = np.eye(4).tolist()
    volume: Real = 1.0
    for row, value in zip(rows, values, strict=True):
        normal = [dot(row, direction) for direction in directions]
        length = np.sqrt(dot(normal, normal))
        inverse = 1 / length
        normal = [inverse * part for part in normal]
        distance = (value - dot(row, point)) * inverse
        point = combine([1.0, distance], [point, combine(normal, directions)])
        directions = [combine(axis, directions) for axis in _perpendicular(normal)]
        volume = volume * length
    return Flat(point, directions, volume)


def _perpendicular(unit: Sequence[Real]) -> list[list[Real]]:
    """An orthonormal basis of the space perpendicular to a unit vector in 2, 3 or 4 dimensions."""
    if len(unit) == 4:  # the quaternion times i, j and k
        a, b, c, d = unit
        return [[-b, a, d, -c], [-c, -d, a, b], [-d, c, -b, a]]
    if len(unit) == 3:  # two columns of the reflection that takes the z axis to the vector
        x, y, z = unit
        sign = np.copysign(1.0, z)
        k = 1 / (1 + abs(z))
        return [[1 - k * x * x, -k * x * y, -sign * x], [-k * x * y, 1 - k * y * y, -sign * y]]
    return [[-unit[1], unit[0]]]
