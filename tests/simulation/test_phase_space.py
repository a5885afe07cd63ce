from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from scipy import stats

from cascadespin import Config, read
from cascadespin.errors import CascadeSpinWarning, InputError, OutputError
from cascadespin.io._formats.lhe import LheFile
from cascadespin.io._writers.lhe import write_lhe
from cascadespin.simulation import PROCESSES, generate, redecay
from cascadespin.simulation._flat import flat_decay
from cascadespin.truth import match_truth

HEADER = """<LesHouchesEvents version="3.0">
<header><initrwgt><weight id='up'>mu = 2 & more</weight></initrwgt></header>
<init>
2212 2212 6500 6500 0 0 0 0 -4 2
1.0D+00 0.3 1 7
2.0 0.4 1 8
</init>"""
# A three-body decay with daughters before their mother, a recoil copy, and a spectator.
EVENT = """<event npLO=" 1 ">
9 7 -1.2345678901234567e-03 91.2 0.0078 0.118
21 -1 0 0 501 502 0 0 80 80 0 0 1
21 -1 0 0 503 501 0 0 -70 70 0 0 1
2 1 8 8 504 0 30 0 0 30 0 0 -1
-2 1 8 0 0 504 0 40 0 40 0 0 1
22 1 8 8 0 0 -30 -40 0 50 0 0.5 1
25 2 1 2 0 0 0 0 0 120 125 0 0
21 1 1 2 503 505 0 0 20 20 0 0 1
25 2 6 6 0 0 0 0 0 120 125 0 0
21 1 1 2 505 502 0 0 -10 10 0 0 1
# a comment
<rwgt>
<wgt id='up'> 0.5 </wgt>
</rwgt>
</event>
"""
UNDECAYED = EVENT.replace("25 2 ", "25 1 ")


def load(path):
    return ak.concatenate(list(LheFile(path).records(10_000, extras=True)))


@pytest.fixture
def write(tmp_path):
    def write(events):
        path = tmp_path / "in.lhe"
        path.write_text(f"{HEADER}\n{events}</LesHouchesEvents>\n")
        return path

    return write


def test_decays_turn_flat_and_all_else_stays(tmp_path, comparison, check_kinematics):
    source, target = tmp_path / "in.lhe", tmp_path / "out.lhe.gz"
    generate("ttbar", 6000, source)
    sizes = []
    redecay(source, target, progress=sizes.append)
    before, after = load(source), load(target)
    assert sum(sizes) == 6000
    old, new = check_kinematics(before), check_kinematics(after, 1e-9)
    produced = old["mother1"] < 1
    for name in old:
        kept = produced if name in ("px", "py", "pz", "E", "spin") else ...
        assert np.array_equal(old[name][kept], new[name][kept]), name
    for key, values in comparison["observables"](PROCESSES["ttbar"], after).items():
        if "P1" in key or key == "opening cos":
            assert stats.kstest(values, stats.uniform(-1, 2).cdf).pvalue > 1e-4, key


def test_a_foreign_file_keeps_its_weights_and_gets_a_flat_dalitz_plot(write, tmp_path):
    source, target = write(EVENT * 3000), tmp_path / "out.lhe"
    redecay(source, target)
    before, after = load(source), load(target)
    assert LheFile(target).header == HEADER
    for name in set(before.fields) - {"particles"}:
        assert before[name].to_list() == after[name].to_list()
    assert after.weight[0] == -1.2345678901234567e-03
    assert ak.array_equal(before.particles[:, 5:].E, after.particles[:, 5:].E)
    assert ak.array_equal(before.particles.lifetime, after.particles.lifetime)
    energies = ak.to_numpy(after.particles.E[:, 2:5])
    assert energies.sum(axis=1) == pytest.approx(120)
    for energy in energies.T:
        assert stats.kstest(energy / 60, stats.beta(2, 1).cdf).pvalue > 1e-3


def test_the_seed_decides_the_result_and_root_gets_the_cross_section(write, tmp_path):
    source = write(EVENT)
    texts = []
    for seed in (1, 1, 2):
        redecay(source, tmp_path / "out.lhe.gz", seed=seed)
        texts.append((tmp_path / "out.lhe.gz").read_bytes())
    assert texts[0] == texts[1] != texts[2]
    redecay(source, tmp_path / "out.root")
    with uproot.open(tmp_path / "out.root") as file:
        assert file["Run"].arrays().to_list() == [{"cross_section": 3, "cross_section_error": 0.5}]


