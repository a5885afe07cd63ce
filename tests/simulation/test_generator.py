import json
import pickle
from itertools import pairwise
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particle import PDGID
from scipy import integrate, stats

from cascadespin.errors import ConfigError
from cascadespin.model._production.pdf import PartonDensities
from cascadespin.simulation import PROCESSES, Generator
from cascadespin.simulation._generator import BLOCK
from cascadespin.truth import match_truth

MADGRAPH = json.loads((Path(__file__).parent / "madgraph.json").read_text())["processes"]
every_process = pytest.mark.parametrize("name", PROCESSES)


@pytest.fixture(scope="module")
def observe(comparison):
    def observe(name, changes=None, size=10_000, **options):
        records = Generator(name, changes, **options).records(0, size)
        return comparison["observables"](PROCESSES[name], records)

    return observe


def pull(values, expected=0.0, error=0.0):
    return (values.mean() - expected) / np.hypot(stats.sem(values), error)


@every_process
def test_agrees_with_madgraph(name, observe):
    reference = MADGRAPH[name]
    value, error = Generator(name, reference["settings"]).cross_section
    assert value == pytest.approx(reference["cross_section"], rel=0.005)
    assert 0 < error < 1e-3 * value
    found = observe(name, reference["settings"], 20_000)
    pulls = {key: pull(found[key], *mean) for key, mean in reference["means"].items()}
    assert {key: value for key, value in pulls.items() if abs(value) > 4} == {}


def test_the_hard_tail_of_s_channel_kk_production_is_all_there():
    """MadGraph gives 40.6 pb and a mean pT of 582 GeV."""
    generator = Generator("kk-zw")
    parent = generator.records(0, 30_000).particles[:, 2]
    assert generator.cross_section.value == pytest.approx(40.6, rel=0.005)
    assert ak.mean(np.hypot(parent.px, parent.py)) == pytest.approx(582, rel=0.02)


@pytest.mark.parametrize(("mass", "energy"), [(172.5, 1e5), (1500, 7000)])
def test_pair_mass_follows_the_closed_form_at_other_masses_and_energies(mass, energy):
    """The q qbar cross-section, 8 pi alpha^2 beta (1 + rho / 2) / 27 s, folded with the protons."""
    pdf = PartonDensities("cteq6l1", 0, mass)
    root_s = np.geomspace(2 * mass, energy * (1 - 1e-9), 3000)
    rho, reach = (2 * mass / root_s) ** 2, np.log(energy / root_s)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x1, x2 = (np.exp(np.outer(reach, sign * nodes - 1)) for sign in (1, -1))
    luminosity = sum(2 * pdf.xf(q, x1) * pdf.xf(-q, x2) for q in (1, 2, 3, 4)) @ weights * reach
    partonic = (
        8 * np.pi * pdf.alpha_s(mass) ** 2 * np.sqrt(1 - rho) * (1 + rho / 2) / 27 / root_s**2
    )
    cdf = 0.38938e9 * integrate.cumulative_trapezoid(
        luminosity * partonic, np.log(root_s**2), initial=0
    )

    generator = Generator("ttbar", {"masses.top": mass, "widths.top": 0, "energy": energy})
    partons = generator.records(0, 20_000).particles[:, :2]
    quarks = partons[partons.pdg_id[:, 0] != 21]
    assert (
        stats.binomtest(len(quarks), 20_000, cdf[-1] / generator.cross_section.value).pvalue > 1e-3
    )
    found = ak.to_numpy(2 * np.sqrt(quarks.E[:, 0] * quarks.E[:, 1]))
    assert stats.kstest(found, lambda m: np.interp(m, root_s, cdf / cdf[-1])).pvalue > 1e-3


def test_an_on_shell_w_in_the_s_channel_is_resolved():
    value, error = Generator(
        "neutralino-chargino", {"masses": {"Z": 30, "Y": 20, "X": 10}}
    ).cross_section
    assert error < 2e-3 * value


