"""A stored result: its answer, its tallies, and drawing it again."""

import json
import re
import shutil
from pathlib import Path

import browser
import hist
import numpy as np
import pytest
import uproot
from matplotlib.figure import Figure

from cascadespin import Config, cli, load, run
from cascadespin.analysis._measurements import masses
from cascadespin.analysis._measurements.base import charts
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, Picture
from cascadespin.analysis._results import archive, overview, terminal
from cascadespin.analysis._results.publish import publish
from cascadespin.analysis._results.root_titles import tlatex
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError, OutputError
from cascadespin.inference import Distribution, Measurement

TESTS = Path(__file__).parents[1]
OLDER = [TESTS / "analysis/format-1", *sorted(TESTS.glob("release/39c2717/*/"))]
SIGNED = "cos_helicity_signed"


@pytest.fixture(scope="module")
def result(samples, tmp_path_factory):
    names = {"susy": "susy_single", "ued": "ued_single", "susy_ps": "gmsb"}
    files = {name: samples / f"delphes/{file}.root" for name, file in names.items()}
    plots = {"figures": {"mass_*": {"log_y": True, "rebin": 4}}, "formats": "png"}
    return run(Config.load("single-chain", {"plots": plots}), files, tmp_path_factory.mktemp("out"))


@pytest.fixture(scope="module")
def loaded(result):
    return load(result.folder)


