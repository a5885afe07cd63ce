"""From simulated events to all that a learnt detector's file holds."""

from __future__ import annotations

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from cascadespin._tables import merged
from cascadespin.analysis._calibration import densities
from cascadespin.analysis._calibration.matching import FEWEST, Matched
from cascadespin.analysis._calibration.missing import Shares, share_out
from cascadespin.detector import Detector
from cascadespin.detector._file import Contents
from cascadespin.detector._learnt import EVENTS, Learnt
from cascadespin.detector._library import Library, axes, relative
from cascadespin.detector._particles import activity, members, turned
from cascadespin.detector._record import KINDS, LIGHT, TAU, sums
from cascadespin.events import Floats, Ints, flat

_EDGE = 5  # a range ends where only this many cases lie beyond it
# The fewest donors in a leaf. Smaller leaves follow sharp edges better, and repeat donors more.
_PARTICLE_LEAF, _EVENT_LEAF = 30, 60
_APART = 5  # the weight with which a quark's leaf also follows its neighbours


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
    grown = _libraries(matched, shares, np.array([thresholds[kind] for kind in KINDS]))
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
    ranges = dict(default.response.ranges)
    for key, values in spans.items():
        if len(values) > 4 * _EDGE:
            ranges[key] = tuple(np.sort(values)[[_EDGE, -1 - _EDGE]].tolist())
    told = flat(matched.events["taus"]["decay_mode"]) >= 0
    response = Learnt(
        name,
        grown,
        {**default.response.transfers, **densities.transfers(matched, shares)},
        thresholds,
        densities.jet_coefficients(matched, ranges, default.response.jets, rng),
        ranges,
        tuple(kind for kind in KINDS if kind not in grown),
        taus_are_jets="taus" not in grown or 2 * int(told.sum()) <= len(told),
    )
    tables = merged(default.tables, densities.subdetectors(matched))
    tables |= densities.soft_terms(matched, Detector(**tables))
    return Contents(response, tables)


def _libraries(matched: Matched, shares: Shares, thresholds: Floats) -> dict[str, Library]:
    """The library of events, and one for each kind of particle of which there are enough.

    `thresholds` (kinds, 2) are the least pT and the greatest abs(eta) of each kind of object.
    """
    true, owned = matched.true, matched.owner >= 0
    owner = matched.owner[owned]
    objects = relative(matched.seen.select(owned), true.select(owner))
    features = true.features(matched.radiation, matched.record.shower_scales(matched.rows))
    leaders = true.leaders()
    features[-1] = (leaders >= 0) * np.where(matched.main[leaders] >= 0, 1, -1)
    values = np.vstack(
        [turned(shares.particles, -true.phi) / true.pt, matched.record.virtualities(matched.rows)]
    )
    found = sums(owner, objects[0] == np.arange(len(KINDS))[:, None], len(true.pt)).clip(0, 1)
    response = (np.hypot(*matched.measured) / true.pt).clip(0, 2)
    least, widest = thresholds[true.kind.clip(max=len(KINDS) - 1)].T
    inside = (true.pt > least) & (abs(true.eta) < widest)
    is_quark = true.kind >= LIGHT
    outcomes = np.vstack([found, 2 * response])
    # The tree separates outcomes. With their places among its targets, it keeps leaves narrow too.
    places = np.array(
        [
            5 * inside,
            0.4 * features[0],
            0.4 * np.log(features[-2] + 20),
            0.2 * features[1].clip(0, 5),
            2 * features[-2].clip(0, 1.3) * (true.kind == TAU),
            # A jet that has swallowed a neighbour must not be lent to a quark that has none.
            is_quark * _APART * features[2:5].min(axis=0).clip(0.3, 1),
            is_quark * _APART * (features[6] + features[7]).clip(0, 0.3),
        ]
    )
    # Within a leaf, near random numbers then give near outcomes.
    order = np.argsort(response, kind="stable")
    grown = {EVENTS: _events(matched, shares)}
    for number, name in enumerate(KINDS):
        if len(donors := order[true.kind[order] == number]) >= FEWEST:
            targets = np.vstack(
                [_expected(features[:, donors], outcomes[:, donors]), places[:, donors]]
            )
            grown[name] = _grown(donors, features, targets, values, owner, objects, _PARTICLE_LEAF)
    return grown


def _expected(features: Floats, outcomes: Floats) -> Floats:
    """The mean outcomes at these features, from a random forest.

    A single tree that was grown on the outcomes themselves would spend its splits on their noise.
    """
    forest = RandomForestRegressor(
        30, min_samples_leaf=10, max_features=0.5, max_samples=0.5, random_state=0
    )
    return np.asarray(forest.fit(features.T, outcomes.T).predict(features.T).T)


def _events(matched: Matched, shares: Shares) -> Library:
    record, radiation = matched.record, matched.radiation
    px, py, pz, _ = record.system
    recoil, phi, features = np.hypot(px, py), np.arctan2(py, px), record.features()
    objects = relative(radiation, axes(pz, phi, np.ones(record.size)).select(radiation.event))
    values = np.vstack([recoil, features[1], turned(shares.events, -phi)])
    jets = np.bincount(radiation.event, minlength=record.size)
    targets = np.vstack([np.log(recoil + 10), np.sqrt(jets), features * [[4], [2], [1], [1], [2]]])
    donors = np.argsort(recoil, kind="stable")
    targets = targets[:, donors]
    return _grown(donors, features, targets, values, radiation.event, objects, _EVENT_LEAF)


def _grown(
    donors: Ints, features: Floats, targets: Floats, values: Floats, owner: Ints, objects: Floats,
    leaf: int,
) -> Library:  # fmt: skip
    """A library of some `donors`: columns of `features` and `values`, with their `targets`."""
    learner = DecisionTreeRegressor(min_samples_leaf=leaf, random_state=0)
    tree = learner.fit(features[:, donors].T, targets.T).tree_
    leaves = learner.apply(features[:, donors].T)
    donors = donors[np.argsort(leaves, kind="stable")]
    sizes = np.bincount(leaves, minlength=tree.node_count)
    is_leaf = tree.children_left < 0
    links = np.where(
        is_leaf, [np.cumsum(sizes) - sizes, sizes], [tree.children_left, tree.children_right]
    )
    counts, order = np.bincount(owner, minlength=values.shape[1]), np.argsort(owner, kind="stable")
    objects = objects[:, order[members(owner, donors)[1]]]
    feature, threshold = np.where(is_leaf, -1, tree.feature), np.where(is_leaf, 0, tree.threshold)
    return Library(
        feature, threshold, links, _rounded(values[:, donors]), counts[donors], _rounded(objects)
    )


def _rounded(values: Floats) -> Floats:
    """To steps of 1/2048 and within half precision's range, so that the file is small."""
    return np.asarray((np.rint(values * 2048) / 2048).clip(-6e4, 6e4))
