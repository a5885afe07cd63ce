"""Declaring a hypothesis: its defaults, its refusals, its events and the scan's list."""

import pickle
from dataclasses import replace
from itertools import pairwise

import awkward as ak
import numpy as np
import pytest
import tomli_w
from simulation.trees import CASES, GLUINO, RESONANCE, THREE_BODY, builtin, hypothesis, tree

from cascadespin import Config, cli
from cascadespin.analysis._execution.generated import GeneratedSource
from cascadespin.errors import ConfigError
from cascadespin.io import read
from cascadespin.io._particles.records import to_events
from cascadespin.model import Hypothesis, _hypothesis, allowed_hypotheses, reweight
from cascadespin.simulation import PROCESSES, Decay, Generator, Particle, vertices
from cascadespin.simulation.processes import BOTTOM
from cascadespin.truth import match_truth

DOUBLE = builtin("double-chain")
SUSY = {
    "spins": {"Z": 0, "Y": "1/2", "X": 0, "N": 0.5},
    "chirality": {"Z": "left", "Y": "right", "X": "right"},
}
UED = {"spins": {"Z": 0.5, "Y": 1, "X": 0.5, "N": 1}}


@pytest.mark.parametrize("name", CASES)
def test_events_are_whole_and_follow_the_weights(name, check_kinematics):
    """Generation and weights are separate code. With w their ratio, <f> = <w f> of phase space."""
    declared = hypothesis(name)
    records = Generator(declared).records(0, 2500)
    check_kinematics(records, tolerance=1e-9)
    events, flat = to_events(records, truth=True), Generator(declared.isotropic()).events(2500)
    assert ak.all(ak.num(match_truth(events, declared.topology)) == 1)
    both = reweight(ak.concatenate([events, flat]), "phase_space", [declared])
    own, weights = both.factors.reshape(2, -1)
    assert both.matched.all()
    assert abs(weights.mean() - 1) < 4 * weights.std() / 50 + 1e-3
    error = np.hypot(np.sqrt(own).std(), (weights**1.5).std()) / 50
    assert abs(np.sqrt(own).mean() - (weights**1.5).mean()) < 4 * error + 1e-3


@pytest.mark.parametrize(("name", "table"), [("sbottom-pair", SUSY), ("kk-bottom-pair", UED)])
def test_a_declaration_gives_the_events_of_the_built_in_process(name, table):
    declared = pickle.loads(pickle.dumps(Hypothesis(DOUBLE, table, name)))
    ours, theirs = (Generator(each).events(50, seed=4) for each in (declared, name))
    assert ak.array_equal(ours[["leptons", "jets"]], theirs[["leptons", "jets"]])


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        (
            "gluino",
            ["qcd, g g or q ~q -> G G", "colour octet, its own antiparticle", "charge -1/3"],
        ),
        ("stop", ["T: spin 0, 500 GeV, charge 2/3, colour triplet", "top right-handed"]),
        ("lepton and jets", ["top -> b W: gauge vertex, b left-handed"]),
        ("three-body gluino", ["through a scalar of 14000 GeV"]),
        ("four-body", ["by phase space"]),
        ("heavy lepton", ["drell-yan", "isospin = -0.5"]),
        ("one neutral chain", ["partner is not in the tree"]),
        ("unlike chains", ["unpolarised", "no cross-section"]),
        ("lepton collider", ["e- e+ -> L ~L at 489.898 GeV"]),
    ],
)
def test_defaults_follow_the_tree_and_are_described(name, lines):
    text = hypothesis(name).describe()
    assert [line for line in lines if line not in text] == []


def test_lepton_flavours_are_independent_unless_a_rule_joins_them():
    def same(topology, spins):
        flavour = Generator(Hypothesis(topology, {"spins": spins})).events(400).leptons.flavour
        return ak.mean(flavour[:, 0] == flavour[:, 1])

    assert 0.4 < same(RESONANCE, {"R": 0, "X": 0, "N": 0.5}) < 0.6
    assert same(builtin("slepton-pair"), {"slepton": 0, "lsp": 0.5}) == 1