@every_process
@pytest.mark.parametrize("phase_space", [False, True])
def test_events_conserve_momentum_colour_and_charge(name, phase_space, check_kinematics):
    rows = check_kinematics(Generator(name, phase_space=phase_space).records(0, BLOCK))
    assert np.all(rows["status"][:, :2] == -1)
    assert np.all(rows["pz"][:, 0] > 0)
    assert np.all(rows["mother1"][:, 2:] < np.arange(2, rows["E"].shape[1]))
    ids, inverse = np.unique(rows["pdg_id"], return_inverse=True)
    charges = np.array([PDGID(i).three_charge if abs(i) < 100 else 0 for i in ids])[inverse]
    assert not (charges * np.where(rows["status"] == 2, 0, rows["status"])).sum(axis=1).any()
    quark = np.abs(rows["pdg_id"]) <= 6
    assert np.all((rows["colour1"] > 0)[quark] == (rows["pdg_id"] > 0)[quark])
    assert np.all((rows["colour2"] > 0)[quark] == (rows["pdg_id"] < 0)[quark])


@settings(derandomize=True, max_examples=10, deadline=None)
@given(
    name=st.sampled_from([name for name in PROCESSES if name != "ttbar"]),
    lightest=st.just(0) | st.floats(1e-9, 300),
    gaps=st.tuples(st.floats(50, 500), st.floats(0.01, 500), st.floats(0.01, 500)),
    width=st.just(0) | st.floats(1e-9, 20),
    energy=st.floats(7000, 1e5),
)
def test_any_spectrum_stays_on_its_shells(check_kinematics, name, lightest, gaps, width, energy):
    masses = dict(zip("NXYZ", np.cumsum([lightest, *gaps]), strict=True))
    changes = {"masses": masses, "widths": {"Y": width}, "energy": energy}
    rows = check_kinematics(Generator(name, changes).records(0, 500))
    assert rows["E"][:, :2].max() <= energy / 2
    assert np.all(rows["mass"][:, -1] == lightest) or name == "neutralino-chargino"
    assert np.all((rows["mass"] == masses["Z"]).sum(axis=1) == 2)


def test_widths_give_a_breit_wigner():
    particles = Generator("ttbar").records(0, 5000).particles
    for pdg_id, mass, width in ((6, 172.5, 1.4), (24, 80.4, 2.085)):
        found = ak.to_numpy(ak.flatten(particles.mass[abs(particles.pdg_id) == pdg_id]))
        assert np.mean(np.abs(found - mass) < width / 2) == pytest.approx(0.5 / 0.979, abs=0.02)
        assert np.abs(found - mass).max() <= 15 * width


@every_process
def test_phase_space_is_flat_and_keeps_the_production(name, observe):
    flat, full = observe(name, phase_space=True), observe(name)
    for key, values in flat.items():
        if "P1" in key or key == "opening cos":
            assert stats.kstest(values, stats.uniform(-1, 2).cdf).pvalue > 1e-4, key
        elif key.startswith(("chain", "opening", "C_", "P2")):
            assert abs(pull(values)) < 4.5, key
        else:
            assert stats.ks_2samp(values, full[key], method="asymp").pvalue > 1e-4, key
    assert Generator(name, phase_space=True).cross_section == Generator(name).cross_section


@pytest.mark.parametrize("name", ["neutralino-chargino", "kk-zw"])
def test_chirality_flips_the_slope(name, observe):
    key = "chain 2 Z lab P1, id sign -1"
    left, right = (
        observe(name, {"chirality.Z": hand} | MADGRAPH[name]["settings"])[key]
        for hand in ("left", "right")
    )
    assert abs(pull(left)) > 5
    assert abs(pull(-left, right.mean(), stats.sem(right))) < 4


@pytest.mark.parametrize("edm", [-0.2, 0, 0.2])
def test_triple_products_follow_the_cp_violating_setting(edm, observe):
    found = observe("ttbar", {"chromo_edm": edm})
    significance = pull(found["C_nr"] - found["C_rn"])
    assert np.sign(edm) * significance > 8 if edm else abs(significance) < 3


