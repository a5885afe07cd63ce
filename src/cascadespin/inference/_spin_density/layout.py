"""The order of the moments in the sums of a spin state, which is stored with them."""

from __future__ import annotations

import json
import math
from typing import NamedTuple

from cascadespin.errors import InputError


class Spin(NamedTuple):
    """What a result needs to know of one particle.

    Attributes
    ----------
    power, tensor : float
        The analysing powers of its harmonics of degree 1 and 2.
    is_known : bool
        Whether its spin is known. If not, it is treated as 1/2, and no criterion applies.
    along : int
        -1 if it flies against the axis k, as the second of a pair does.
    """

    name: str
    spin: float = 0.5
    power: float = 1.0
    tensor: float = 1.0
    is_known: bool = True
    along: int = 1

    @property
    def harmonics(self) -> int:
        """How many angular moments its density matrix has, with the constant one."""
        return round(2 * self.spin + 1) ** 2


TWO_FERMIONS = (Spin("1"), Spin("2", along=-1))
#: An observable, and the values between its bins.
Binning = tuple[tuple[str, tuple[float, ...]], ...]


class Layout(NamedTuple):
    """The order of the moments of one or two particles.

    The first `width` are the unfolded ones, which are reconstructed as well as true. They are the
    `products` of the particles' harmonics, some of these times variables of the production, and
    the powers of the decay cosines. The rest are true moments only, in the order of the attributes.

    Attributes
    ----------
    width : int
    decays : tuple of int
        The positions of the decay cosines and their squares. Each multiplies the spin products.
    slopes : int
        How many production variables multiply the spin products: 1 / M^2, then cos^2(Theta).
    harmonics : int
        How many harmonics of too high a degree follow. Their true means vanish for these spins.
    strengths : int
        For taus, how many products of the polarimeters' squared lengths follow, starting with 1.
    spins : tuple of Spin
    bins : tuple
        The observables that it is binned in besides the mass. With any, a bin has only one cell.
    """

    width: int
    decays: tuple[int, ...]
    slopes: int = 2
    harmonics: int = 10
    strengths: int = 0
    spins: tuple[Spin, ...] = TWO_FERMIONS
    bins: Binning = ()

    @property
    def products(self) -> int:
        """The number of products of the particles' harmonics."""
        return math.prod(spin.harmonics for spin in self.spins)

    @property
    def parts(self) -> int:
        """The cells of a bin: a central and a forward one, or only one."""
        return 1 if self.bins else 2

    @property
    def vanishing(self) -> slice:
        """The positions of the harmonics of too high a degree."""
        start = self.slope(self.slopes).start
        return slice(start, start + self.harmonics)

    @property
    def size(self) -> int:
        """The number of true moments."""
        return int(self.vanishing.stop) + self.strengths

    def slope(self, variable: int) -> slice:
        """The positions of the spin products times one production variable."""
        start = self.width + (self.products - 1) * len(self.decays) + self.products * variable
        return slice(start, start + self.products)

    @classmethod
    def from_json(cls, text: str) -> Layout:
        """The inverse of `json.dumps`."""
        width, decays, slopes, harmonics, strengths, spins, bins = json.loads(text)
        spins, bins = tuple(Spin(*s) for s in spins), tuple((k, tuple(x)) for k, x in bins)
        return cls(width, tuple(decays), slopes, harmonics, strengths, spins, bins)

    @classmethod
    def of(cls, cells: int, size: int) -> Layout:
        """The layout of sums that were stored without one, from the size of their arrays."""
        for count in (0, 2, 5):  # for no, one and two decay cosines
            decays = tuple(range(20, 20 + min(count, 4)))
            for layout in (cls(20 + count, decays), cls(16 + count, (), slopes=0, harmonics=65)):
                if cells * layout.width + layout.size == size:
                    return layout
        raise InputError("These arrays are not the sums of a spin density matrix. Fill them again.")