def decay_at_rest(masses, size=4000):
    parent = np.tile([[100.0], [0], [0], [0]], size)
    masses = np.tile(np.array(masses, float)[:, None], size)
    momenta = flat_decay(parent, parent[0], masses, np.random.default_rng(0))
    assert np.allclose(momenta.sum(axis=1), parent, atol=1e-9)
    assert np.allclose(momenta[0] ** 2 - (momenta[1:] ** 2).sum(axis=0), masses**2, atol=1e-8)
    return momenta


@pytest.mark.parametrize("bodies", [3, 4, 6])
def test_massless_energies_follow_their_beta_distribution(bodies):
    for energy in decay_at_rest([0] * bodies)[0]:
        assert stats.kstest(energy / 50, stats.beta(2, bodies - 2).cdf).pvalue > 1e-3


def test_massive_daughters_do_not_depend_on_their_order():
    masses = [0, 5, 30, 60]
    forward, backward = decay_at_rest(masses)[0], decay_at_rest(masses[::-1])[0, ::-1]
    for a, b in zip(forward, backward, strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-3


def test_the_input_is_never_overwritten(write, tmp_path):
    source = write(EVENT)
    text = source.read_text()
    (tmp_path / "link.lhe").symlink_to(source)
    for path, output in ((source, source), (tmp_path / "link.lhe", source)):
        with pytest.raises(OutputError, match="is also an input"):
            redecay(path, output)
    assert source.read_text() == text


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (UNDECAYED, "lists no decay"),
        (EVENT + EVENT.replace("30 0 0 30", "35 0 0 35"), "event 2: particle 25 is not the sum"),
        (EVENT.replace("0 50 0 0.5", "0 50 130 0.5"), "not heavier than its daughters"),
        (EVENT.replace("25 2 1 2", "25 2 8 8"), "loop of mothers"),
        (EVENT + EVENT[:100], "damaged|truncated"),
    ],
    ids=["no decay", "open", "closed", "loop", "cut"],
)
def test_a_bad_file_is_explained_and_the_earlier_output_stays(write, tmp_path, events, message):
    target = tmp_path / "out.lhe"
    redecay(write(EVENT), target)
    earlier = target.read_text()
    with pytest.raises(InputError, match=message):
        redecay(write(events), target)
    assert target.read_text() == earlier
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.lhe", "out.lhe"]


def test_events_without_a_decay_are_counted(write, tmp_path):
    with pytest.warns(CascadeSpinWarning, match="1 of 2 events list no decay"):
        redecay(write(EVENT + UNDECAYED), tmp_path / "out.lhe")


@pytest.mark.parametrize("listed_in", [0, 58])
def test_a_resonance_that_is_not_listed_keeps_its_mass(tmp_path, listed_in):
    source = LheFile(Path(__file__).parents[1] / "data/lhe/ttbar.lhe.gz")
    records = next(source.records(60))
    rows = records.particles
    hidden = (abs(rows.pdg_id) == 24) & (np.arange(60) >= listed_in)
    for name in ("mother1", "mother2"):  # the W's row stays, as a copy that nothing refers to
        skips = hidden[rows[name]] & (rows[name] >= 0)
        rows[name] = ak.where(skips, rows[name][rows[name]], rows[name])
    rows["status"] = ak.where(hidden, -2, rows.status)
    write_lhe(
        tmp_path / "in.lhe",
        source.header,
        [ak.with_field(records, rows, "particles")],
        compress=False,
    )
    redecay(tmp_path / "in.lhe", tmp_path / "out.lhe")
    topology = Config.load("ttbar").topology
    old, new = (
        match_truth(read(tmp_path / f"{n}.lhe", truth=True), topology) for n in ("in", "out")
    )
    assert ak.sum(new.Wp.pdg_id == 0) == 60 - listed_in
    np.testing.assert_allclose(ak.ravel(new.Wp.mass), ak.ravel(old.Wp.mass), 1e-6)
    assert ak.all(abs(new.lp.pt - old.lp.pt) > 1e-3)
