"""Exact phase-space events of any topology, made without the package's generator."""

import awkward as ak
import numpy as np

from cascadespin import events
from cascadespin.events import COMPONENTS, Level, make_events, make_objects
from cascadespin.topology import Topology


def chain(masses, tag="", source="photons"):
    """Decays, visible particles and masses of a chain P0 -> P1 v0, ... whose last is invisible."""
    names = [f"P{i}{tag}" for i in range(len(masses))]
    decays = [f"{names[i]} -> {names[i + 1]} v{i}{tag}" for i in range(len(masses) - 1)]
    visible = {f"v{i}{tag}": {"from": source} for i in range(len(masses) - 1)}
    return decays, names[-1], visible, dict(zip(names, masses, strict=True))


def single_chain(z=181, y=143, x=97, n=0):
    return Topology(
        ["Z -> Y near", "Y -> X far", "X -> N photon"],
        ["N"],
        {"near": {"from": "leptons"}, "far": {"from": "leptons"}, "photon": {"from": "photons"}},
        {"Z": z, "Y": y, "X": x, "N": n},
        opposite_sign_same_flavour=[["near", "far"]],
    )


def double_chain(values=(515, 180, 144, 97), errors=(6, 4, 4, 4)):
    steps = ["Z{0} -> Y{0} b{0}", "Y{0} -> X{0} near{0}", "X{0} -> N{0} far{0}"]
    sources = {"b": "jets", "near": "leptons", "far": "leptons"}
    return Topology(
        [step.format(i) for i in (1, 2) for step in steps],
        ["N1", "N2"],
        {f"{name}{i}": {"from": source} for i in (1, 2) for name, source in sources.items()},
        {
            name: {"value": value, "error": error, "particles": [f"{name}1", f"{name}2"]}
            for name, value, error in zip("ZYXN", values, errors, strict=True)
        },
        missing_pt=True,
        opposite_sign_same_flavour=[["near1", "far1"], ["near2", "far2"]],
    )


def top_pair(top_width=0, w_width=0):
    return Topology(
        ["top -> Wp b", "Wp -> nu lp", "antitop -> Wm bbar", "Wm -> nubar lm"],
        ["nu", "nubar"],
        {
            "b": {"from": "jets"},
            "bbar": {"from": "jets"},
            "lp": {"from": "leptons", "charge": 1},
            "lm": {"from": "leptons", "charge": -1},
        },
        {
            "top": {"value": 172.5, "width": top_width, "particles": ["top", "antitop"]},
            "W": {"value": 80.4, "width": w_width, "particles": ["Wp", "Wm"]},
            "nu": {"value": 0, "particles": ["nu", "nubar"]},
        },
        missing_pt=True,
    )


def vectors(p):
    return events.momenta(*p)


def mass(p):
    return np.sqrt(np.maximum(p[3] ** 2 - (p[:3] ** 2).sum(axis=0), 0))


def two_body(parent, m1, m2, rng):
    m = mass(parent)
    size = np.sqrt((m**2 - (m1 + m2) ** 2) * (m**2 - (m1 - m2) ** 2)) / (2 * m)
    direction = rng.normal(size=parent[:3].shape)
    k = size * direction / np.linalg.norm(direction, axis=0)
    e = np.hypot(size, m1)
    energy = (parent[3] * e + (parent[:3] * k).sum(axis=0)) / m
    first = np.vstack([k + parent[:3] * (e + energy) / (parent[3] + m), energy])
    return first, parent - first


def decay(topology, n, seed=0, masses=None, whole=None):
    """The momenta (4, n) of every particle, which sum to `whole` if that is given.

    `masses` adds to, or overrides, the topology's.
    """
    rng = np.random.default_rng(seed)
    known = {p: topology.mass(p).value for p in topology.particles if topology.mass(p)}
    known |= masses or {}
    momenta = {}

    def split(parent, names):
        first, *rest = names
        if rest:
            low = sum(known.get(name, 0) for name in rest)
            room = mass(parent) - known.get(first, 0) - low
            remainder = low + (room * rng.uniform(0.2, 0.8, n) if len(rest) > 1 else 0)
            parent, others = two_body(parent, known.get(first, 0), remainder, rng)
            split(others, rest)
        momenta[first] = parent
        if first in topology.daughters:
            split(parent, topology.daughters[first])

    m = sum(known[root] for root in topology.roots) * np.ones(n)
    if len(topology.roots) > 1:
        m *= 1.01 + rng.exponential(0.35, n)
    px, py = rng.normal(0, 0.1 * m, (2, n))
    mt, rapidity = np.sqrt(m**2 + px**2 + py**2), rng.normal(0, 0.6, n)
    produced = np.array([px, py, mt * np.sinh(rapidity), mt * np.cosh(rapidity)])
    split(produced if whole is None else whole, topology.roots)
    return momenta


def as_events(topology, momenta):
    """What a perfect detector sees. Lepton pairs alternate between electrons and muons."""
    n = next(iter(momenta.values())).shape[1]
    labels = {
        name: (v.charge or 1, 13 if v.source == "muons" else 11)
        for name, v in topology.visible.items()
    }
    for i, (a, b) in enumerate(topology.opposite_sign_same_flavour + topology.opposite_sign):
        labels[a], labels[b] = (1, 11 + 2 * (i % 2)), (-1, 11 + 2 * (i % 2))
    collections = {}
    for kind in {visible.collection for visible in topology.visible.values()}:
        names = [name for name, v in topology.visible.items() if v.collection == kind]
        p4 = np.stack([momenta[name] for name in names], axis=-1).reshape(4, -1)
        columns = dict(zip(COMPONENTS, p4, strict=True))
        columns["btag"] = np.tile([topology.visible[name].source == "bjets" for name in names], n)
        if kind == "leptons":
            columns["charge"], columns["flavour"] = np.tile(
                np.array([labels[k] for k in names]).T, n
            )
        collections[kind] = make_objects(np.full(n, len(names)), columns)
    met = sum((momenta[name] for name in topology.invisible), 0 * next(iter(momenta.values())))
    return make_events(collections, {"px": met[0], "py": met[1]}, level=Level.PARTON)


def exact_events(topology, n, seed=0, masses=None):
    momenta = decay(topology, n, seed, masses)
    return as_events(topology, momenta), momenta


def distances(result, momenta, names):
    """For each solution, its largest difference from the truth in any component, in GeV."""
    p4 = result.solutions.p4
    gaps = [abs(p4[name][c] - momenta[name][i]) for name in names for i, c in enumerate(COMPONENTS)]
    return ak.max(ak.concatenate([gap[..., None] for gap in gaps], axis=-1), axis=-1)


def share_found(result, momenta, topology, within=1e-3):
    """The share of events with the true invisible momenta among the solutions, up to symmetry."""
    found = np.zeros(len(result), bool)
    for renaming in topology.symmetries:
        renamed = {name: momenta[image] for name, image in renaming.items()}
        found |= np.asarray(ak.any(distances(result, renamed, topology.invisible) < within, axis=1))
    return found.mean()
