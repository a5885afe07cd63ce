import appendix
import awkward as ak
import numpy as np
import pytest

from cascadespin import Config, Detector
from cascadespin.errors import ConfigError
from cascadespin.events import COMPONENTS, Level, make_events, make_objects, stacked

PAPER = Detector.load("paper")


def repeated(collection, pt, eta, n):
    p = pt * np.array([0.6, 0.8, np.sinh(eta), np.cosh(eta)])
    objects = make_objects(
        np.ones(n, int), dict(zip(COMPONENTS, np.tile(p, (n, 1)).T, strict=True))
    )
    met = {"px": np.full(n, -p[0]), "py": np.full(n, -p[1])}
    return make_events({collection: objects}, met, level=Level.PARTON), p


@pytest.mark.parametrize("collection", ["leptons", "photons", "jets"])
@pytest.mark.parametrize("eta", [0.3, -2.0])
def test_smearing_and_the_fit_share_the_papers_covariance(collection, eta):
    events, p = repeated(collection, 200.0, eta, 20_000)
    expected = appendix.momentum_covariance(p, collection)
    vectors = PAPER[collection].error_vectors(p[:, None])[..., 0]
    np.testing.assert_allclose(vectors.T @ vectors, expected, atol=1e-10)

    smeared = PAPER.smear(events, seed=1)
    seen = stacked(smeared[collection])
    # Along the principal axes, so that the small angular errors are checked too.
    variances, axes = np.linalg.eigh(expected[:3, :3])
    np.testing.assert_allclose(np.var(axes.T @ seen[:3], axis=1), variances, rtol=0.06)
    np.testing.assert_allclose(smeared.met.px, -seen[0], atol=1e-9)


def test_response_and_soft_term():
    detector = Detector.load("Delphes-CMS")
    smeared = detector.smear(repeated("jets", 200.0, 0.5, 20_000)[0])
    assert ak.mean(smeared.jets.pt) == pytest.approx(0.945 * 200, abs=0.5)
    assert ak.std(smeared.met.px + smeared.jets.px[:, 0]) == pytest.approx(25, rel=0.02)
    corrected = detector.jets.corrected(stacked(smeared.jets))
    assert np.hypot(*corrected[:2]).mean() == pytest.approx(200, abs=0.5)


def test_smearing_belongs_to_the_event():
    events, _ = repeated("jets", 200.0, 0.5, 10)
    whole = PAPER.smear(events, 3).jets.px.tolist()
    assert PAPER.smear(events[4:], 3).jets.px.tolist() == whole[4:]
    assert PAPER.smear(events, 4).jets.px.tolist() != whole


@pytest.mark.parametrize(
    ("pt", "eta", "seen"), [(101, 2.9, True), (99, 0, False), (200, -3.1, False)]
)
def test_acceptance(pt, eta, seen):
    events, _ = repeated("jets", pt, eta, 1)
    assert PAPER.accepts(events, "jets").tolist() == [[seen]]
    assert PAPER.without_cuts().accepts(events, "jets").tolist() == [[True]]


def test_file(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('base = "paper"\r\n[jets]\r\npt_min = 20\r\n', encoding="utf-16")
    assert Detector.load(path).jets == PAPER.with_cuts({"jets": {"pt_min": 20}}).jets
    path.write_text('base = "paper"\n[jets]\nptmin = 20\n')
    with pytest.raises(ConfigError, match=r"mine\.toml.*Did you mean 'pt_min'"):
        Detector.load(path)
    with pytest.raises(ConfigError, match="Did you mean 'paper'"):
        Detector.load("papr")


def test_a_whole_gaussian_detector_takes_nothing_from_the_learnt_default():
    stored = Detector.load("paper").model_dump(exclude={"uncertainties", "tracks"})
    detector = Config.load("single-w", {"detector": stored}).detector_for(Level.DETECTOR)
    assert (detector.response.uncertainties, detector.tracks, detector.learnt) == ({}, (), "")
