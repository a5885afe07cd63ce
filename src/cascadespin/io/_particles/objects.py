"""Objects of many events as flat columns, on their way into the event layout."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import TAU_COLUMNS, Bools, Floats, Ints, make_objects, ranges
from cascadespin.kinematics import P4, delta_r

# A softer lepton inside a jet is a part of that jet, not the reason for it.
OVERLAP_PT_MIN = 10.0
OVERLAP_RADIUS = 0.4
# A jet is another object if that carries half its pT, within this Delta R of its axis.
_SAME_RADIUS = 0.2


@dataclass(frozen=True)
class Objects:
    """The `event` of each object, in rising order, and the `columns` that `make_objects` takes."""

    event: Ints
    columns: Mapping[str, NDArray[Any]]

    def __getitem__(self, rows: Bools | Ints) -> Objects:
        return Objects(self.event[rows], {k: values[rows] for k, values in self.columns.items()})

    @classmethod
    def merged(cls, parts: Sequence[Objects]) -> Objects:
        """The objects of all `parts`, which have the same columns but for a tau's own."""
        if len(parts) == 1:
            return parts[0]
        event = np.concatenate([part.event for part in parts])
        columns = {
            key: np.concatenate([part._column(key) for part in parts])
            for key in dict.fromkeys(key for part in parts for key in part.columns)
        }
        return cls(event, columns)[np.argsort(event, kind="stable")]

    def _column(self, key: str) -> NDArray[Any]:
        return (
            self.columns[key] if key in self.columns else np.full(len(self.event), TAU_COLUMNS[key])
        )

    def with_columns(self, **columns: NDArray[Any]) -> Objects:
        """The same objects with further columns, or with some replaced."""
        return Objects(self.event, {**self.columns, **columns})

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
        mine, theirs = self._partners(others)
        return mine, theirs, self._distance(mine, others, theirs)

    def other_than(self, others: Objects) -> Objects:
        """Those that are not one of `others`, clustered as a jet."""
        mine, theirs = self._partners(others)
        (px, py), (qx, qy) = ((o.columns["px"], o.columns["py"]) for o in (self, others))
        # This cheap test of size and azimuth leaves few pairs.
        along = px[mine] * qx[theirs] + py[mine] * qy[theirs]
        ours, other = (px * px + py * py)[mine], (qx * qx + qy * qy)[theirs]
        close = (along > 0) & (along**2 > np.cos(_SAME_RADIUS) ** 2 * ours * other)
        close = np.flatnonzero(close & (4 * other > ours))
        same = self._distance(mine[close], others, theirs[close]) < _SAME_RADIUS
        return self.without(mine[close[same]])

    def away_from(self, others: Objects, radius: float) -> Objects:
        """Those that are not within Delta R < `radius` of any hard one of `others`."""
        mine, _, distance = self.pairs(others[others.pt > OVERLAP_PT_MIN])
        return self.without(mine[distance < radius])

    def without(self, rows: Ints) -> Objects:
        """All but some `rows`."""
        return self[np.bincount(rows, minlength=len(self.event)) == 0] if len(rows) else self

    def _partners(self, others: Objects) -> tuple[Ints, Ints]:
        counts = np.bincount(others.event, minlength=self.event.max(initial=0) + 1)
        return ranges((np.cumsum(counts) - counts)[self.event], counts[self.event])

    @np.errstate(all="ignore")
    def _distance(self, mine: Ints, others: Objects, theirs: Ints) -> Floats:
        ours, other = (
            [o.columns[k][n] for k in ("px", "py", "pz")]
            for o, n in ((self, mine), (others, theirs))
        )
        return np.asarray(delta_r(P4(*ours), P4(*other)))