def test_a_higher_scale_softens_the_gluons():
    low, high = (Generator("sbottom-pair", {"scale_factor": f}) for f in (0.5, 2))
    assert low.cross_section.value > 1.2 * high.cross_section.value
    assert high.records(0, 1).scale[0] == 1030


def test_a_stream_is_the_same_however_it_is_cut_or_shipped():
    generator = Generator("ttbar")
    whole = generator.records(0, 2 * BLOCK + 10, 7)
    copy = pickle.loads(pickle.dumps(generator))
    edges = [0, 0, 3, BLOCK, BLOCK + 1, 2 * BLOCK + 10]
    parts = [copy.records(a, b, 7) for a, b in pairwise(edges)]
    assert ak.array_equal(ak.concatenate(parts), whole)
    energies = [whole.particles.E[:, 0], generator.records(0, BLOCK, 8).particles.E[:, 0]]
    assert len(np.unique(np.concatenate(energies))) == 3 * BLOCK + 10


@every_process
def test_settings_are_plain_data_that_repeat_the_run(name):
    generator = pickle.loads(pickle.dumps(Generator(name, {"energy": "13600"})))
    assert generator.settings["energy"] == 13600
    assert (
        Generator(name, json.loads(json.dumps(generator.settings))).settings == generator.settings
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"masses.Z.value": 400, "masses.Y": 300, "masses": {"X": 200}},
        {"masses": {"Z": {"value": 400, "error": 3, "particles": ["Z"]}, "Y": 300, "X": 200}},
    ],
)
def test_the_other_chain_follows_the_masses(changes):
    masses = Generator("neutralino-chargino", changes).settings["masses"]
    assert masses["Z"] == masses["chargino"] == 400
    assert masses["X"] == 200 < masses["stau"] < 400


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("sbotom-pair", {}, "Did you mean 'sbottom-pair'"),
        ("kk-zw", {"kk_quark_mas": 500}, "Did you mean 'kk_quark_mass'"),
        ("ttbar", {"masses": {"tp": {"value": 170}}}, "Did you mean 'masses.top'"),
        ("ttbar", {"masses.top.valu": 170}, "no setting 'masses.top.valu'"),
        ("ttbar", {"widths.nu": 1}, "no setting 'widths.nu'"),
        ("sbottom-pair", {"masses.Y": 515}, "forbid the decay Z -> b Y"),
        ("kk-zw", {"masses.kk_tau": 90}, "forbid the decay kk_tau -> tau X"),
        ("ttbar", {"energy": 14}, "collision energy is 14 GeV"),
        ("sbottom-pair", {"masses.Z": 7000}, "add up to 14000 GeV"),
        ("ttbar", {"masses.nu": -1}, "greater than or equal to 0"),
        ("ttbar", {"masses.top": float("nan")}, "masses.top = nan"),
        ("ttbar", {"masses.top": None}, "masses.top = None"),
        ("ttbar", {"widths.W": 100}, "width below the mass"),
        ("ttbar", {"chirality.top": "lft"}, "'left', 'right' or a number"),
        ("ttbar", {"scale_factor": 0}, "greater than 0"),
        ("ttbar", {"scale_factor": 1000}, "no parton densities at 172500 GeV"),
        ("ttbar", {"energy": 1e6}, "ends at x = 1e-06"),
    ],
)
def test_bad_settings_are_explained(name, changes, message):
    with pytest.raises(ConfigError, match=message):
        Generator(name, changes).events(1)


@pytest.mark.parametrize(("n", "seed"), [(-1, 0), (1.5, 0), (1, -1)])
def test_bad_counts_and_seeds_are_explained(n, seed):
    with pytest.raises(ConfigError, match="whole number"):
        Generator("ttbar").events(n, seed)


@every_process
def test_a_process_finds_its_topology_in_its_events(name):
    matched = match_truth(Generator(name).events(50), PROCESSES[name].topology)
    assert ak.all(ak.num(matched) == 1)
