import pickle

import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin import Topology
from cascadespin.errors import ConfigError

LEPTON = {"l": {"from": "leptons"}}


def two_chains(steps, missing_pt=True):
    parts = [
        toys.chain([100 * (n + 1 - i) for i in range(n + 1)], tag)
        for n, tag in zip(steps, "ab", strict=True)
    ]
    decays, invisible, visible, masses = zip(*parts, strict=True)
    return Topology(
        decays[0] + decays[1],
        invisible,
        visible[0] | visible[1],
        masses[0] | masses[1],
        missing_pt=missing_pt,
    )


@pytest.mark.parametrize(
    ("topology", "counts", "method"),
    [
        (toys.single_chain(), (4, 4, 0), "solve"),
        (toys.double_chain(), (8, 10, 0), "fit"),
        (toys.top_pair(), (8, 8, 0), "solve"),
        (two_chains((3, 1)), (8, 8, 0), "solve"),
        (two_chains((1, 1)), (8, 6, 2), "sample"),
        # As many constraints as unknowns, but one chain has them to spare and the other too few.
        (two_chains((4, 2), missing_pt=False), (8, 8, 1), "sample"),
    ],
)
def test_count(topology, counts, method):
    count = topology.count
    assert (count.unknowns, count.constraints, count.missing) == counts
    assert topology.method == method


def test_under_constrained_says_what_would_help():
    topology = Topology(["W -> nu l"], ["nu"], LEPTON, {"nu": 0})
    with pytest.raises(
        ConfigError, match=r"3 constraints are missing.*mass for W; missing_pt = true"
    ):
        topology.require_constrained()


def test_symmetries():
    assert len(toys.double_chain().symmetries) == 2
    assert len(toys.top_pair().symmetries) == 1  # the leptons' charges tell the chains apart
    assert len(two_chains((2, 2)).symmetries) == 2
    assert len(two_chains((2, 2)).with_masses({"P0a": 301}).symmetries) == 1


@pytest.mark.parametrize("decay", ["W->nu l", "  W  →  nu\tl ", "W --> nu, l", "W→nu l"])
def test_spelling_of_decays(decay):
    topology = Topology([decay], ["nu"], {"l": {"from": "Leptons"}}, {"W": 80, "nu": 0})
    assert topology.daughters == {"W": ("nu", "l")}
    assert topology.visible["l"].collection == "leptons"


@pytest.mark.parametrize(
    ("decays", "visible", "masses", "message"),
    [
        (["W nu l"], LEPTON, {}, "cannot be read"),
        (["W -> nu l", "W -> a b"], LEPTON, {}, "decays twice"),
        (["W -> X l", "X -> W nu"], LEPTON, {}, "cycle"),
        (["W -> W nu l"], LEPTON, {}, "cycle"),
        (["W -> nu l q"], LEPTON, {}, "'q' is listed 0 times"),
        (["W -> nu l"], {"l": {"from": "leptns"}}, {}, "Did you mean 'leptons'"),
        (["W -> nu l"], {"l": {"from": "jets", "charge": 1}}, {}, "charge is not measured"),
        (["W -> nu l"], LEPTON, {"W": 80, "nu": 90}, "forbid the decay W -> nu l"),
        (["W -> nu l"], LEPTON, {"w": 80}, "Did you mean 'W'"),
        (["W -> nu l"], LEPTON, {"W": {"valeu": 80}}, "Did you mean 'value'"),
        (["W -> nu l"], LEPTON, {"W": {"value": float("nan")}}, "nan"),
        (["W -> nu l"], LEPTON, {"W": {"value": True}}, "true or false"),
        (["W -> nu " + " ".join(f"j{i}" for i in range(50))], LEPTON, {}, "limit of 40"),
    ],
)
def test_refusals(decays, visible, masses, message):
    with pytest.raises(ConfigError, match=message):
        Topology(decays, ["nu"], visible, masses)


def test_a_free_mass_does_not_hide_a_forbidden_decay():
    visible = LEPTON | {"b": {"from": "jets"}}
    with pytest.raises(ConfigError, match="forbid"):
        Topology(["t -> W b", "W -> nu l"], ["nu"], visible, {"t": 50, "nu": 60})


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text("Wnul ->→,", max_size=12), max_size=4))
def test_any_text_is_a_tree_or_a_config_error(decays):
    try:
        topology = Topology(decays, ["n"], LEPTON, {})
    except ConfigError:
        return
    assert {"n", "l"} < set(topology.particles)


def test_order_of_entries_tells_topologies_apart():
    first, second = (
        Topology(["W -> nu l"], ["nu"], LEPTON, masses)
        for masses in ({"W": 80, "nu": 0}, {"nu": 0, "W": 80})
    )
    assert first != second


def test_round_trips_and_display():
    topology = toys.double_chain()
    assert (
        Topology.from_dict(topology.to_dict()) == topology == pickle.loads(pickle.dumps(topology))
    )
    assert "8 unknowns, 10 constraints: fit" in str(topology)
    assert "&lt;b&gt;" in Topology(["<b> -> nu l"], ["nu"], LEPTON, {})._repr_html_()
