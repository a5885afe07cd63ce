"""The angular moments of a pair that the spin density matrix and its correction are built from."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError, InputError
from cascadespin.events import Floats, flat, owners
from cascadespin.inference._sums.gram import Entries
from cascadespin.observables import Observable, ObservableSpec, evaluate
from cascadespin.observables._catalogue import analysers, build
from cascadespin.observables._kinds.base import pair_of
from cascadespin.topology import Topology

#: The products of (1, k, r, n) of one analyser with (1, k, r, n) of the other.
SPIN = 16


class Layout(NamedTuple):
    """The order of a pair's moments.

    The first `width` are the unfolded ones, which are reconstructed as well as true. They are the
    `SPIN` products, four of these times a function of the pair's rapidity, and the powers of the
    decay cosines. The rest are true moments only, in the order of the attributes.

    Attributes
    ----------
    width : int
    decays : range
        The positions of the decay cosines and their squares. Each multiplies the spin products.
    slopes : int
        How many production variables multiply the spin products: 1 / M^2, then cos^2(Theta).
    harmonics : int
        How many harmonics of degree 2 follow. Their true means vanish for two spins of 1/2.
    """

    width: int
    decays: range
    slopes: int = 2
    harmonics: int = 10

    @property
    def size(self) -> int:
        """The number of true moments."""
        return int(self.slope(self.slopes).start) + self.harmonics

    def slope(self, variable: int) -> slice:
        """The positions of the spin products times one production variable."""
        start = self.width + (SPIN - 1) * len(self.decays) + SPIN * variable
        return slice(start, start + SPIN)

    @classmethod
    def of(cls, cells: int, size: int) -> Layout:
        """The layout whose reconstructed moments in all cells and true ones number `size`."""
        for layout in _LAYOUTS:
            if cells * layout.width + layout.size == size:
                return layout
        raise InputError("These arrays are not the sums of a spin density matrix. Fill them again.")


# For no, one and two decay cosines. The second three are those of sums that older versions saved.
_LAYOUTS = (
    *(Layout(20 + n, range(20, 20 + min(n, 4))) for n in (0, 2, 5)),
    *(Layout(SPIN + n, range(0), slopes=0, harmonics=65) for n in (0, 2, 5)),
)


def spin_analysers(topology: Topology) -> tuple[str, ...]:
    """The first analyser, its parent, the second analyser and its parent."""
    pair = pair_of(topology)
    if not pair or not all(name in topology.daughters for name in pair):
        raise ConfigError(
            "a spin density matrix needs a pair of particles that both decay, and this tree has "
            "none. Describe both chains."
        )
    names = tuple(itertools.chain(*zip(analysers(topology), pair, strict=True)))
    if any(renaming[name] != name for renaming in topology.symmetries for name in names):
        raise ConfigError(
            "a spin density matrix needs two chains that can be told apart. "
            "Give the lepton of each its charge in [visible]."
        )
    return names


def _ingredients(topology: Topology) -> Mapping[str, Observable]:
    first, parent1, second, parent2 = spin_analysers(topology)
    specs = {
        "mass": ObservableSpec(kind="mass", particles=(parent1, parent2)),
        "production": ObservableSpec(kind="production", particles=(parent1, parent2)),
    }
    for number, name, parent in ((1, first, parent1), (2, second, parent2)):
        for axis in ("k", "r", "n"):
            specs[f"{axis}{number}"] = ObservableSpec(kind="spin", particles=(name,), axis=axis)
        if topology.mother(name) != parent:
            specs[f"decay{number}"] = ObservableSpec(
                kind="helicity", particles=(name,), frame="mother"
            )
    return {name: build(topology, name, spec)[0] for name, spec in specs.items()}


def pair_moments(
    topology: Topology, p4: ak.Array, edges: Floats, forward: float, *, true: bool
) -> Entries:
    """The moments and cells of the pairs `p4`, shape (events, pairs).

    Both the spin state and the acceptance change with the production angle, so each mass bin has
    two cells. The second holds the pairs whose cosine is above `forward`.
    """
    x = {name: flat(values) for name, values in evaluate(_ingredients(topology), p4).items()}
    directions = [[x[axis + number] for axis in "krn"] for number in "12"]
    one = np.ones_like(x["mass"])
    spin = [a * b for a in (one, *directions[0]) for b in (one, *directions[1])]

    # Quark pairs have larger rapidities than gluon pairs and another spin state, and are accepted
    # less often. This weight grows as y^2, and levels off where the acceptance ends.
    parents = [p4[name] for name in spin_analysers(topology)[1::2]]
    pz, energy = (sum(flat(parent[part]) for parent in parents) for part in ("pz", "E"))
    with np.errstate(invalid="ignore", divide="ignore"):
        boost = np.tanh(np.arctanh(np.divide(pz, energy)) / 1.5) ** 2
        inverse_mass2 = (100 / x["mass"]) ** 2

    # An analyser's own decay angle sets its energy, and so its acceptance. With these moments
    # unfolded too, the simulation need not have the data's W polarisation.
    cosines = [x[name] for name in x if name.startswith("decay")]
    decays = [cosine**power for cosine in cosines for power in (1, 2)]
    moments = [*spin, *(boost * product for product in spin[::5]), *decays]
    moments += [a * b for a, b in itertools.combinations(cosines, 2)]
    if true:
        moments += [decay * product for decay in decays for product in spin[1:]]
        moments += [v * product for v in (inverse_mass2, x["production"] ** 2) for product in spin]
        for k, r, n in directions:
            moments += [k * r, k * n, r * n, r * r - n * n, 3 * k * k - 1]
    table = np.array(moments)
    cells = 2 * np.searchsorted(edges, x["mass"], side="right") + (abs(x["production"]) > forward)
    return Entries(table, owners(flat(ak.num(p4))), cells)
