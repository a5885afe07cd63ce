"""A conclusion that fails a check states no verdict, wherever it is shown."""

from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from cascadespin import Config, Processor, load
from cascadespin.analysis._measurements.base.charts import Curves
from cascadespin.analysis._measurements.base.checks import sample_checks
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, Picture
from cascadespin.analysis._results import overview, terminal
from cascadespin.analysis._results.publish import publish
from cascadespin.inference._checks import Check
from cascadespin.simulation import Generator

REASON = "No hypothesis fits the data. Check the masses, which cost $5 or $6."


def texts(artist):
    return " ".join(" ".join(text.get_text() for text in artist.texts).split())


@pytest.mark.parametrize("fits", [True, False])
def test_a_failed_check_reaches_every_output(tmp_path, capsys, fits):
    config = Config.load("single-w", {"plots.draw": "curve", "plots.formats": "png"})
    checks = [Check("levels", True, "Alike."), Check("fit", fits, "It fits." if fits else REASON)]
    finding = Finding(
        "Spin",
        {"samples": {}},
        warnings=[] if fits else [f"Again: {REASON}"],
        tables=[Listing("Spins", ["", "p"], [["0", 0.001]], main=True)],
        pictures=[Picture("curve", "A curve.", Curves({"a": ([0, 1], [0, 1])}, "x", "y"))],
        headline=Headline("Spin 0 is excluded.", "parton level", "curve", checks=checks),
        more_headlines=[Headline("More events would do.", "parton level", rank=60)],
    )
    publish(config, [finding, overview.setup(config, {})], tmp_path, progress=False)
    result = load(tmp_path)
    answer, _ = result.summary["conclusions"]
    assert (answer["valid"], answer["checks"]) == (fits, [check._asdict() for check in checks])
    assert answer["text"] == ("Spin 0 is excluded." if fits else f"No verdict. {REASON}")

    terminal.show(result.summary, "Done.", result.tables)
    page, axes = (tmp_path / "report.html").read_text("utf-8"), Figure().subplots()
    for text in (capsys.readouterr().out, page):
        assert ("excluded" in text, text.count("No verdict")) == ((True, 0) if fits else (False, 2))
    assert answer["text"] in result._repr_html_()
    assert "Again" not in page
    result.figure("curve", ax=axes)
    for artist in (result.figure("curve"), axes):
        assert (REASON in texts(artist)) != fits


def templates(**changes):
    samples = {"mc": {"process": "sbottom-pair"}, "ps": {"process": "sbottom-pair"}}
    samples["ps"]["role"] = "phase_space"
    return Config.load("double-chain", {"samples": samples, "run.level": "detector", **changes})


def test_the_checks_of_levels_and_of_the_detectors_range():
    def failed(mass, **changes):
        config = templates(**{"weights.detector_errors": False}, **changes)
        events = Generator("sbottom-pair", {"masses.Z": mass}).events(40)
        tallies = {"mc": Processor(config).solve(events, "mc").counted()}
        learnt = Processor(templates()).measure(events, "mc").events
        tallies["data"] = Processor(config).solve(learnt).counted()
        checks = sample_checks(SimpleNamespace(config=config, tallies=tallies), "data", ["mc"])
        return [check.name for check in checks if not check.passed]

    assert failed(515) == []
    assert failed(6000) == ["detector range"]
    assert failed(515, detector="delphes-cms") == ["levels"]


def test_a_smeared_template_is_varied_within_the_errors_of_its_detector():
    errors = {"jet_response": 0.02, "recoil": 0.1, "missing_pt": 0}
    events = Generator("sbottom-pair").events(200)
    processor = Processor(templates(**{"detector.uncertainties": errors}))
    tally = processor.tally(events, "mc")
    assert tally.sides.keys() == {"detector_jet_response", "detector_recoil"}
    assert tally.counted("detector/") == {"delphes-cms-learnt": 200}
    assert not processor.tally(events, "ps").sides

    scaled = templates(**{"samples.mc.jet_scale": 1.02, "weights.detector_errors": False})
    expected = Processor(scaled).tally(events, "mc")
    assert not expected.sides
    found = tally.sides["detector_jet_response"]["up"].distributions["pair_mass"].values
    assert found.tolist() == expected.distributions["pair_mass"].values.tolist()
    assert found.tolist() != tally.distributions["pair_mass"].values.tolist()
