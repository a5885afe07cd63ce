"""Spin operators, the named quantities that they give, and the criteria of entanglement.

A particle's operators ``O_a`` are 1, its spin along k, r and n, and for spin 1 five quadrupoles.
They are orthogonal, so ``rho = sum(<O_a> O_a / tr O_a^2)``, and each ``<O_a>`` is the mean of a
harmonic of the analyser's direction over a constant (Ashby-Pickering, Barr and Wierzchucka,
arXiv:2209.13990). States are ordered from the highest spin along k down, with n and r as x and y.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtri

from cascadespin.events import Floats
from cascadespin.inference._spin_density.layout import Spin
from cascadespin.inference._sums.moments import Measurement

Matrices = NDArray[np.complex128]
#: The linear markers of entanglement, each with the bound that no separable state passes.
BOUNDS = {"D": -1 / 3, "D3": 1 / 3, "D3_k": 1 / 3, "D3_r": 1 / 3, "Q": 2 / 3}
_NAMES = ("", "k", "r", "n", "kr", "kn", "rn", "rr-nn", "kk")
_DRAWS = 200
# With larger errors on the correlations, a bounded quantity only reflects its own range.
_MOST_NOISE = 0.3


def _own(spin: float) -> Matrices:
    """One particle's operators, in the order of its harmonics. The spin is in units of `spin`."""
    m = np.arange(spin, -spin - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1) / spin
    k, r, n = np.diag(m / spin), (up - up.T) / 2j, (up + up.T) / 2
    mixed = [(a @ b + b @ a) / 2 for a, b in itertools.combinations((k, r, n), 2)]
    every = [np.eye(len(m)), k, r, n, *mixed, r @ r - n @ n, 3 * k @ k - 2 * np.eye(len(m))]
    return np.array(every[: len(m) ** 2], np.complex128)


