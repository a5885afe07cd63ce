"""What all sums over events share: they add, they scale, and they are stored as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Floats

#: It stands for the sums of squared weights where those were not filled. Errors are then NaN.
NO_ERRORS: Floats = np.zeros((0, 0))
# Above this many rows, a matrix is stored in a compact form.
_MANY_ROWS = 202


class Additive:
    """A dataclass of ``sum(w x)`` and its covariance ``sum(w^2 x x^T)``, in the fields `_SUMS`."""

    _SUMS: ClassVar[tuple[str, str]]

    def _check_alike(self, other: Self) -> None:
        """Raise an `InputError` if the other's sums are of other quantities."""

    def _sums(self) -> list[Floats]:
        return [getattr(self, name) for name in self._SUMS]

    def _with(self, *sums: Floats) -> Self:
        return cast("Self", replace(cast("Any", self), **dict(zip(self._SUMS, sums, strict=True))))

    def __add__(self, other: Self) -> Self:
        self._check_alike(other)
        (a, of_a), (b, of_b) = self._sums(), other._sums()
        return self._with(a + b, of_a + of_b if of_a.size and of_b.size else NO_ERRORS)

    def __sub__(self, other: Self) -> Self:
        return self + other.scaled(-1)

    def scaled(self, factor: float) -> Self:
        """The sums with every weight multiplied by an exact factor."""
        sums, covariance = self._sums()
        return self._with(factor * sums, factor**2 * covariance)

    def without_errors(self) -> Self:
        """The sums without their covariance, which is all that a systematic variation needs."""
        return self._with(self._sums()[0], NO_ERRORS)


def or_nan(covariance: Floats, size: int) -> Floats:
    """The covariance, or NaN of the right shape if it was not filled."""
    return covariance if covariance.size else np.broadcast_to(np.nan, (size, size))


def packed(matrices: Floats) -> dict[str, NDArray[Any]]:
    """Large symmetric matrices as their diagonal, and what is above it in single precision."""
    if (size := matrices.shape[-1]) <= _MANY_ROWS:
        return {"covariance": matrices}
    scale = abs(matrices).max(axis=(-1, -2), initial=1e-300)[..., None]
    above = (matrices[..., *np.triu_indices(size, 1)] / scale).astype("f4")
    return {"diagonal": np.einsum("...ii->...i", matrices), "above": above, "scale": scale}


def unpacked(arrays: Mapping[str, NDArray[Any]]) -> Floats:
    """The inverse of `packed`."""
    if "covariance" in arrays:
        return arrays["covariance"]
    size = arrays["diagonal"].shape[-1]
    half = arrays["diagonal"][..., None] * np.eye(size) / 2
    half[..., *np.triu_indices(size, 1)] = arrays["above"].astype("f8") * arrays["scale"]
    return np.asarray(half + half.swapaxes(-1, -2))
