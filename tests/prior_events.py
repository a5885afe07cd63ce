"""Events drawn from the documented prior of an under-constrained tree, top down.

The sampler works bottom up from the visible particles, and shares no code with this.
"""

import awkward as ak
import numpy as np
from toys import as_events, mass, two_body


def least(topology, name, known):
    below = topology.daughters.get(name, ())
    return known.get(name, sum(least(topology, d, known) for d in below))


def known_masses(topology, n, rng):
    known = {name: np.zeros(n) for name in topology.visible}
    for name, visible in topology.visible.items():
        if visible.source == "taus":
            known[name] = rng.uniform(0.14, 1.5, n)
    for entry in topology.masses.values():
        value = abs(rng.normal(entry.value, entry.error, n))
        for name in entry.particles:
            offset = np.tan(rng.uniform(-1, 1, n) * np.arctan(30))  # 15 widths to each side
            known[name] = np.sqrt(value * (value + offset * entry.width))
    return known


def until_accepted(propose, n):
    """For each event, the first of `propose()`'s (values, accepted) that is accepted, or NaN."""
    found, waiting = None, np.ones(n, bool)
    for _ in range(300):
        values, accepted = propose()
        waiting &= ~np.isnan(values).any(axis=0)  # a closed decay
        found = np.full_like(values, np.nan) if found is None else found
        found[:, waiting & accepted] = values[:, waiting & accepted]
        waiting &= ~accepted
        if waiting.mean() < 0.002:
            break
    return found


def split(parent, masses, rng):
    """Uniform phase space of two or three bodies, the latter from a uniform Dalitz plot."""
    if len(masses) == 2:
        return two_body(parent, *masses, rng)
    whole, (a, b, c) = mass(parent), masses

    def propose():
        pair = np.sqrt(rng.uniform(size=len(a)) * ((whole - a) ** 2 - (b + c) ** 2) + (b + c) ** 2)
        speeds = [
            np.sqrt((1 - ((x + y) / m) ** 2) * (1 - ((x - y) / m) ** 2))
            for m, x, y in ((whole, a, pair), (pair, b, c))
        ]
        return pair[None], rng.uniform(size=len(a)) < speeds[0] * speeds[1]

    first, rest = two_body(parent, a, until_accepted(propose, len(a))[0], rng)
    return first, *two_body(rest, b, c, rng)


@np.errstate(invalid="ignore")
def from_prior(topology, n, seed=0, power=4, rapidity_width=1.5, pt_scale=100, lightest=0):
    """Exact events and their momenta (4, events). The system's mass is at least `lightest`."""
    rng = np.random.default_rng(seed)
    known, momenta = known_masses(topology, n, rng), {}

    def decay(parent, names):
        lows = np.array([least(topology, name, known) + np.zeros(n) for name in names])
        free = np.array([name not in known for name in names])[:, None]
        room = mass(parent) - lows.sum(axis=0)
        highs = lows + free * np.where(room > 0, room, np.nan)

        def propose():
            masses = np.sqrt(lows**2 + rng.uniform(size=lows.shape) * (highs**2 - lows**2))
            return masses, masses.sum(axis=0) <= mass(parent)

        masses = until_accepted(propose, n) if free.any() else lows
        for name, p in zip(names, split(parent, masses, rng), strict=True):
            momenta[name] = p
            if name in topology.daughters:
                decay(p, topology.daughters[name])

    roots = topology.roots
    if beams := topology.total_momentum:
        whole = rng.normal(beams.value.parts, beams.error.parts, (n, 4)).T
    else:
        m = sum(least(topology, root, known) for root in roots) + np.zeros(n)
        if len(roots) > 1 or roots[0] not in known:
            m = max(m.min(), lightest) * rng.uniform(size=n) ** (-1 / (power - 1))
        pt = pt_scale * np.sqrt(rng.uniform(size=n) ** (-2 / 3) - 1)
        phi, y, mt = rng.uniform(0, 2 * np.pi, n), rng.normal(0, rapidity_width, n), np.hypot(m, pt)
        whole = np.array([pt * np.cos(phi), pt * np.sin(phi), mt * np.sinh(y), mt * np.cosh(y)])
    if len(roots) == 1:
        momenta[roots[0]] = whole
    decay(whole, roots if len(roots) > 1 else topology.daughters[roots[0]])
    allowed = np.isfinite(sum(momenta.values())).all(axis=0)
    momenta = {name: p[:, allowed] for name, p in momenta.items()}
    events = as_events(topology, momenta)
    taus = ak.with_field(events.taus, ak.full_like(events.taus.charge, -1), "charge")
    return ak.with_field(events, taus, "taus"), momenta


def ranks(values, weights, truth):
    """The posterior probability below the truth in each solved event: uniform if all is well."""
    below = ak.sum(weights * (values < truth), axis=1)
    return np.asarray(below)[np.asarray(ak.num(weights)) > 0]
