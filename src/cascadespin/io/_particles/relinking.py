"""Mending the links of a record from which rows were dropped without renumbering the rest.

Delphes's Phase-II and FCC cards write such records. A stale link no longer names a row, but the
products of one decay still share it, and their momenta add up to their mother's.
"""

from __future__ import annotations

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Bools, Floats, Ints

# Relative to the energy. It leaves room for the rounding of float32.
_TOLERANCE = 2e-5


@jit
def _gap(p4: Floats, row: int, other: Floats) -> float:
    """The largest difference between the components of two momenta, over the energy."""
    gap = 0.0
    for axis in range(4):
        gap = max(gap, abs(p4[row, axis] - other[axis]))
    return float(gap / (abs(p4[row, 3]) + 1e-9))


@jit
def relink(
    starts: Ints, stops: Ints, p4: Floats, pdg_id: Ints, decays: Bools, is_first: Bools,
    stale: Ints, mother: Ints,
) -> None:  # fmt: skip
    """Rewrite `mother` for the rows from each of `starts` to its stop.

    Only particles that `decays` marks become mothers. One of them that is no decay product, and
    that `is_first` does not mark as newly made, is a recoil copy of the nearest earlier one.
    """
    for event in range(len(starts)):
        start, stop = starts[event], stops[event]
        mother[start:stop] = -1
        parents = start + np.flatnonzero(decays[start:stop])
        has_daughters = np.zeros(stop - start, np.bool_)
        rows = start + np.argsort(stale[start:stop], kind="mergesort")
        low, total = 0, np.zeros(4)
        for high in range(len(rows)):
            total += p4[rows[high]]
            if high + 1 < len(rows) and stale[rows[high + 1]] == stale[rows[high]]:
                continue
            # Of several copies with one momentum, the last is the one that decays.
            for parent in parents[::-1] if high > low else parents[:0]:
                if stale[parent] != stale[rows[high]] and _gap(p4, parent, total) < _TOLERANCE:
                    for row in rows[low : high + 1]:
                        mother[row] = parent
                    has_daughters[parent - start] = True
                    break
            low, total[:] = high + 1, 0.0
        for copy in parents:
            if mother[copy] < 0 and not is_first[copy]:
                least = np.inf
                for row in parents[parents < copy]:
                    gap = _gap(p4, row, p4[copy])
                    if (
                        pdg_id[row] == pdg_id[copy]
                        and gap < least
                        and not has_daughters[row - start]
                    ):
                        least, mother[copy] = gap, row
                if mother[copy] >= 0:
                    has_daughters[mother[copy] - start] = True