class Operators:
    """The products of the operators of one or two particles.

    Attributes
    ----------
    gains : array, shape (products,)
        The mean of each product of harmonics over the expectation value of its operator.
    forms : dict of arrays, shape (products,)
        Each named quantity as a linear form in the expectation values.
    """

    def __init__(self, spins: Sequence[Spin]) -> None:
        self.spins, self._own = spins, [_own(particle.spin) for particle in spins]
        self.sizes = [len(own[0]) for own in self._own]
        products = np.array([functools.reduce(np.kron, o) for o in itertools.product(*self._own)])
        self._duals = products / np.einsum("aij,aji->a", products, products)[:, None, None]
        gains = (
            [1, *[p.power / 3] * 3] if p.spin < 1 else [1, *[p.power / 2] * 3, *[p.tensor / 5] * 5]
            for p in spins
        )
        self.gains: Floats = np.prod(list(itertools.product(*gains)), axis=1)
        self.forms = self._named()

    def matrix(self, means: Floats) -> Matrices:
        """The density matrix that has these expectation values, shape (..., states, states)."""
        return np.asarray(np.tensordot(means, self._duals, 1))

    def errors(self, covariance: Floats) -> Matrices:
        """The errors of the real and imaginary parts of `matrix`, as those parts of one matrix."""
        real, imaginary = (
            np.sqrt(np.einsum("aij,ab,bij->ij", part, covariance, part, optimize=True).clip(0))
            for part in (self._duals.real, self._duals.imag)
        )
        return np.asarray(real + 1j * imaginary)

    def form(self, operator: Any) -> Floats:
        """The expectation value of any Hermitian operator, as a linear form."""
        return np.asarray(np.einsum("aij,ji->a", self._duals, operator).real.round(12))

    def _named(self) -> dict[str, Floats]:
        shape = [particle.harmonics for particle in self.spins]
        mean = np.eye(math.prod(shape)).reshape(*shape, *[1] * (2 - len(shape)), -1)
        forms: dict[str, Floats] = {}
        single = [mean[:, 0], mean[0]]
        for number, particle in enumerate(self.spins):
            if particle.spin < 1:
                forms |= {f"B{number + 1}_{_NAMES[i]}": single[number][i] for i in (1, 2, 3)}
                continue
            for key, state in zip("L0R", np.eye(3)[:: -particle.along], strict=True):
                own = [
                    np.diag(state) if k == number else np.eye(n) for k, n in enumerate(self.sizes)
                ]
                forms[f"f{key}_{particle.name}"] = self.form(functools.reduce(np.kron, own))
        pairs = list(itertools.product(*(range(1, n) for n in mean.shape[:2])))
        if shape == [4, 4]:
            forms |= {f"C_{_NAMES[i]}{_NAMES[j]}": -mean[i, j] for i, j in pairs}
            forms["D"] = -(forms["C_kk"] + forms["C_rr"] + forms["C_nn"]) / 3
            forms |= {f"C_n{a}-C_{a}n": forms[f"C_n{a}"] - forms[f"C_{a}n"] for a in "rk"}
            triplets = {"D3": "C_nn", "D3_k": "C_kk", "D3_r": "C_rr"}
            return forms | {key: forms["D"] + 2 * forms[c] / 3 for key, c in triplets.items()}
        if shape == [9, 9]:
            states = {"0": np.diag([0, 1, 0]), "T": np.diag([1, 0, 1])}
            for a, b in itertools.product(states, repeat=2):
                forms[f"f{a}{b}"] = self.form(np.kron(states[a], states[b]))
            forms["Q"] = self.form(sum(np.kron(o, o) / np.trace(o @ o) for o in self._own[0][4:]))
        for number, size in enumerate(shape):
            if size == 9:
                forms |= {f"S{number + 1}_{_NAMES[i]}": single[number][i] for i in range(1, 9)}
        return forms | {f"S12_{_NAMES[i]}_{_NAMES[j]}": mean[i, j] for i, j in pairs}

    def negativity(self, means: Floats, covariance: Floats, *, transposed: bool) -> float:
        """The significance of a negative eigenvalue of the matrix, or of its partial transpose.

        No state has the first, and no separable state the second (Peres, quant-ph/9604005). The
        eigenvector is chosen on the same events. Scheffé's method allows for that: the squared
        pull is compared with a chi2 that has a degree of freedom for each expectation value.
        """

        def arranged(matrix: Matrices) -> Matrices:
            if not transposed:
                return matrix
            return matrix.reshape(2 * self.sizes).swapaxes(1, 3).reshape(matrix.shape)

        if not np.isfinite(covariance).all():
            return math.nan
        vectors = np.linalg.eigh(arranged(self.matrix(means))).eigenvectors.T
        forms = np.array([self.form(arranged(np.outer(v, v.conj()))) for v in vectors])
        errors = np.sqrt(((forms @ covariance) * forms).sum(axis=1).clip(1e-18))
        if (pull := float((-forms @ means / errors).max())) <= 0:
            return pull
        p = chdtrc(len(means) - 1, pull**2) / 2
        return float(abs(ndtri(p))) if p > 1e-300 else math.sqrt(pull**2 - len(means))

    def derived(self, means: Floats, covariance: Floats) -> dict[str, Measurement]:
        """The quantities of a pair that are not linear in its matrix, less their bias."""
        if self.sizes != [2, 2]:
            return {"concurrence2_bound": self._bound(means, covariance)}
        functions = {"concurrence": self._concurrence, "CHSH": _chsh}
        if not np.diag(covariance).max() < _MOST_NOISE**2:
            return dict.fromkeys(functions, Measurement(math.nan, math.nan))
        found = {key: _bootstrapped(f, means, covariance) for key, f in functions.items()}
        value, error = vars(found["concurrence"]).values()
        return found | {"concurrence": Measurement(min(max(value, 0.0), 1.0), error)}

    def _bound(self, means: Floats, covariance: Floats) -> Measurement:
        """``2 tr rho^2 - tr rho_1^2 - tr rho_2^2``, a lower bound on the squared concurrence.

        It is from Mintert and Buchleitner, quant-ph/0605250. It is a quadratic form ``x A x`` in
        the expectation values, so its bias is exactly ``tr(A V)``, for their covariance ``V``.
        """
        norms = np.einsum("aij,aji->a", self._duals, self._duals).real
        factors = np.full([size**2 for size in self.sizes], 2.0)
        factors[:, 0] -= self.sizes[1]
        factors[0] -= self.sizes[0]
        a = norms * factors.ravel()
        spread = a[:, None] * covariance
        noise = 2 * np.trace(spread @ spread)
        variance = np.maximum(4 * (a * means) @ covariance @ (a * means) - noise, noise)
        return Measurement(float(a @ means**2 - np.trace(spread)), float(np.sqrt(variance)))

    def _concurrence(self, means: Floats) -> Floats:
        """That of Wootters (quant-ph/9709029), before it is cut off at zero.

        A measured matrix may have negative eigenvalues. They are set to zero first.
        """
        values, vectors = np.linalg.eigh(self.matrix(means))
        values = values.clip(0)
        root = vectors * np.sqrt(values / values.sum(axis=-1, keepdims=True))[..., None, :]
        flip = np.kron(self._own[0][2], self._own[0][2])
        singular = np.linalg.svd(root.swapaxes(-1, -2) @ flip @ root, compute_uv=False)
        return np.asarray(singular @ [1, -1, -1, -1])


def _chsh(means: Floats) -> Floats:
    """The largest CHSH value of any axes (Horodecki et al., Phys. Lett. A 200 (1995) 340)."""
    singular = np.linalg.svd(means.reshape(-1, 4, 4)[:, 1:, 1:], compute_uv=False)
    return np.asarray(2 * np.hypot(singular[:, 0], singular[:, 1]))


def _bootstrapped(
    function: Callable[[Floats], Floats], means: Floats, covariance: Floats
) -> Measurement:
    """A function's value less the bias that a parametric bootstrap finds, and its scatter."""
    values, vectors = np.linalg.eigh(covariance)
    noise = np.random.default_rng(0).normal(size=(_DRAWS, len(means)))
    noise = noise @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    found = function(means + np.vstack([0 * means, noise, -noise]))
    return Measurement(float(2 * found[0] - found[1:].mean()), float(found[1:].std()))