def points(axes, series=0):
    """The heights and errors of one series of a figure."""
    markers, _, (bars,) = axes.containers[series]
    return markers.get_ydata(), [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_loaded_result_has_the_tallies_of_the_run(result, loaded):
    assert not loaded.lacks
    assert list(loaded.figures) == list(result.figures)
    for name, tally in result.tallies.items():
        mine, theirs = tally.to_arrays("x"), loaded.tallies[name].to_arrays("x")
        assert mine.keys() == theirs.keys()
        for key, array in mine.items():
            np.testing.assert_array_equal(array, theirs[key], strict=True)
    assert len(loaded.event_sample("ued")) == result.tallies["ued"].statuses["OK"]


def test_every_chart_is_stored_as_it_is_and_can_be_drawn(tmp_path):
    axis = hist.axis.Variable([0, 1, 3, 4], label="$x$ [GeV]")
    filled, x = Distribution.fill(axis, [0.5, 2, 2, 3.5, 9], 2.0), np.arange(1.0, 4)
    every = {
        "grid": (
            charts.Histograms({("a", "b"): filled}, degree=1),
            charts.Curves({"a": (x, [1, 2, np.nan])}, "x", "y", levels={"one": np.float32(1)}),
        ),
        "stack": charts.Stack({"a": filled}, filled, filled, {"b": filled}),
        "points": charts.Points({"a": {"D": Measurement(1, np.nan)}}),
        "scan": charts.Exclusions({"a": 0.0, "b": None, "c": 0.5}, groups={"c": "A"}),
        "profile": masses.MassProfile("Z", x, x**2, 2, 1),
        "ellipses": masses.MassEllipses({"Z": 1, "Y": 2}, np.eye(2)),
    }
    pictures = [Picture(name, "", chart) for name, chart in every.items()]
    config = Config.load("single-w", {"plots.draw": []})
    findings = [Finding("", {"samples": {}}, pictures=pictures), overview.setup(config, {})]
    publish(config, findings, tmp_path / "out", progress=False)
    assert not (tmp_path / "out/plots").exists()
    stored = load(tmp_path / "out")
    difference = stored.figures["grid"].chart[0].distributions["a", "b"]
    assert difference.flow_values.tolist() == [0, 2, 4, 2, 2]
    assert [len(stored.figure(name).axes) for name in every] == [2, 2, 1, 1, 1, 1]


def test_a_damaged_archive_is_named(result, tmp_path):
    copy = shutil.copytree(result.folder, tmp_path / "copy") / archive.ARCHIVE
    whole = copy.read_bytes()
    for damaged in (b"", whole[:-500], whole[:999] + bytes(50) + whole[1049:]):
        copy.write_bytes(damaged)
        with pytest.raises(InputError, match=r"tallies\.npz: is damaged"):
            load(copy.parent)


def test_rebinning_keeps_the_covariance():
    # Each event has a solution in both of two neighbouring bins, so merging them doubles the error.
    filled = Distribution.fill(hist.axis.Regular(4, 0, 4), [[0.5, 1.5]] * 9 + [[3.5, 7]] * 4)
    finding = Finding(
        "", {"samples": {}}, pictures=[Picture("x", "", charts.Histograms({"a": filled}))]
    )
    stored = publish(Config.load("single-w"), [finding], None, progress=False)
    (axes,) = stored.figure("x", rebin=2).axes
    np.testing.assert_allclose(points(axes), [[18, 4], [6, 2]])
    assert axes.get_ylabel() == "Entries / 2"
    assert axes.get_legend().get_title().get_text() == "Outside the axis: 15%"
    (axes,) = stored.figure("x", rebin=[0, 1, 4], flow="sum").axes
    np.testing.assert_allclose(points(axes), [[9, 17], [3, 5]])
    assert not axes.get_legend().get_title().get_text()
    (axes,) = stored.figure("x", xlim=[0, 2]).axes
    assert axes.get_legend().get_title().get_text() == "Outside the axis: 31%"


def test_settings_reach_the_figure_and_the_call_wins_over_the_config(loaded):
    (axes,) = loaded.figure("mass_near_far").axes
    assert (axes.get_yscale(), len(points(axes)[0])) == ("log", 5)
    (axes,) = loaded.figure(
        "mass_near_far", style="cms", status="Preliminary", luminosity=138, energy=13, rebin=2,
        log_y=False, samples=["ued", "susy"], labels={"ued": "KK"}, colours={"ued": "green"},
        xlabel="m", ylim=(0, 9000),
    ).axes  # fmt: skip
    assert (axes.get_yscale(), len(points(axes)[0])) == ("linear", 10)
    assert (legend(axes), axes.get_xlabel(), axes.get_ylim()) == (["KK", "SUSY"], "m", (0, 9000))
    assert axes.containers[0][0].get_color() == "green"
    label = {"CMS", "Simulation Preliminary", "138 fb$^{-1}$ (13 TeV)"}
    assert {text.get_text() for text in axes.texts} == label
    own = Figure().subplots()
    assert loaded.figure(SIGNED, ax=own) is own.figure
    assert legend(own) == ["SUSY", "UED", "SUSY PS"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("style=CSM", "Did you mean 'CMS'"),
        ("rebinn=2", "Did you mean 'rebin'"),
        ("masses.Z.value=1", "unknown key 'masses'"),
        ("labels.suzy=S", "Did you mean 'susy'"),
        ("colours.susy=blurple", "is no colour"),
        ("figures.pt_z.rebin=2", "no figure 'pt_z'"),
        ("rebin=[-1, 0.33, 1]", "the figure cos_helicity_signed"),
        ("xlim=[2, 1]", "xlim is empty"),
        ("xlim=[50, 60]", "misses its axis"),
    ],
)
def test_a_wrong_setting_is_refused_before_anything_is_written(result, tmp_path, setting, message):
    command = ["plot", str(result.folder), "-o", str(tmp_path / "new"), "--set", setting]
    with pytest.raises(ConfigError, match=message):
        cli.app(command, standalone_mode=False)
    assert not (tmp_path / "new").exists()


def test_the_command_replaces_its_own_figures_and_no_others(result, tmp_path):
    command = [
        "plot",
        str(result.folder),
        "-o",
        str(tmp_path),
        "--figure",
        "pt_Z",
        "--style",
        "ATLAS",
    ]
    command += ["--set", "plots.formats=svg", "--set", "samples.ued.label=Extra dimension"]
    for _ in range(2):
        cli.app(command, standalone_mode=False)
    (figure,) = tmp_path.iterdir()
    assert all(text in figure.read_text("utf-8") for text in ("ATLAS", "Extra dimension"))
    figure.write_text("mine")
    with pytest.raises(OutputError, match="left alone"):
        cli.app(command, standalone_mode=False)
    assert figure.read_text() == "mine"


