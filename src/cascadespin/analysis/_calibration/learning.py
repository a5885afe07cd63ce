"""From simulated events to all that a learnt detector's file holds."""

from __future__ import annotations

import numpy as np

from cascadespin._tables import merged
from cascadespin.analysis._calibration import densities
from cascadespin.analysis._calibration.libraries import libraries
from cascadespin.analysis._calibration.matching import Matched
from cascadespin.analysis._calibration.missing import share_out
from cascadespin.detector import Detector
from cascadespin.detector._file import Contents
from cascadespin.detector._learnt import Learnt
from cascadespin.detector._particles import activity
from cascadespin.detector._record import KINDS, LIGHT
from cascadespin.events import COLLECTIONS, Floats

_EDGE = 5  # a range ends where only this many cases lie beyond it


def learn(matched: Matched, name: str, default: Contents, seed: int) -> Contents:
    """A detector for these events. What they hold too little of is taken from the `default`."""
    rng = np.random.default_rng(seed)
    true, seen, shares = matched.true, matched.seen, share_out(matched, rng)
    thresholds = {**default.response.thresholds}
    for number, kind in enumerate(KINDS):
        # Jets share one threshold, which the few tagged ones of a sample would tell less well.
        own = seen.select(np.minimum(seen.kind, LIGHT) == min(number, LIGHT))
        if len(own.pt) > 10 * _EDGE:
            thresholds[kind] = (float(own.pt.min()), float(abs(own.eta).max()))
    grown = libraries(matched, shares, np.array([thresholds[kind] for kind in KINDS]))
    mass, scale = np.exp(matched.record.features()[:2])
    spans = {
        "hard scale": scale,
        "mass": mass,
        "activity": activity(matched.events).clip(10),
        "jets": seen.pt[seen.kind >= LIGHT],
        **{
            kind: true.pt[true.kind == number] for number, kind in enumerate(KINDS) if kind in grown
        },
    }
    ranges = {**default.response.ranges}
    ranges |= {key: _span(values) for key, values in spans.items() if len(values) > 4 * _EDGE}
    response = Learnt(
        name,
        grown,
        {**default.response.transfers, **densities.transfers(matched, shares)},
        thresholds,
        densities.jet_coefficients(matched, ranges, default.response.jets, rng),
        ranges,
    )
    tables = merged(default.tables, densities.subdetectors(matched))
    gaussian = Detector(**tables)
    tables |= densities.soft_terms(matched, {key: gaussian[key] for key in COLLECTIONS})
    return Contents(response, tables)


def _span(values: Floats) -> tuple[float, float]:
    low, high = np.sort(values)[[_EDGE, -1 - _EDGE]]
    return float(low), float(high)