def test_a_dirac_particle_ties_the_charges_that_a_majorana_particle_frees():
    majorana = Hypothesis(DOUBLE, SUSY)
    dirac = Hypothesis(DOUBLE, SUSY | {"self_conjugate": {"Y": False}})
    truth = match_truth(Generator(dirac).events(200), DOUBLE)
    # A particle decays to particles: the sbottom's b comes with a slepton, so with an antilepton.
    assert ak.all(truth.b1.pdg_id * truth.near1.pdg_id < 0)
    assert ak.all(truth.b2.pdg_id * truth.near2.pdg_id < 0)
    events = Generator(majorana).events(200)
    assert set(reweight(events, majorana, [dirac]).factors.round(9).ravel()) == {0, 4}
    assert 0.15 < reweight(events, dirac, [majorana]).matched.mean() < 0.35


FERMIONS = {"G": 0.5, "N": 0.5}


@pytest.mark.parametrize(
    ("topology", "table", "message"),
    [
        (DOUBLE, {"spins": {"Z": 0, "Y": 0, "X": 0.5, "N": 0}}, "Z1 -> Y1 b1: angular momentum"),
        (DOUBLE, SUSY | {"colours": {"Y": "triplet"}}, "Y1 -> X1 near1: colour"),
        (DOUBLE, SUSY | {"colours": {"Z": "singlet"}}, "Z1 -> Y1 b1: colour"),
        (DOUBLE, SUSY | {"colours": {"X": "octet"}}, "X1 -> N1 far1: colour"),
        (DOUBLE, SUSY | {"charges": {"Z": "2/3"}}, "Z1 -> Y1 b1: charge"),
        (DOUBLE, SUSY | {"charges": {"N": 1}}, "N1 is invisible"),
        (DOUBLE, SUSY | {"self_conjugate": {"X": True}}, "has a charge"),
        (DOUBLE, SUSY | {"vertices": {"Z": "gauge"}}, "Z1 -> Y1 b1: .* Vertices that do: yukawa"),
        (DOUBLE, SUSY | {"production": "gluons"}, "production of Z Z: .* one resonance"),
        (DOUBLE, SUSY | {"mediators": {"Z": {"spin": 0}}}, "has a mediator"),
        (DOUBLE, SUSY | {"masses": {"Y": 600}}, "masses forbid the decay Z -> b Y"),
        (DOUBLE, SUSY | {"chirality": {"N": "left"}}, "N does not decay"),
        (DOUBLE, SUSY | {"settings": {"enrgy": 1}}, "Did you mean 'energy'"),
        (DOUBLE, {"spins": {"Z": 0, "Y": 0.5, "X": 0}}, "that of N is missing"),
        (DOUBLE, {"spins": {"Z": 2, "Y": 0.5, "X": 0, "N": 0.5}}, "only a resonance"),
        (DOUBLE, {"spins": {"Z": 1.5}}, "choose from 0, 0.5, 1, 2"),
        (DOUBLE, {"spins": {"z": 0}}, "Did you mean 'Z'"),
        (DOUBLE, {"spins": SUSY["spins"] | {"Z2": 1}}, "one species"),
        (builtin("single-chain"), {"spins": {"Z": 0, "Y": 0.5, "X": 0, "N": 0}}, "X -> N photon"),
        (RESONANCE, {"spins": {"R": 1, "X": 0, "N": 0.5}, "production": "gluons"}, "Landau-Yang"),
        (GLUINO, {"spins": FERMIONS | {"S": 0}, "production": "drell-yan"}, "singlets or triplets"),
        (THREE_BODY, {"spins": FERMIONS, "mediators": {"G": {"spin": 0.5}}}, "Give 0 or 1"),
        (THREE_BODY, {"spins": FERMIONS, "mediators": {"G": {"mass": 600}}}, "as two steps"),
    ],
)
def test_what_is_forbidden_is_refused_by_name(topology, table, message):
    with pytest.raises(ConfigError, match=message):
        Hypothesis(topology, table)


def test_a_process_built_by_hand_cannot_borrow_a_production_that_does_not_fit():
    light = Particle("N", 1000022, 0.5)
    vector = Particle("V", 42, 1, charge=-1 / 3, triplet=True)
    squark = replace(vector, name="S", spin=0)
    gluino = Particle("G", 1000021, 0.5)
    for base, pair, decay, message in (
        ("sbottom-pair", vector, Decay(vector, BOTTOM, light, vertices.gauge), "for the spins"),
        (
            "kk-bottom-pair",
            gluino,
            Decay(gluino, BOTTOM, -squark, vertices.yukawa),
            "colour is not",
        ),
    ):
        masses = {"V": 500, "G": 500, "S": 200, "N": 100}
        process = replace(PROCESSES[base], pair=(pair, -pair), decays=(decay,), masses=masses)
        with pytest.raises(ConfigError, match=f"the production of {pair.name} .*{message}"):
            Generator(process)


