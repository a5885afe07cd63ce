"""Declared hypotheses against formulas that share no code with the package's amplitudes."""

from itertools import product

import awkward as ak
import numpy as np
import pytest
from scipy import integrate, stats
from simulation.trees import RESONANCE, THREE_BODY, tree

from cascadespin.model import Hypothesis, reweight
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

# The chain of Athanasiou, Lester, Smillie and Webber (hep-ph/0605286), and its six assignments.
MASSES = {"D": 600, "C": 400, "B": 250, "N": 120}
CHAIN = tree(
    "D -> q C; C -> ln B; B -> lf N",
    MASSES,
    missing_pt=False,
    opposite_sign_same_flavour=[["ln", "lf"]],
)
SIX = pytest.mark.parametrize("letters", ["SFSF", "FVFV", "FSFS", "FVFS", "FSFV", "SFVF"])
METRIC = np.diag([1.0, -1, -1, -1])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([np.diag([1, 1, -1, -1]), *(np.kron([[0, 1], [-1, 0]], s) for s in PAULI)])
GAMMA5 = np.kron([[0, 1], [1, 0]], np.eye(2))


def declared(letters, **table):
    spins = {name: "SFV".index(letter) / 2 for name, letter in zip(MASSES, letters, strict=True)}
    return Hypothesis(CHAIN, {"spins": spins, **table})


def truth(events, topology):
    """Momenta (E, x, y, z) of shape (events, 4), and +1 for a fermion or -1 for an antifermion."""
    matched = ak.firsts(match_truth(events, topology))
    columns = {
        n: [ak.to_numpy(matched[n][c]) for c in ("E", "px", "py", "pz")] for n in matched.fields
    }
    signs = {n: np.sign(ak.to_numpy(matched[n].pdg_id)) for n in matched.fields}
    return {name: np.array(values).T for name, values in columns.items()}, signs


def dot(a, b):
    return ((a @ METRIC) * b).sum(axis=-1)


def agrees(values, density):
    x = np.linspace(0, 1, 1001)
    cdf = integrate.cumulative_trapezoid(density(x), x, initial=0)
    return stats.kstest(values, lambda v: np.interp(v, x, cdf / cdf[-1])).pvalue > 1e-3


def mass_shape(letters, r1, r2, is_same_helicity, x):
    """The density of x = m^2 / m^2_max of the two fermions beside the middle of three particles.

    It is the sum of the middle particle's populations times |d(theta)|^2, with cos = 1 - 2x. r1 and
    r2 are the squared mass ratios of the two steps. A fermion emits a longitudinal and a transverse
    vector as 1 : 2r. A vector with the spin 1 and 0 along its decay's axis decays as 2 : r.
    """
    x = x if is_same_helicity else 1 - x
    return {
        "FSF": 1 + 0 * x,
        "SFS": x,
        "SFV": x + 2 * r2 * (1 - x),
        "VFS": 2 * (1 - x) + r1 * x,
        "VFV": 2 * (1 - x) + r1 * x + 2 * r2 * (2 * x + r1 * (1 - x)),
        "FVF": 4 * x * (1 - x) * (1 + r1 * r2) + r2 * (1 - 2 * x) ** 2 + 4 * r1 * x**2,
    }[letters]


@SIX
def test_invariant_masses_follow_their_closed_forms(letters):
    p, sign = truth(Generator(declared(letters)).events(7500), CHAIN)
    m2 = np.array([*MASSES.values()]) ** 2.0
    r = m2[1:] / m2[:-1]
    for step, (a, b) in enumerate((("q", "ln"), ("ln", "lf"))):
        x = 2 * dot(p[a], p[b]) / (m2[step] * (1 - r[step]) * (1 - r[step + 1]))
        for same in np.unique(sign[a] == sign[b]):
            arguments = letters[step : step + 3], r[step], r[step + 1], same
            assert agrees(x[(sign[a] == sign[b]) == same], lambda x, c=arguments: mass_shape(*c, x))


