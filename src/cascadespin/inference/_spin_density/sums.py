"""Sums over events that give the spin density matrix: as seen, in truth, and corrected."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import ConfigError, InputError
from cascadespin.events import Floats, flat
from cascadespin.inference._spin_density.basis import Layout, pair_moments
from cascadespin.inference._spin_density.correction import SpinResponse
from cascadespin.inference._spin_density.matrix import Level, SpinDensity, density
from cascadespin.inference._sums.budget import Budget, Sides
from cascadespin.inference._sums.gram import Gram
from cascadespin.inference._sums.weightings import Key, Weightings
from cascadespin.topology import Topology

MAX_MASS_BINS = 8

#: The cosine of the production angle that splits each mass bin. It about halves LHC top pairs.
FORWARD_COSINE = 0.65


def checked_edges(masses: Sequence[float]) -> Floats:
    """The pair masses between the bins, if they can be used."""
    rising = all(low < high for low, high in itertools.pairwise([0, *masses, np.inf]))
    if len(masses) >= MAX_MASS_BINS or not rising:
        raise ConfigError(
            "the mass_edges of the spin density matrix cannot be used. "
            f"Give at most {MAX_MASS_BINS - 1} positive masses in rising order."
        )
    return np.array(masses, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class SpinSums:
    """What the spin density matrix needs of some events. Chunks add with ``+``.

    Attributes
    ----------
    mass_edges : array, shape (bins - 1,)
        The pair masses between the bins, in GeV.
    gram : array
        Sums of the products of every two reconstructed or true moments of an event.
    forward_cosine : float
        The cosine of the production angle at which each mass bin is split for the correction.

    Examples
    --------
    >>> import cascadespin
    >>> from cascadespin.simulation import Generator
    >>> from cascadespin.truth import match_truth
    >>> topology = cascadespin.Config.load("ttbar").topology
    >>> events = Generator("ttbar").events(1000, seed=1)
    >>> result = cascadespin.reconstruct(events, "ttbar")
    >>> sums = SpinSums.fill(topology, result, match_truth(events, topology))
    >>> low, high = sums.truth_level()["D"].interval(0.999)
    >>> low < -0.215 < high
    True
    """

    mass_edges: Floats
    gram: Floats
    forward_cosine: float = FORWARD_COSINE

    @classmethod
    def fill(
        cls,
        topology: Topology,
        result: ak.Array,
        matched: ak.Array | None = None,
        *,
        mass_edges: Sequence[float] = (),
        forward_cosine: float = FORWARD_COSINE,
    ) -> SpinSums:
        """Sum up some events.

        Parameters
        ----------
        topology : Topology
            A pair of chains that can be told apart. The analyser of each is its only lepton, or
            else the daughter of its first decay.
        result : ak.Array, shape (events,)
            From `reconstruct`. A simulation must keep the rows of the events that fail a cut.
        matched : ak.Array, shape (events, 0 or 1), optional
            From `match_truth`, for the same events.
        mass_edges : sequence of float
            The pair masses between the bins, in GeV.
        forward_cosine : float
            The correction treats pairs above and below this cosine of the production angle apart.
        """
        return cls.fill_many(
            topology,
            result["solutions"],
            matched,
            {None: flat(result["weight"])},
            mass_edges=mass_edges,
            forward_cosine=forward_cosine,
        )[None]

    @classmethod
    def fill_many(
        cls,
        topology: Topology,
        solutions: ak.Array,
        matched: ak.Array | None,
        weightings: Mapping[Key, Any],
        errors: Collection[Key] | None = None,
        *,
        mass_edges: Sequence[float] = (),
        forward_cosine: float = FORWARD_COSINE,
    ) -> dict[Key, SpinSums]:
        """Sum up the same events under several sets of event weights.

        `solutions` is that field of the result of `reconstruct`. The other arguments are as for
        `fill` and `Distribution.fill_many`.
        """
        edges = checked_edges(mass_edges)
        if matched is not None and len(matched) != len(solutions):
            raise InputError("The truth and the solutions differ in length. Use the same events.")
        seen = pair_moments(topology, solutions["p4"], edges, forward_cosine, true=False)
        matched = solutions["p4"][:, :0] if matched is None else matched
        true = pair_moments(topology, matched, edges, forward_cosine, true=True)
        table, shares = Weightings(weightings, len(solutions)), flat(solutions["weight"])
        grams = Gram.fill_many(seen, shares, true, 2 * (len(edges) + 1), table, errors)
        return {key: cls(edges, gram.sums, forward_cosine) for key, gram in grams.items()}

    @property
    def _gram(self) -> Gram:
        return Gram(self.gram, Layout.of(2 * len(self.mass_edges) + 2, self.gram.shape[-1]).width)

    def _alike(self, other: SpinSums) -> Gram:
        """The other's sums, if they were filled as these were."""
        mine, theirs = ((*s.mass_edges, s.forward_cosine, s.gram.shape[-1]) for s in (self, other))
        if mine != theirs:
            raise InputError("These sums differ in mass edges or topology. Fill both alike.")
        return other._gram

    def __add__(self, other: SpinSums) -> SpinSums:
        return replace(self, gram=(self._gram + self._alike(other)).sums)

    def scaled(self, factor: float) -> SpinSums:
        """The sums with every weight multiplied by an exact factor."""
        return replace(self, gram=self._gram.scaled(factor).sums)

    def without_errors(self) -> SpinSums:
        """The sums of the moments alone, which is all that a systematic variation needs."""
        return replace(self, gram=self._gram.firsts.copy())

    def without_truth(self) -> SpinSums:
        """The sums as a variation that changes what is seen, and leaves the truth as it was."""
        return replace(self, gram=self._gram.without_truth().sums)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        binning = {"mass_edges": self.mass_edges, "forward_cosine": np.array(self.forward_cosine)}
        return binning | self._gram.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> SpinSums:
        """The inverse of `to_arrays`."""
        gram = arrays["gram"] if "gram" in arrays else Gram.from_arrays(arrays).sums
        return cls(arrays["mass_edges"], gram, float(arrays.get("forward_cosine", FORWARD_COSINE)))

    def _density(self, level: Level, groups: Floats, seen: Budget, found: Budget) -> SpinDensity:
        """The result from the sums `found` in these groups of cells, behind which are `seen`."""
        bins = len(self.mass_edges) + 1
        finest = np.repeat(np.vstack([np.ones(bins), np.eye(bins)]), 2, axis=1)
        members = (finest @ groups.T == groups.sum(axis=1)).astype(np.float64)
        events = seen.events(np.kron(members, np.eye(self._gram.width)[0]))
        return density(level, self.mass_edges, members, found, events)

    def truth_level(self) -> SpinDensity:
        """The moments of all matched decay records, before any cut."""
        true = self._gram.true
        return self._density("truth", np.eye(self._gram.cells), true, true)

    def detector_level(
        self,
        *,
        background: SpinSums | None = None,
        background_variations: Sides[SpinSums] | None = None,
    ) -> SpinDensity:
        """The moments of the solutions as they are, which cuts and resolution distort.

        A `background` is subtracted first. The arguments are as for `corrected`.
        """
        groups = np.eye(self._gram.cells)
        seen = self._signal(groups, background, background_variations)
        return self._density("detector", groups, seen, seen)

    def corrected(
        self,
        simulation: SpinSums,
        *,
        variations: Sides[SpinSums] | None = None,
        background: SpinSums | None = None,
        background_variations: Sides[SpinSums] | None = None,
    ) -> SpinDensity:
        """The true coefficients, corrected for acceptance, resolution and migration in mass.

        The reconstructed moments ``g`` are linear in the true ones ``F``: ``sum(g) = K sum(F)``.
        A regression on the simulation gives the response ``K``, which is inverted without
        regularisation. This amounts to reweighting the simulation until it looks like the data
        (Deville and Särndal, JASA 87 (1992) 376), so its own spin state drops out.

        Parameters
        ----------
        simulation : SpinSums
            Of other events, with truth, without generator cuts, and treated like these. Those of
            its events that match no truth count as a background in proportion to the signal.
        variations : mapping, optional
            The simulation under each systematic variation, as ``{NAME: {"up": sums, "down":
            sums}}``. One side is enough. Their normalisation does not matter.
        background : SpinSums, optional
            Normalised to these events, from which it is subtracted.
        background_variations : mapping, optional
            The background under each variation. A name in both mappings moves both together.

        Returns
        -------
        SpinDensity
            Its errors are total ones, and `SpinDensity.breakdown` gives them by source.

        Raises
        ------
        InputError
            If the simulation is too small. If it only is for the mass bins, they are NaN and
            there is a `CascadeSpinWarning`.
        """
        response = SpinResponse.finest(self._alike(simulation))
        groups = response.groups
        seen = self._signal(groups, background, background_variations)
        true = response.corrected(seen, self._merged(groups, variations))
        return self._density("corrected", groups, seen, true)

    def _merged(self, groups: Floats, variations: Sides[SpinSums] | None) -> Sides[Gram]:
        return {
            name: {side: self._alike(sums).merged(groups) for side, sums in sides.items()}
            for name, sides in (variations or {}).items()
        }

    def _signal(
        self, groups: Floats, background: SpinSums | None, variations: Sides[SpinSums] | None
    ) -> Budget:
        rest = self._alike(background).merged(groups) if background else None
        return self._gram.merged(groups).signal(rest, self._merged(groups, variations))
