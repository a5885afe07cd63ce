"""Sums over events that give the spin density matrix: as seen, in truth, and corrected."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cascadespin.errors import ConfigError, InputError
from cascadespin.events import Floats, flat, owners
from cascadespin.inference._spin_density.gram import Gram
from cascadespin.inference._spin_density.matrix import Coefficients, SpinDensity, events_in_groups
from cascadespin.inference._spin_density.moments import Layout, pair_moments, spin_analysers
from cascadespin.inference._spin_density.response import Response
from cascadespin.inference._sums.budget import BACKGROUND, SIMULATION, STATISTICAL
from cascadespin.inference._sums.weightings import Key, Weightings
from cascadespin.topology import Topology

__all__ = ["FORWARD_COSINE", "SpinSums", "Variations", "checked_edges", "spin_analysers"]

MAX_MASS_BINS = 8

#: The cosine of the production angle that splits each mass bin. It about halves LHC top pairs.
FORWARD_COSINE = 0.65

#: By name and then by ``"up"`` or ``"down"``, the sums that a systematic variation gives.
Variations = Mapping[str, Mapping[str, "SpinSums"]]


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
        events, cells = len(solutions), 2 * (len(edges) + 1)

        binning = (edges, forward_cosine)
        moments, cell, rows = pair_moments(topology, solutions["p4"], *binning, true=False)
        place = owners(flat(ak.num(solutions)))[rows] * cells + cell
        shares = (flat(solutions["weight"])[rows], (place, np.arange(len(rows))))
        seen = sparse.csc_array(shares, shape=(events * cells, len(rows))) @ moments.T
        at = cells * len(moments)
        z = np.zeros((events, at + Layout.with_width(len(moments)).size))
        z[:, :at], z[:, at], slot = seen.reshape(events, at), 1, np.full(events, cells)
        if matched is not None:
            moments, cell, rows = pair_moments(topology, matched, *binning, true=True)
            event = owners(flat(ak.num(matched)))[rows]
            z[event, at:], slot[event] = moments.T, cell

        table = Weightings(weightings, events)
        parts = [(z[slot == number], slot == number) for number in range(cells + 1)]
        firsts = np.stack([table.table[:, among] @ part for part, among in parts], axis=1)
        sums = dict(zip(table, firsts, strict=True))
        for key in table if errors is None else errors:
            sums[key] = np.zeros((2, cells + 1, z.shape[1], z.shape[1]))
            for (part, among), linear, squared in zip(parts, *sums[key], strict=True):
                scaled = part * table[key][among, None]
                linear[:, at:], squared[:] = scaled.T @ part[:, at:], scaled.T @ scaled
        return {key: cls(edges, gram, forward_cosine) for key, gram in sums.items()}

    def _alike(self, other: SpinSums) -> Gram:
        """The other's sums, if they were filled as these were."""
        mine, theirs = ((*s.mass_edges, s.forward_cosine, s.gram.shape[-1]) for s in (self, other))
        if mine != theirs:
            raise InputError("These sums differ in mass edges or topology. Fill both alike.")
        return Gram(other.gram)

    def __add__(self, other: SpinSums) -> SpinSums:
        mine, theirs = Gram(self.gram), self._alike(other)
        whole = mine.has_errors and theirs.has_errors
        return replace(self, gram=mine.sums + theirs.sums if whole else mine.firsts + theirs.firsts)

    def scaled(self, factor: float) -> SpinSums:
        """The sums with every weight multiplied by an exact factor."""
        powers = np.reshape([1, 2], (2, 1, 1, 1)) if Gram(self.gram).has_errors else 1
        return replace(self, gram=self.gram * factor**powers)

    def without_errors(self) -> SpinSums:
        """The sums of the moments alone, which is all that a systematic variation needs."""
        return replace(self, gram=Gram(self.gram).firsts.copy())

    def without_truth(self) -> SpinSums:
        """The sums as a variation that changes what is seen, and leaves the truth as it was."""
        gram = Gram(self.gram)
        firsts = np.zeros_like(gram.firsts)
        firsts[-1, : gram.split + 1] = *gram.seen.ravel(), gram.total
        return replace(self, gram=firsts)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> SpinSums:
        """The inverse of `to_arrays`."""
        forward_cosine = float(arrays.get("forward_cosine", FORWARD_COSINE))
        return cls(arrays["mass_edges"], arrays["gram"], forward_cosine)

    @property
    def _members(self) -> Floats:
        """The cells of the inclusive result, and those of each mass bin."""
        bins = len(self.mass_edges) + 1
        return np.repeat(np.vstack([np.ones(bins), np.eye(bins)]), 2, axis=1)

    def truth_level(self) -> SpinDensity:
        """The moments of all matched decay records, before any cut."""
        gram = Gram(self.gram)
        events = events_in_groups(self._members, gram.true, gram.true_covariance)
        found = Coefficients(self._members, gram.true, events)
        return found.density("truth", self.mass_edges, {STATISTICAL: gram.true_covariance}, {})

    def detector_level(
        self, *, background: SpinSums | None = None, background_variations: Variations | None = None
    ) -> SpinDensity:
        """The moments of the solutions as they are, which cuts and resolution distort.

        A `background` is subtracted first. The arguments are as for `corrected`.
        """
        seen, covariances, changes = self._signal(
            np.eye(Gram(self.gram).cells), background, background_variations
        )
        events = events_in_groups(self._members, seen, np.sum([*covariances.values()], 0))
        found = Coefficients(self._members, seen, events)
        return found.density("detector", self.mass_edges, covariances, changes)

    def corrected(
        self,
        simulation: SpinSums,
        *,
        variations: Variations | None = None,
        background: SpinSums | None = None,
        background_variations: Variations | None = None,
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
        response = Response.finest(self._alike(simulation))
        groups = response.groups
        seen, covariances, changes = self._signal(groups, background, background_variations)
        members = (self._members @ groups.T == groups.sum(axis=1)).astype(np.float64)
        events = events_in_groups(members, seen, np.sum([*covariances.values()], 0))
        true, inverse = response.unfold(seen)
        covariances[SIMULATION] = response.noise(true)
        for name, sides in (variations or {}).items():
            for side, varied in sides.items():
                moved = changes.setdefault(name, {})
                moved[side] = moved.get(side, 0) - response.excess(self._alike(varied), true)
        found = Coefficients(members, true, events, inverse)
        return found.density("corrected", self.mass_edges, covariances, changes)

    def _signal(
        self, groups: Floats, background: SpinSums | None, variations: Variations | None
    ) -> tuple[Floats, dict[str, Floats], dict[str, dict[str, Floats]]]:
        """The reconstructed sums less the background, their covariances, and their variations."""
        data = Gram(self.gram).merged(groups)
        if background is None:
            return data.seen, {STATISTICAL: data.seen_covariance}, {}
        nominal = self._alike(background).merged(groups)
        changes = {
            name: {k: nominal.seen - self._alike(v).merged(groups).seen for k, v in sides.items()}
            for name, sides in (variations or {}).items()
        }
        covariances = {STATISTICAL: data.seen_covariance, BACKGROUND: nominal.seen_covariance}
        return data.seen - nominal.seen, covariances, changes
