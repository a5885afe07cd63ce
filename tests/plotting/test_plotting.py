import html
import re
import zlib

import hist
import matplotlib as mpl
import mplhep
import numpy as np
import pytest
from matplotlib._pylab_helpers import Gcf
from matplotlib.figure import Figure

from cascadespin import Config, Topology, plotting
from cascadespin.analysis._config.loading import built_in
from cascadespin.errors import OutputError
from cascadespin.inference import Distribution, Measurement

ODD = r"_$\broken{$ <script>é"


def distribution(weight=1.0, label="x"):
    return Distribution.fill(hist.axis.Regular(2, -1, 1, label=label), [-0.5, 0.5, 0.5], weight)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_values_and_errors_are_drawn_as_given():
    a, b = distribution(), distribution(3.0)
    figure = plotting.histograms({"a": a, "b": b}, plotting.Panel({("a", "b"): a - b}))
    before, after = figure.axes
    assert legend(before) == ["a", "b"]
    assert legend(after) == ["a \N{MINUS SIGN} b"]
    points, _, (bars,) = after.containers[-1]
    assert points.get_ydata().tolist() == [-2, -4]
    lengths = [np.ptp(segment[:, 1]) / 2 for segment in bars.get_segments()]
    np.testing.assert_allclose(lengths, np.sqrt([10, 20]))
    assert after.get_ylim()[0] < -4 - np.sqrt(20)


def test_samples_differ_without_colour_and_keep_their_look():
    def looks(*names):
        figure = plotting.histograms(dict.fromkeys(names, distribution()), samples="abcd")
        return [(h.get_marker(), h.get_color()) for h in figure.axes[0].get_legend().legend_handles]

    every = looks(*"abcd")
    assert len({marker for marker, _ in every}) == 4
    assert looks("c") == [every[2]]


def test_odd_text_is_drawn_as_text_and_no_global_state_changes(tmp_path):
    with mpl.rc_context({"text.usetex": True, "font.size": 40}):
        settings = dict(mpl.rcParams.copy())
        panel = plotting.Panel(
            {ODD: distribution(label=ODD)}, title=ODD, curves={ODD: ([-1, 1], [0, 3])}
        )
        figures = [
            plotting.histograms(panel),
            plotting.curves(
                {ODD: ([1, 9], [0, 1], [0.1, 0.2])}, xlabel=ODD, ylabel="", levels={ODD: 1}
            ),
            plotting.measurements(
                {ODD: {ODD: Measurement(1, 0.1), "b": Measurement(np.nan, np.nan)}}
            ),
        ]
        for figure in figures:
            assert legend(figure.axes[0]) == [ODD]
            png = plotting.save(figure, tmp_path / "a.b")
        assert dict(mpl.rcParams.copy()) == settings
    assert not Gcf.get_all_fig_managers()
    assert png.read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.b.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(OutputError, match="cannot be written"):
        plotting.save(figures[0], png / "below a file")


def test_diagrams_name_every_particle_without_overlap():
    decays = ["A$x$ -> B h j", "h -> b1 b2", "B -> C Z", "Z -> l1 l2", "C -> N j1 j2 j3"]
    final = ("j", "j1", "j2", "j3", "b1", "b2", "l1", "l2")
    bushy = Topology(decays, ["N"], {name: {"from": "jets"} for name in final}, {"h": 125})
    for topology in (bushy, *(Config.load(name).topology for name in built_in())):
        figure = plotting.decay_diagram(topology)
        texts = figure.axes[0].texts
        assert len(texts) >= len(topology.particles)
        boxes = [text.get_window_extent() for text in texts]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_report_is_self_contained_and_escapes_every_string(tmp_path):
    png = plotting.save(plotting.histograms({"a": distribution()}), tmp_path / "a")
    text = "<script>{{ 6 * 7 }}"
    table = plotting.Table(text, [text, text], [[text, text]])
    section = plotting.Section(text, [text], [text], [table], [plotting.Plot(png, text)], text)
    page = plotting.report(text, [plotting.Section("\udcff"), section], text)
    page.encode("utf-8")
    assert "<script" not in page
    assert page.count(html.escape(text)) == 16
    assert all(re.match("data:|#", link) for link in re.findall('(?:src|href)="([^"]*)', page))
    assert "data:image/png;base64,iVBOR" in page


def test_unicode_scripts_in_a_name_are_drawn(tmp_path, caplog):
    figure = plotting.curves({"a": ([0, 1], [0, 1])}, xlabel=r"$m$(χ₂⁰, \$, l⁻)", ylabel="χ₂")
    plotting.save(figure, tmp_path / "a")
    assert figure.axes[0].get_xlabel() == "$m$(χ$_{2}$$^{0}$, \\$, l$^{\N{MINUS SIGN}}$)"
    assert "glyph" not in caplog.text


