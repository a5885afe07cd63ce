"""The prior odds of an assignment, from its objects' momenta and tags."""

from __future__ import annotations

import awkward as ak
import numpy as np

from cascadespin.combinatorics import Assigner
from cascadespin.detector import Detector
from cascadespin.events import Floats, flat, stacked
from cascadespin.reconstruction._settings import Settings


def object_odds(
    events: ak.Array, assigner: Assigner, detector: Detector, options: Settings
) -> Floats:
    """The odds that an object is a given decay product, shape (visible particles, objects).

    An assignment's prior is the product over its objects. A decay product has the phase space
    pT^2 d(ln pT), so the odds are ``pT^2 P(tag | quark) / density``, with the density of radiated
    jets of that momentum and tag. A Gaussian detector does not know that density. It is then taken
    to fall as 1 / pT, and a tag counts as ``tag_odds`` for the ``b_quarks``, or for all jets if
    none are named.
    """
    visible, columns = assigner.topology.visible, []
    b_quarks = [n for n, v in visible.items() if v.source == "bjets" or n in options.b_quarks]
    for collection in assigner.collections:
        objects = events[collection]
        pt = np.hypot(*stacked(objects)[:2]) / 100
        tagged = pt**3 * np.where(flat(objects["btag"]), options.tag_odds, 1.0)
        odds = [pt**3 if options.b_quarks and name not in b_quarks else tagged for name in visible]
        if collection == "jets" and (radiation := detector.response.radiation(events)):
            density, if_b, if_light = radiation
            other = if_light if b_quarks else (if_b + if_light) / 2
            odds = [pt**2 * (if_b if name in b_quarks else other) / density for name in visible]
        columns.append(odds)
    return np.hstack(columns)
