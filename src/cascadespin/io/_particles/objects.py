"""Objects of many events as flat columns, on their way into the event layout."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Bools, Floats, Ints, make_objects

# A softer lepton inside a jet is a part of that jet, not the reason for it.
OVERLAP_PT_MIN = 10.0
OVERLAP_RADIUS = 0.4


@dataclass(frozen=True)
class Objects:
    """The `event` of each object, in rising order, and the `columns` that `make_objects` takes."""

    event: Ints
    columns: Mapping[str, NDArray[Any]]

    def __getitem__(self, rows: Bools | Ints) -> Objects:
        return Objects(self.event[rows], {k: values[rows] for k, values in self.columns.items()})

    @classmethod
    def merged(cls, parts: Sequence[Objects]) -> Objects:
        """The objects of all `parts`, which have the same columns."""
        if len(parts) == 1:
            return parts[0]
        event = np.concatenate([part.event for part in parts])
        columns = {k: np.concatenate([part.columns[k] for part in parts]) for k in parts[0].columns}
        return cls(event, columns)[np.argsort(event, kind="stable")]

    def collection(self, size: int) -> ak.Array:
        """As a collection of `size` events."""
        return make_objects(np.bincount(self.event, minlength=size), self.columns)

    def total(self, name: str, size: int) -> Floats:
        """The sum of a column in each of `size` events."""
        return np.bincount(self.event, self.columns[name], size).astype(np.float64)

    @property
    def pt(self) -> Floats:
        """The transverse momenta."""
        return np.asarray(np.hypot(self.columns["px"], self.columns["py"]))

    def pairs(self, others: Objects) -> tuple[Ints, Ints, Floats]:
        """For all pairs of one of these and one of `others` in an event: both rows, and Delta R."""
        low = np.searchsorted(others.event, self.event, "left")
        partners = np.searchsorted(others.event, self.event, "right") - low
        mine = np.repeat(np.arange(len(low)), partners)
        theirs = np.arange(len(mine)) - (np.cumsum(partners) - partners - low)[mine]
        with np.errstate(all="ignore"):
            (eta, phi), (other_eta, other_phi) = self._direction(), others._direction()
            turn = (phi[mine] - other_phi[theirs] + np.pi) % (2 * np.pi) - np.pi
            return mine, theirs, np.hypot(eta[mine] - other_eta[theirs], turn)

    def away_from(self, others: Objects, radius: float) -> Objects:
        """Those that are not within Delta R < `radius` of any hard one of `others`."""
        mine, _, distance = self.pairs(others[others.pt > OVERLAP_PT_MIN])
        return self[np.bincount(mine[distance < radius], minlength=len(self.event)) == 0]

    def _direction(self) -> tuple[Floats, Floats]:
        eta = np.arcsinh(self.columns["pz"] / self.pt)
        return eta, np.arctan2(self.columns["py"], self.columns["px"])
