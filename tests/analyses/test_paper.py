"""The paper's command at its smallest statistics, against physics that holds at any size."""

import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from cascadespin import plotting
from cascadespin.inference import Measurement

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "analyses" / "paper"
MADGRAPH = ROOT / "tests" / "data" / "lhe"
KINDS = ("wrong_photon", "wrong_lepton", "both_wrong")


def command(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [str(SCRIPTS), *map(str, arguments)])
        runpy.run_path(str(SCRIPTS), run_name="__main__")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, save = tmp_path_factory.mktemp("paper"), plotting.save

    def save_some(figure, stem):
        """Every figure is built, but rendering them all would double the time of these tests."""
        if stem.name in ("figure-2", "figure-3a", "single-chain"):
            save(figure, stem)
        else:
            stem.with_suffix(".png").touch()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plotting, "save", save_some)
        command("-o", folder, "--scale", 0.01, "--lhe", f"susy={MADGRAPH / 'susy_single.lhe.gz'}")
    return folder


@pytest.fixture(scope="module")
def number(folder):
    numbers = json.loads((folder / "numbers.json").read_text())

    def look_up(sample, quantity, source="cascadespin"):
        entry = numbers[source][sample][quantity]
        return Measurement(**entry) if isinstance(entry, dict) else entry

    return look_up


def agree(one, other):
    difference = one - (other if isinstance(other, Measurement) else Measurement(other, 0))
    return abs(difference.significance) < 4


def test_the_manual_shows_only_figures_that_the_command_makes(folder):
    shown = set(re.findall(r"figures/(\S+)\.png", (ROOT / "docs" / "paper.md").read_text("utf-8")))
    assert {f"figure-{n}" for n in (1, 2, "3a", "3b", *range(4, 12))} <= shown
    assert shown <= {path.stem for path in folder.glob("*.png")}
    assert (folder / "single-chain.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("sample", ["susy", "ued", "ued_kk", "susy_ps", "ued_ps", "ued_kk_ps"])
def test_the_right_assignment_always_has_two_solutions(number, sample):
    assert number(sample, "exactly_two").value == 1


@pytest.mark.parametrize(
    ("sample", "madgraph"), [("susy", (0.704, 1.278, 0.676)), ("ued_kk", (0.328, 1.312, 0.318))]
)
def test_table_1_agrees_with_10000_madgraph_events(number, sample, madgraph):
    for kind, expected in zip(KINDS, madgraph, strict=True):
        assert agree(number(sample, kind), Measurement(expected, 0.01))


@pytest.mark.parametrize("quantity", [*KINDS, "acceptance", "parent_pt"])
def test_a_file_is_analysed_like_a_generated_sample(number, quantity):
    assert agree(number("susy", quantity), number("susy", quantity, "Les Houches file"))


def test_only_the_wrong_photon_knows_of_the_production(number):
    # Swapping the leptons involves one chain's invariants, which no boost or polarisation changes.
    assert agree(number("ued", "wrong_lepton"), number("ued_kk", "wrong_lepton"))
    for harder, softer in (("ued", "ued_kk"), ("ued_kk", "susy")):
        assert (number(softer, "wrong_photon") - number(harder, "wrong_photon")).significance > 5


def test_a_majorana_fermion_gives_lines_of_opposite_slope(number):
    plus, minus = number("susy", "P1+1"), number("susy", "P1-1")
    assert plus.significance > 4
    assert agree(plus, minus.scaled(-1))
    assert agree(number("susy", "a2"), 0)


def test_the_jet_lepton_mass_has_its_closed_form(number):
    z, y, x = 515, 180, 144
    produced, decayed = z**2 / (z**2 + 2 * y**2), x**2 / (x**2 + 2 * y**2)  # longitudinal shares
    assert agree(number("kk_bottom", "truth.P2_mass"), (3 * produced - 1) * (3 * decayed - 1) / 10)
    assert agree(number("sbottom", "truth.P2_mass"), 0)


def test_the_fit_keeps_the_difference_in_the_production_angle(number):
    for sample in ("sbottom", "kk_bottom"):
        assert number(sample, "jets20.chi2_efficiency").value > 0.99
        assert (
            number(sample, "jets100.acceptance").value < number(sample, "jets20.acceptance").value
        )
    gap = number("kk_bottom", "jets20.A_prod") - number("sbottom", "jets20.A_prod")
    assert gap.significance > 2


def test_the_footnote_follows_from_the_papers_asymmetries(number):
    expected = (2 * 1.645) ** 2 / np.sum(np.square([0.119 - 0.042, 0.026 - 0.003]))
    assert number("needed_paper", "closed_form") == pytest.approx(expected, abs=2)
    assert number("needed_paper", "pseudo_experiments") == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("file", "message"), [("ttbar.lhe.gz", "every event must list"), ("none.lhe", "none.lhe")]
)
def test_a_wrong_file_stops_the_command_before_it_writes(tmp_path, file, message):
    with pytest.raises(SystemExit, match=message):
        command("-o", tmp_path / "out", "--lhe", f"sbottom={MADGRAPH / file}")
    assert not (tmp_path / "out").exists()
