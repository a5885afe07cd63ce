import itertools

import awkward as ak
import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin import Detector, Status, Topology, reconstruct
from cascadespin.errors import ConfigError
from cascadespin.events import momenta, stacked
from cascadespin.kinematics import P4
from cascadespin.reconstruction import exact_roots
from cascadespin.reconstruction._mathematics.solver import chain_of, roots

IDEAL = Detector.load("paper").without_cuts()
SOURCES = ["photons", "jets", "leptons", "taus"]


@st.composite
def trees(draw):
    """A random exactly solvable topology, and the true masses of all its particles."""
    shells, missing_pt = draw(
        st.sampled_from(
            [
                ((4,), False),
                ((2,), True),
                ((3, 3), True),
                ((4, 2), True),
                ((2, 4), True),
                ((4, 4), False),
            ]
        )
    )
    decays, visible, true, known, heads = [], {}, {}, [], []

    def new_visible():
        name = f"v{len(visible)}"
        visible[name] = {"from": SOURCES[len(visible) % 4]}
        true[name] = draw(st.sampled_from([0.0, 0.0, 4.7, 30.0]))
        return name

    for tag, count in enumerate(shells):
        names = [f"P{tag}_{i}" for i in range(count + draw(st.integers(0, 1)))]
        true[names[0]] = draw(st.sampled_from([0.0, 5.0, 97.0, 400.0]))
        for daughter, parent in itertools.pairwise(names):
            kind = draw(
                st.sampled_from(
                    ["two-body", "three-body", "composite"][: 3 if len(visible) < 3 else 1]
                )
            )
            others = [new_visible() for _ in range(1 if kind == "two-body" else 2)]
            if kind == "composite":
                decays.append(f"C{parent} -> {' '.join(others)}")
                others, true[f"C{parent}"] = [f"C{parent}"], 91.0
            decays.append(f"{parent} -> {daughter} {' '.join(others)}")
            true[parent] = sum(true[n] for n in [daughter, *others]) + draw(st.floats(10, 300))
        known += draw(st.permutations(names))[:count]  # any one mass may be unknown
        heads.append(names[-1])
    if len(heads) == 2 and draw(st.booleans()):
        decays.append(f"R -> {' '.join(heads)}")
        true["R"] = 1.3 * sum(true[head] for head in heads)
    invisible = [f"P{tag}_0" for tag in range(len(shells))]
    masses = {name: true[name] for name in known}
    return Topology(decays, invisible, visible, masses, missing_pt=missing_pt), true


@settings(derandomize=True, deadline=None, max_examples=25)
@given(trees())
def test_any_tree(tree):
    topology, true = tree
    events, truth = toys.exact_events(topology, 300, masses=true)
    assert topology.method == "solve"
    assert toys.share_found(reconstruct(events, topology, detector=IDEAL), truth, topology) >= 0.99


@pytest.mark.parametrize(
    "topology", [toys.single_chain(), toys.single_chain(900, 850, 300, 200), toys.top_pair()]
)
def test_truth_is_a_root_and_every_root_is_on_shell(topology):
    events, truth = toys.exact_events(topology, 20_000)
    result = reconstruct(events, topology, detector=IDEAL)
    assert toys.share_found(result, truth, topology) >= 0.9995
    p4 = ak.flatten(result.solutions.p4)
    for name in topology.shells:
        error = p4[name].mass2 - topology.mass(name).value ** 2
        assert ak.max(abs(error) / (p4[name].E ** 2 + 1e4)) < 1e-7
        assert ak.min(p4[name].E) > 0


def test_jacobian_is_the_determinant_of_the_constraints():
    topology = toys.top_pair()
    truth = {name: p[:, 0] for name, p in toys.decay(topology, 1).items()}
    visible = {name: P4(*truth[name]) for name in topology.visible}
    masses2 = {name: topology.mass(name).value ** 2 for name in topology.shells}
    chains = [chain_of(topology, name, visible, masses2) for name in topology.invisible]
    with np.errstate(all="ignore"):
        found = roots(chains, (truth["nu"] + truth["nubar"])[:2])
    root = min(found, key=lambda root: abs(root.momenta[0].pz - truth["nu"][2]))
    rows = [
        np.kron(
            [n in topology.descendants(shell) for n in topology.invisible],
            2 * truth[shell] * [-1, -1, -1, 1],
        )
        for shell in topology.shells
    ]
    matrix = [*rows, *np.tile(np.eye(4)[:2], 2)]
    assert root.jacobian == pytest.approx(abs(np.linalg.det(matrix)), rel=1e-6)


def test_exact_roots_of_given_vectors():
    topology = toys.top_pair()
    truth = toys.decay(topology, 500)
    visible = {name: momenta(*truth[name]) for name in topology.visible}
    found = exact_roots(topology, visible, momenta(*(truth["nu"] + truth["nubar"])))
    assert ak.all(ak.min(abs(found.nubar.pz - truth["nubar"][2]), axis=1) < 1e-3)
    with pytest.raises(ConfigError, match="missing pT"):
        exact_roots(topology, visible)


def test_posterior_weights_favour_the_truth():
    topology = toys.single_chain()
    events, truth = toys.exact_events(topology, 3000)
    result = reconstruct(events, topology, detector=IDEAL, weights="posterior")
    weight = result.solutions.weight
    np.testing.assert_allclose(ak.sum(weight, axis=1), 1)
    assert ak.all(weight[:, :-1] >= weight[:, 1:])
    true = toys.distances(result, truth, ["N"]) < 1e-3
    assert ak.mean(weight[true]) > 1.3 * ak.mean(1 / ak.num(weight))
    best = reconstruct(events, topology, detector=IDEAL, keep="best").solutions
    np.testing.assert_array_equal(stacked(best.p4.N), stacked(result.solutions.p4.N[:, 0]))


def test_no_root_has_its_status():
    events, _ = toys.exact_events(toys.single_chain(1000, 500, 100), 50)
    result = reconstruct(events, toys.single_chain(30, 20, 10), detector=IDEAL)
    assert set(result.status.tolist()) == {Status.NO_SOLUTION}


def test_parallel_or_repeated_momenta_give_no_root():
    topology = toys.single_chain()
    truth = toys.decay(topology, 200)
    for factor, status in ((0.37, Status.NO_SOLUTION), (1, Status.BAD_MOMENTA)):
        events = toys.as_events(topology, truth | {"far": factor * truth["near"]})
        assert set(reconstruct(events, topology, detector=IDEAL).status.tolist()) == {status}


def test_over_constrained_tree_is_not_solved():
    events, _ = toys.exact_events(toys.double_chain(), 1)
    with pytest.raises(ConfigError, match="exactly solvable"):
        reconstruct(events, toys.double_chain(), method="solve")
