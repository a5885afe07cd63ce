"""The sums of products of reconstructed and true moments, and what can be read from them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag

from cascadespin.events import Floats, Ints
from cascadespin.inference._sums.additive import packed, unpacked
from cascadespin.inference._sums.budget import STATISTICAL, Budget, Sides
from cascadespin.inference._sums.weightings import Key, Weightings


class Entries(NamedTuple):
    """A basis at solutions or true momenta: (moments, entries), and each one's event and cell."""

    moments: Floats
    event: Ints
    cell: Ints


@dataclass(frozen=True, eq=False, repr=False)
class Gram:
    """Sums of ``w z F^T`` and of ``w^2 z z^T`` over events of weight ``w``.

    An event's ``z`` is ``(g, F)``. ``g`` holds the reconstructed moments in each cell, summed over
    the weighted solutions in that cell. ``F`` holds the true moments, the first of which is 1.

    Attributes
    ----------
    sums : array, shape (2, cells + 1, size of z, size of z)
        By the true cell. The last holds the events with no truth, for which F = (1, 0, ...).
        Without errors it is only the sums of ``w z``, shape (cells + 1, size of z).
    width : int
        How many moments a cell of ``g`` has. They are also the first ones of ``F``.
    """

    sums: Floats
    width: int

    @classmethod
    def fill_many(
        cls,
        seen: Entries,
        shares: Floats,
        true: Entries,
        cells: int,
        table: Weightings[Key],
        errors: Collection[Key] | None,
    ) -> dict[Key, Gram]:
        """Sum up events under each weighting. Entries with a NaN are left out."""
        events, width = table.table.shape[1], len(seen.moments)
        if not (known := np.isfinite(seen.moments.sum(axis=0))).all():
            seen, shares = Entries._make(part[..., known] for part in seen), shares[known]
        true = Entries._make(part[..., np.isfinite(true.moments.sum(axis=0))] for part in true)
        places = (seen.event * cells + seen.cell, np.arange(len(shares)))
        by_cell = sparse.csc_array((shares, places), shape=(events * cells, len(shares)))
        at = cells * width
        z, slot = np.zeros((events, at + len(true.moments))), np.full(events, cells)
        z[:, :at], z[:, at] = (by_cell @ seen.moments.T).reshape(events, at), 1
        z[true.event, at:], slot[true.event] = true.moments.T, true.cell
        parts = [(z[slot == number], slot == number) for number in range(cells + 1)]
        firsts = np.stack([table.table[:, among] @ part for part, among in parts], axis=1)
        sums = dict(zip(table, firsts, strict=True))
        for key in table if errors is None else errors:
            sums[key] = np.zeros((2, cells + 1, z.shape[1], z.shape[1]))
            for (part, among), linear, squared in zip(parts, *sums[key], strict=True):
                scaled = part * table[key][among, None]
                linear[:, at:], squared[:] = scaled.T @ part[:, at:], scaled.T @ scaled
            if table.groups is not None:  # a group counts in the true cell of its first event
                summed, leading = table.grouped(key, z)
                by_slot = (summed[slot[leading] == number] for number in range(cells + 1))
                sums[key][1] = [part.T @ part for part in by_slot]
        return {key: cls(filled, width) for key, filled in sums.items()}

    @property
    def has_errors(self) -> bool:
        """Whether the products were filled."""
        return self.sums.ndim > 2

    @property
    def cells(self) -> int:
        """The number of cells."""
        return int(self.sums.shape[self.has_errors] - 1)

    @property
    def split(self) -> int:
        """Where F starts in z."""
        return self.cells * self.width

    @property
    def firsts(self) -> Floats:
        """The sums of ``w z``, shape (cells + 1, size of z)."""
        return self.sums[0, :, :, self.split] if self.has_errors else self.sums

    @property
    def seen(self) -> Budget:
        """The sums of the reconstructed moments, cell after cell, with their covariance."""
        at = self.split
        squares = self.sums[1, :, :at, :at] if self.has_errors else np.full((1, at, at), np.nan)
        return Budget(self.firsts[:, :at].sum(axis=0), {STATISTICAL: squares.sum(axis=0)})

    @property
    def true(self) -> Budget:
        """The same of the truth."""
        own = slice(self.split, self.split + self.width)
        covariance = self.seen.covariance
        if self.has_errors:
            covariance = block_diag(*self.sums[1, :-1, own, own])
        return Budget(self.firsts[:-1, own].ravel(), {STATISTICAL: covariance})

    def signal(self, background: Gram | None, variations: Sides[Gram]) -> Budget:
        """The reconstructed sums less those of a background, with the errors of both."""
        if background is None:
            return self.seen
        nominal = background.seen
        changes = {
            name: {side: varied.seen.values - nominal.values for side, varied in sides.items()}
            for name, sides in variations.items()
        }
        return self.seen.less(replace(nominal, changes=changes))

    def __repr__(self) -> str:
        return f"<Gram: {self.width} moments in each of {self.cells} cells>"

    def __add__(self, other: Gram) -> Gram:
        whole = self.has_errors and other.has_errors
        return Gram(self.sums + other.sums if whole else self.firsts + other.firsts, self.width)

    def scaled(self, factor: float) -> Gram:
        """The sums with every weight multiplied by an exact factor."""
        powers = np.reshape([1, 2], (2, 1, 1, 1)) if self.has_errors else 1
        return Gram(self.sums * factor**powers, self.width)

    def without_truth(self) -> Gram:
        """The sums as a variation that changes what is seen, and leaves the truth as it was."""
        firsts = np.zeros_like(self.firsts)
        firsts[-1, : self.split + 1] = self.firsts[:, : self.split + 1].sum(axis=0)
        return Gram(firsts, self.width)

    def merged(self, groups: Floats) -> Gram:
        """The sums for coarser cells; `groups` (new, old) says which old ones make up each."""
        if len(groups) == self.cells:
            return self
        truths = np.eye(self.sums.shape[-1] - self.split)
        to_z = block_diag(np.kron(groups, np.eye(self.width)), truths)
        slots = block_diag(groups, 1)
        sums = (
            slots @ self.sums
            if not self.has_errors
            else [np.tensordot(slots, s, 1) for s in self.sums]
        )
        return Gram(np.array(sums), self.width).transformed(to_z, self.width)

    def transformed(self, to_z: Floats, width: int) -> Gram:
        """The sums of ``to_z @ z``, whose cells have this `width`."""
        return Gram(to_z @ self.sums @ to_z.T if self.has_errors else self.sums @ to_z.T, width)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        products = packed(self.sums) if self.has_errors else {}
        return {"firsts": self.firsts, "width": np.array(self.width), **products}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Gram:
        """The inverse of `to_arrays`."""
        if not {"covariance", "above"} & {*arrays}:
            return cls(arrays["firsts"], int(arrays["width"]))
        gram = cls(unpacked(arrays).copy(), int(arrays["width"]))
        gram.sums[0, :, :, : gram.split], gram.firsts[:] = 0, arrays["firsts"]
        return gram
