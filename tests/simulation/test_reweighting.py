"""Weights on other generators' events, their invariances, and the command."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation.trees import builtin, tree

from cascadespin import cli, read
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError, OutputError
from cascadespin.events import Beams, with_beams
from cascadespin.model import Hypothesis, WeightSums, reweight
from cascadespin.simulation import Generator, generate
from cascadespin.truth import match_truth

DATA = Path(__file__).parents[1] / "data"
DOUBLE, SINGLE = builtin("double-chain"), builtin("single-chain")
SUSY, UED = (Hypothesis.named(name, DOUBLE) for name in ("sbottom-pair", "kk-bottom-pair"))


@pytest.fixture(scope="module")
def kk_events():
    return Generator(UED).events(10_000)


def mean(values, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    value = np.average(values, weights=weights)
    return value, np.linalg.norm(weights * (values - value)) / weights.sum()


def agree(one, other):
    return abs(one[0] - other[0]) < 3.5 * np.hypot(one[1], other[1])


def double_chain_moments(events):
    truth = ak.firsts(match_truth(events, DOUBLE))
    signed = [
        ((b + near).mass2 / 84_000 - 0.5) * np.sign(b.pdg_id * near.pdg_id)
        for b, near in ((truth.b1, truth.near1), (truth.b2, truth.near2))
    ]
    return [ak.to_numpy(v) for v in (signed[0] + signed[1], np.log((truth.Z1 + truth.Z2).mass))]


@pytest.mark.parametrize(
    ("file", "target"), [("lhe/sbottom.lhe.gz", SUSY), ("delphes/sbottom.root", SUSY.isotropic())]
)
def test_kk_bottoms_become_the_sbottoms_of_other_generators(kk_events, file, target):
    """MadGraph keeps the spin correlations, and Pythia decays isotropically."""
    sbottoms = read(DATA / file, truth=True)
    factors = reweight(kk_events, UED, [target]).factors[0]
    ours, theirs = double_chain_moments(kk_events), double_chain_moments(sbottoms)
    assert not agree(mean(ours[0]), mean(theirs[0]))
    assert all(agree(mean(a, factors), mean(b)) for a, b in zip(ours, theirs, strict=True))
    assert agree(mean(factors), (1, 0))


def test_an_isotropic_delphes_sample_gains_the_charge_asymmetry():
    def asymmetry(events):
        truth = ak.firsts(match_truth(events, SINGLE))
        near = truth.near.boostCM_of_p4(truth.Z).to_Vector3D().unit()
        return ak.to_numpy(truth.near.charge * near.dot(truth.Z.to_Vector3D().unit()))

    flat, full = (read(DATA / "delphes" / f"{n}.root", truth=True) for n in ("gmsb", "susy_single"))
    found = reweight(flat, "phase_space", [Hypothesis.named("neutralino-chargino", SINGLE)])
    assert found.matched.all()
    assert not agree(mean(asymmetry(flat)), mean(asymmetry(full)))
    assert agree(mean(asymmetry(flat), found.factors[0]), mean(asymmetry(full)))


@settings(derandomize=True, max_examples=5, deadline=None)
@given(angle=st.floats(-3, 3), velocity=st.floats(-0.3, 0.3), is_flipped=st.booleans())
def test_a_turn_a_recoil_or_another_order_changes_no_weight(kk_events, angle, velocity, is_flipped):
    events = kk_events[:40]
    truth = ak.firsts(match_truth(events, DOUBLE))
    pair = truth.Z1 + truth.Z2
    moved = {}
    for name in truth.fields:
        p = truth[name].boostZ(beta=-pair.pz / pair.E).boostX(beta=velocity)
        p = p.boostZ(beta=pair.pz / pair.E).rotateZ(angle).rotateX(np.pi * is_flipped)
        other = name.translate(str.maketrans("12", "21")) if is_flipped else name
        columns = {c: getattr(p, c) for c in ("px", "py", "pz", "E")} | {
            "pdg_id": truth[name].pdg_id
        }
        moved[other] = ak.zip(columns)
    expected = UED.weight(events) / SUSY.weight(events)
    # A recoil changes the pair's energy, but neither its mass nor its rapidity.
    assert UED.weight(moved) / SUSY.weight(moved) == pytest.approx(expected, rel=1e-6)


def test_a_factor_depends_neither_on_the_chunk_nor_on_the_other_targets(kk_events):
    events = kk_events[:30]
    whole = reweight(events, UED, ["phase_space", UED, SUSY]).factors
    assert whole[1] == pytest.approx(1)
    parts = [reweight(part, UED, [SUSY]).factors for part in (events[:0], events[:1], events[1:])]
    assert np.hstack(parts)[0] == pytest.approx(whole[2], rel=1e-12)


def test_weights_cannot_move_a_mass(kk_events):
    with pytest.raises(ConfigError, match="Z1 has 515 GeV in kk-bottom-pair and 600 GeV"):
        reweight(kk_events[:5], UED, [SUSY.with_settings({"masses.Z": 600})])


@pytest.mark.parametrize(("name", "mass"), [("Z", 600), ("X", 120), ("N", 60)])
def test_a_mass_far_from_the_records_is_named(kk_events, name, mass):
    with pytest.raises(ConfigError, match=f"{name} has {mass} GeV in sbottom-pair, but .* record"):
        reweight(kk_events[:20], "phase_space", [SUSY.with_settings({f"masses.{name}": mass})])


def test_the_files_beams_are_used_or_contradicted(tmp_path):
    generate(UED, 20, tmp_path / "7tev.lhe", settings={"energy": 7000})
    events = read(tmp_path / "7tev.lhe", truth=True)
    source, target = (each.with_settings({"energy": 7000}) for each in (UED, SUSY))
    expected = reweight(with_beams(events, None), source, [target]).factors
    assert reweight(events, UED, [SUSY]).factors == pytest.approx(expected)
    assert reweight(with_beams(events, None), source, [SUSY]).factors == pytest.approx(expected)
    assert reweight(with_beams(events, None), UED, [SUSY]).factors != pytest.approx(expected, 0.1)
    with pytest.raises(ConfigError, match=r"at 13000 GeV, but the file's beams collide at 7000"):
        reweight(events, UED.with_settings({"energy": 13000}), [SUSY])
    for ids, energies in (((2212, -2212), (3500, 3500)), ((2212, 2212), (4000, 1600))):
        with pytest.raises(ConfigError, match="but the file's"):
            reweight(with_beams(events, Beams(ids, energies)), UED, [SUSY])


def test_a_file_whose_positron_goes_along_z_is_turned_over():
    masses, beams = {"W": 80.4, "nu": 0}, {"total_momentum": {"E": 240}}
    pairs = Hypothesis(tree("W -> l nu", masses, twice=True, **beams), {"spins": {}})
    events = Generator(pairs).events(20)
    turned = events
    for part in ("py", "pz"):
        turned = ak.with_field(turned, -events.truth[part], ("truth", part))
    turned = with_beams(turned, Beams((-11, 11), (120, 120)))
    assert pairs.weight(turned) == pytest.approx(pairs.weight(events))


def test_sums_add_and_name_each_trouble():
    ones, matched = np.ones(1000), np.ones(1000, bool)
    good = WeightSums.of(ones, np.tile([0.5, 1.5], 500), matched)
    assert ((good + good).effective_events, good.warnings("x")) == (pytest.approx(1600), [])
    for factors, found, text in (
        (ones, np.arange(1000) >= 100, "100 of 1000 events have no decay record"),
        (np.append(ones[1:], 40), matched, "heavy tail"),
        (1.3 * ones, matched, "mean factor is 1.30"),
    ):
        (warning,) = WeightSums.of(ones, factors, found).warnings("x")
        assert text in warning


def command(*arguments):
    cli.app(["reweight", "double-chain", *map(str, arguments)], standalone_mode=False)


def test_the_command_writes_a_row_for_every_event(tmp_path):
    sbottoms, tops = DATA / "lhe/sbottom.lhe.gz", DATA / "lhe/ttbar.lhe.gz"
    names = ["--from", "sbottom-pair", "--to", "phase_space", "-o", tmp_path / "weights.root"]
    with pytest.warns(CascadeSpinWarning) as caught:
        command(tops, sbottoms, *names)
    assert "have no decay record that matches" in str(caught[0].message)
    events = read(sbottoms, truth=True)
    with uproot.open(tmp_path / "weights.root") as file:
        assert file["Events"].classname == "TTree"
        rows = file["Events"].arrays()
    expected = ak.to_numpy(events.weight) * reweight(events, SUSY, ["phase_space"]).factors[0]
    assert rows.weight.to_list() == pytest.approx([0] * len(read(tops)) + list(expected))
    assert ak.all(rows.matched == (rows.file == 1))
    with pytest.raises(InputError, match="no event can be reweighted"):
        command(tops, *names)
    (tmp_path / "weights.root").write_text("the user's")
    with pytest.raises(OutputError, match="left alone"):
        command(sbottoms, *names)


def test_the_command_writes_parquet_by_the_outputs_name(tmp_path):
    pytest.importorskip("pyarrow")
    names = [DATA / "lhe/sbottom.lhe.gz", "--from", "phase_space", "--to", "sbottom-pair", "-o"]
    for output in ("w.root", "w.parquet", "w.parquet"):  # its own output may be replaced
        command(*names, tmp_path / output)
    with uproot.open(tmp_path / "w.root") as file:
        assert ak.from_parquet(tmp_path / "w.parquet").tolist() == file["Events"].arrays().tolist()