@pytest.mark.parametrize("folder", OLDER, ids=lambda folder: folder.name)
def test_an_older_result_is_drawn_and_says_what_it_lacks(folder):
    older = load(folder)
    name, sample = next(iter(older.config.catalogue)), next(iter(older.summary["samples"]))
    assert "covariances" in older.lacks
    assert not older.tallies
    with pytest.raises(InputError, match=r"run its config\.toml again"):
        older.event_sample(sample)
    with pytest.warns(CascadeSpinWarning, match="merged bins"):
        (axes,) = older.figure(name, rebin=2).axes
    stored = older.histograms[f"{sample}/{name}"].values()
    np.testing.assert_allclose(points(axes)[0], 1e4 * stored.reshape(-1, 2).sum(1) / stored.sum())
    assert older.figure(list(older.figures)[-2]).axes


def test_the_answer_comes_first_with_its_warnings(tmp_path, capsys):
    config = Config.load("single-w", {"plots.draw": [], "plots.colours.nobody": "red"})
    findings = [
        Finding("Lesser", {"samples": {}}, headline=Headline("Second.", "parton level", rank=60)),
        Finding(
            "Greater",
            warnings=["Decisive.", "Aside."],
            tables=[Listing("Shown", ["", "a"], [["n", 1]], main=True), Listing("Folded", [], [])],
            headline=Headline("First.", "detector level", warnings=["Decisive."], rank=10),
        ),
        overview.setup(config, {}),
    ]
    result = publish(config, findings, tmp_path / "out", progress=False)
    terminal.show(result.summary, "Done.", result.tables)
    printed = capsys.readouterr()
    assert printed.out.startswith("First.\nLevel: detector level.\nWarning: Decisive.\n\nSecond.")
    assert "Shown" in printed.out
    assert "no sample or series 'nobody'" in printed.err
    page = (tmp_path / "out/report.html").read_text("utf-8")
    order = ["First.", "Decisive.", "Aside.", "Second.", "Shown", "<details", "Folded"]
    assert sorted(order, key=page.index) == order


def test_a_run_draws_few_figures_each_once_and_names_the_rest(result):
    page = (result.folder / "report.html").read_text("utf-8")
    images = re.findall(r"base64,([^\"]+)", page)
    drawn = {path.stem for path in (result.folder / "plots").iterdir()}
    assert len(set(images)) == len(images) == len(drawn)
    assert {SIGNED, f"{SIGNED}_subtracted", "decay"} <= drawn
    assert "pt_Z" not in drawn
    assert all(f">{name}<" in page for name in result.figures.keys() - drawn)
    answer = json.loads((result.folder / "summary.json").read_bytes())["conclusions"][0]
    assert answer["figure_file"] == "plots/spin_probability.png"


@pytest.mark.skipif(not browser.BROWSER, reason="no Chromium is installed")
def test_the_conclusion_is_visible_without_scrolling(result, tmp_path):
    screens = browser.first_screens(result.folder / "report.html", tmp_path)
    for name, (_, height) in browser.SCREENS.items():
        assert 0 < screens[name]["conclusion"] < screens[name]["words"] < height
        assert screens[name]["image"] > 0
        assert screens[name]["overflow"] == 0
    assert screens["laptop"]["figure"] < browser.SCREENS["laptop"][1]


def test_root_titles_are_in_roots_notation_and_load_restores_them(result, loaded):
    with (result.folder / "histograms.root").open("rb") as raw, uproot.open(raw) as file:
        titles = [file[f"susy/{k}"].axis().member("fTitle") for k in result.config.catalogue]
    assert all(title.isascii() and not set(title) & set("$\\") for title in titles)
    assert any("cos#theta" in title for title in titles)
    assert all(
        h.axes[0].label == result.histograms[k].axes[0].label for k, h in loaded.histograms.items()
    )


@pytest.mark.parametrize(
    ("label", "title"),
    [
        (r"$p_\mathrm{T}$($\bar t$) [GeV]", "p_{T}(#bar{t}) [GeV]"),
        (r"$\Delta\phi(\ell^+,\,\ell^-)$", "#Delta#phi(#it{l}^{+}, #it{l}^{-})"),
        ("χ₂⁰ Λ", "#chi_{2}^{0} #Lambda"),
        (r"5\$ and $x^{a_b}$", "5$ and x^{a_{b}}"),
        ("one $ sign", "one $ sign"),
        ("$x^$", "x^{}"),
    ],
)
def test_tlatex(label, title):
    assert tlatex(label) == title