@pytest.mark.parametrize(
    ("config", "process"),
    [("single-chain", "sbottom-pair"), ("double-chain", "kk-zw"), ("ttbar-lepton-jets", "ttbar")],
)
def test_a_process_must_fit_the_tree_unless_it_is_a_background(config, process):
    def source(role):
        samples = {"samples": {"x": {"process": process, "role": role}}}
        return GeneratedSource.of(Config.load(Config.load(config).to_dict() | samples), "x")

    with pytest.raises(ConfigError, match=f"{process} does not fit the tree"):
        source("hypothesis")
    assert source("background").process == process


def test_generate_takes_a_configs_hypothesis(tmp_path):
    path = tmp_path / "gluino.toml"
    tables = GLUINO.to_dict() | {"hypotheses": {"susy": CASES["gluino"][1]}}
    path.write_text(tomli_w.dumps(tables))
    output = tmp_path / "events.lhe"
    options = [
        "-n",
        "20",
        "-o",
        str(output),
        "--set",
        "masses.G.value=1000",
        "--set",
        "energy=13600",
    ]
    cli.app(["generate", str(path), "--hypothesis", "susy", *options], standalone_mode=False)
    assert ak.all(abs(read(output, truth=True).truth.mass[:, 0] - 1000) < 1e-6)
    assert "6800.0 6800.0" in output.read_text()
    with pytest.raises(ConfigError, match=r"choose a hypothesis \(susy\)"):
        cli.app(["generate", str(path), *options], standalone_mode=False)


def test_the_scan_leaves_out_only_chiralities_that_change_nothing():
    groups = allowed_hypotheses(DOUBLE)
    assert len({tuple(group[0].spins.values()) for group in groups}) == 8
    events = Generator(groups[0][0].isotropic()).events(20)
    for group in (groups[0], groups[3], groups[7]):
        hands = [
            dict(zip("ZYX", np.subtract(2 * np.array(h), 1.0), strict=True))
            for h in np.ndindex(2, 2, 2)
        ]
        every = [Hypothesis(DOUBLE, {"spins": group[0].spins, "chirality": h}) for h in hands]
        listed, whole = (reweight(events, "phase_space", h).factors for h in (group, every))
        same = np.isclose(listed[:, None], whole, rtol=1e-7).all(axis=-1)
        assert np.all(same.sum(axis=0) == 1)


def test_the_scan_keeps_standard_particles_and_fixed_spins():
    stops = allowed_hypotheses(CASES["stop"][0])
    assert [(g[0].spins["T"], g[0].spins["N"], len(g)) for g in stops] == [
        (0, 0.5, 2), (0.5, 0, 2), (0.5, 1, 2), (1, 0.5, 2),
    ]  # fmt: skip
    assert len(allowed_hypotheses(DOUBLE, {"Y": 1})) == 2
    with pytest.raises(ConfigError, match="allows no spins"):
        allowed_hypotheses(tree("A -> l N", {"A": 90, "N": 9}), {"A": 0, "N": 0})


@pytest.mark.parametrize(
    ("steps", "message", "most"),
    [
        (9, "limit of 2000 choices", 20),
        (13, "adds the antiparticle's", 1),
        (19, "limit of 2000", 0),
    ],
)
def test_the_scan_of_a_long_chain_is_refused_before_much_work(monkeypatch, steps, message, most):
    names = [f"A{letter}" for letter in "abcdefghijklmnopqrs"[:steps]] + ["N"]
    decays = ";".join(f"{a} -> {b} l{n}" for n, (a, b) in enumerate(pairwise(names)))
    chain = tree(decays, {name: 3000 - 100 * n for n, name in enumerate(names)}, missing_pt=False)
    calls, declare = [], _hypothesis.declare
    monkeypatch.setattr(_hypothesis, "declare", lambda *given: calls.append(0) or declare(*given))
    with pytest.raises(ConfigError, match=message):
        allowed_hypotheses(chain)
    assert len(calls) <= most