def test_a_notebook_shows_a_figure_without_pyplot():
    figure = plotting.curves({"a": ([0, 1], [0, 1])}, xlabel="x", ylabel="y")
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_data_is_black_points_and_changes_no_other_look():
    with_data = plotting.histograms({"data": distribution(), "a": distribution()}).axes[0]
    without = plotting.histograms({"a": distribution()}).axes[0]
    data, a = with_data.get_legend().legend_handles
    assert (data.get_color(), data.get_marker(), data.get_linestyle()) == ("black", "o", "None")
    assert a.get_color() == without.get_legend().legend_handles[0].get_color()


def test_the_ratio_and_the_band_are_those_of_the_numbers():
    parts = {"a": distribution(), "b": distribution(3.0)}  # 4 and 8 in all
    band = Distribution(parts["a"].axis, np.array([0, 4, 8, 0.0]), np.diag([0, 1, 16, 0.0]))
    stack, ratio = plotting.data_against_prediction(distribution(2.0), parts, band=band).axes
    assert legend(stack) == ["Data", "b", "a", "Uncertainty"]
    np.testing.assert_allclose(ratio.containers[0][0].get_ydata(), [0.5, 0.5])
    np.testing.assert_allclose([bar.get_height() for bar in ratio.containers[-1]], [0.5, 1])


def test_empty_and_negative_predictions_are_drawn_with_or_without_data():
    parts = {"empty": distribution(0.0), "negative": distribution(-1.0)}
    assert len(plotting.data_against_prediction(distribution(), parts).axes) == 2
    (axes,) = plotting.data_against_prediction(None, parts).axes
    assert axes.get_ylim()[0] <= -2


@pytest.mark.parametrize("name", ["CMS", "ATLAS"])
def test_an_experiments_figure_fits_a_column(name):
    label = r"Helicity angle $\cos\theta^*(\ell^\pm)$ in the rest frame of the second neutralino"
    parts = {f"Background number {n}": distribution(-2e4 * n + 9e4, label) for n in range(5)}
    options = {"status": "Work in progress", "simulation": True, "luminosity": 138, "energy": 13.6}
    with plotting.style(name, year=2018, **options):
        figure = plotting.data_against_prediction(distribution(2.5e5, label), parts, title="Title")
        figure.draw_without_rendering()
        stack, ratio = figure.axes
        texts = [*stack.texts, stack.get_legend(), stack.yaxis.label, ratio.xaxis.label]
        boxes = [text.get_window_extent() for text in texts]
        whole = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.4
    assert figure.bbox_inches.count_contains(whole.corners()) == 4
    assert all(box.padded(-2).count_overlaps(boxes) == 1 for box in boxes)
    assert boxes[-3].y0 > stack.transData.transform((0, 5e5))[1]


def test_a_pdf_has_only_true_truetype_fonts_also_from_the_users_own_figure(tmp_path):
    with mpl.rc_context(mplhep.style.CMS):
        own = Figure(figsize=(6, 6))
        axes = own.subplots()
        plotting.histograms({"a": distribution(label=r"$\cos\theta$")}, ax=axes)
        mplhep.cms.label("Preliminary", ax=axes)
        assert axes.xaxis.label.get_fontsize() == mplhep.style.CMS["font.size"]
        plotting.save(own, tmp_path / "own", ["pdf"])
    plotting.histograms({"a": distribution(label="Жук")}).savefig(tmp_path / "ours.pdf")
    for path in tmp_path.iterdir():
        pdf = path.read_bytes()
        streams = re.findall(rb"/Length1 .*?stream\n(.*?)endstream", pdf, re.DOTALL)
        assert b"/Type3" not in pdf
        assert {zlib.decompress(stream)[:4] for stream in streams} == {b"\0\1\0\0"}


def test_a_probability_ends_at_one():
    lines = {"test": ([1, 10, 100], [0.6, 0.9, 1.0])}
    assert plotting.curves(lines, xlabel="x", ylabel="y", top=1).axes[0].get_ylim()[1] == 1


def test_points_beyond_a_ratio_panel_get_arrows():
    axis = hist.axis.Regular(3, 0, 3)
    data = Distribution.fill(axis, np.repeat([0.5, 1.5, 2.5], [30, 10, 1]))
    flat = Distribution.fill(axis, [0.5, 1.5, 2.5], 10.0)
    ratio = plotting.data_against_prediction(data, {"flat": flat}).axes[1]
    arrows = {k.get_marker(): list(k.get_xdata()) for k in ratio.lines if k.get_marker() in "^v"}
    assert arrows == {"^": [0.5], "v": [2.5]}


def test_three_series_get_three_hues():
    lines = {name: ([0, 1], [0, 1]) for name in "abc"}
    drawn = plotting.curves(lines, xlabel="x", ylabel="y").axes[0].lines
    hues = mpl.colors.rgb_to_hsv([mpl.colors.to_rgb(line.get_color()) for line in drawn])[:, 0]
    assert np.diff(np.sort(hues)).min() > 0.07


def test_a_plain_histogram_is_drawn():
    filled = hist.Hist.new.Reg(4, 0, 4, label="Mass").Weight().fill([0.5, 2.5, 2.5])
    (axes,) = plotting.histograms({"mine": filled}).axes
    assert axes.get_xlabel() == "Mass"
    assert axes.get_ylim()[1] > 2