def squared_matrix_element(letters, p, helicity):
    """The whole chain of one event, by traces of Dirac matrices."""
    slash = {name: np.tensordot(METRIC @ momentum, GAMMA, 1) for name, momentum in p.items()}
    letter = dict(zip(MASSES, letters, strict=True))
    vertex = {n: GAMMA if letter[n] == "V" else np.eye(4)[None] for n in MASSES}

    def spins(name):
        lower = METRIC @ p[name]
        return np.outer(lower, lower) / MASSES[name] ** 2 - METRIC if letter[name] == "V" else [[1]]

    def end(name, sign=1):
        return (np.eye(4) + sign * helicity[name] * GAMMA5) @ slash[name]

    def short(light, boson, heavy):
        return np.einsum(
            "ij,mjk,kl,nli->mn", end(light), vertex[boson], slash[heavy], vertex[boson]
        )

    def long(a, first, middle, second, b):
        line = slash[middle] + MASSES[middle] * np.eye(4)
        there = vertex[first][:, None] @ line @ vertex[second]
        back = vertex[second] @ line @ vertex[first][:, None]
        return np.einsum("maij,nbji->mnab", end(a) @ there @ end(b, -1), back)

    if letters[0] == "S":
        parts = long("q", "D", "C", "B", "ln")[0, 0], spins("B"), spins("B"), short("lf", "B", "N")
    else:
        last = np.einsum("mnab,ab->mn", long("ln", "C", "B", "N", "lf"), spins("N"))
        parts = short("q", "C", "D"), spins("C"), spins("C"), last
    return np.einsum("mn,ma,nb,ab", *parts).real


@SIX
def test_the_whole_density_is_the_trace_of_dirac_matrices(letters):
    """This covers the quark with the far lepton too, in which the helicities of B interfere."""
    alone = declared(letters, production="unpolarised")
    events = Generator(alone.isotropic()).events(25)
    first_chain = events.truth[:, :7]
    events["truth"] = ak.concatenate([first_chain, events.truth[:, 7:8]], axis=1)
    p, sign = truth(events, CHAIN)
    for hands in product((-1, 1), repeat=3):
        hypothesis = declared(
            letters, production="unpolarised", chirality=dict(zip("DCB", hands, strict=True))
        )
        found = reweight(events, "phase_space", [hypothesis]).factors[0]
        expected = [
            squared_matrix_element(
                letters,
                {name: p[name][i] for name in p},
                {
                    name: hand * sign[name][i]
                    for name, hand in zip(("q", "ln", "lf"), hands, strict=True)
                },
            )
            for i in range(len(events))
        ]
        assert found / found.mean() == pytest.approx(expected / np.mean(expected), rel=1e-6)


def test_a_gluino_decays_through_heavy_squarks_as_published():
    """|M|^2 = (1 - x)(x - r^2) + (1 - y)(y - r^2) + 2 r z, in squared masses over the gluino's."""
    table = {"spins": {"G": 0.5, "N": 0.5}, "mediators": {"G": {"mass": 1e6}}}
    p, _ = truth(Generator(Hypothesis(THREE_BODY, table)).events(5000), THREE_BODY)
    r = 200 / 700

    def density(share):
        z = share * (1 - r) ** 2
        half = np.sqrt(np.maximum((1 + r**2 - z) ** 2 - 4 * r**2, 0)) / 2
        x = (1 + r**2 - z) / 2 + np.outer([-(3**-0.5), 3**-0.5], half)
        return half * ((1 - x) * (x - r**2) + r * z).sum(axis=0)

    masses = [2 * dot(p[f"q1_{chain}"], p[f"q2_{chain}"]) / 500**2 for chain in (1, 2)]
    assert agrees(np.concatenate(masses), density)


def test_a_tau_decays_with_michels_spectrum():
    decays = "H -> tau1 tau2; tau1 -> l1 nu1 nu2; tau2 -> l2 nu3 nu4"
    taus = tree(decays, {"H": 125, "tau": 1.777, "nu": 0})
    p, _ = truth(Generator(Hypothesis(taus, {"spins": {}})).events(2500), taus)
    x = [2 * dot(p[f"tau{n}"], p[f"l{n}"]) / 1.777**2 for n in (1, 2)]
    assert agrees(np.concatenate(x), lambda x: x**2 * (3 - 2 * x))


@pytest.mark.parametrize(
    ("spin", "production", "daughter", "density"),
    [
        (1, "quarks", 0, lambda c: 1 - c**2),
        (2, "gluons", 0, lambda c: (1 - c**2) ** 2),
        (2, "quarks", 0, lambda c: c**2 * (1 - c**2)),
        (2, "gluons", 0.5, lambda c: (1 - c**2) * (2 - 5 / 9 + 5 / 9 * c**2)),
        (2, "quarks", 0.5, lambda c: 1 + c**2 - 4 * 5 / 9 * c**2 * (1 - c**2)),
    ],
)
def test_resonances_decay_with_their_known_angles(spin, production, daughter, density):
    """Sums of squared Wigner functions, with the daughters' beta^2 = 5 / 9."""
    table = {"spins": {"R": spin, "X": daughter, "N": 0.5 - daughter}, "production": production}
    p, _ = truth(Generator(Hypothesis(RESONANCE, table)).events(10_000), RESONANCE)
    sin2 = (p["X1"][:, 1:3] ** 2).sum(axis=1) / (450**2 - 300**2)
    assert agrees(np.sqrt(1 - sin2), density)
