import numpy as np
import pytest
from scipy.integrate import trapezoid

from cascadespin.errors import ConfigError
from cascadespin.model._production.pdf import PartonDensities
from cascadespin.simulation import Generator

X = np.geomspace(1e-6, 1, 4000)


@pytest.mark.parametrize("scale", [20, 181, 3000])
def test_shipped_grid_obeys_the_sum_rules(scale):
    pdf = PartonDensities("cteq6l1", 0, scale)
    for quark, valence in ((2, 2), (1, 1), (3, 0)):
        number = trapezoid(pdf.xf(quark, X) - pdf.xf(-quark, X), np.log(X))
        assert number == pytest.approx(valence, rel=0.015, abs=1e-6)  # the rest is below x = 1e-6
    momentum = trapezoid(sum(pdf.xf(f, X) for f in (21, 1, 2, 3, 4, -1, -2, -3, -4)), X)
    assert 0.95 < momentum < 1  # b quarks carry the rest


@pytest.mark.parametrize(("scale", "madgraph"), [(172.5, 0.1180617), (515, 0.1019914)])
def test_strong_coupling_is_madgraphs(scale, madgraph):
    assert PartonDensities("cteq6l1", 0, scale).alpha_s(scale) == pytest.approx(madgraph, rel=1e-5)


def toy(x, scale):
    return x**-0.3 * (1 - x) ** 5 * np.log(scale)


@pytest.fixture
def lhapdf_set(tmp_path):
    """Only gluons, in two subgrids, of which the first has just two scales."""
    pytest.importorskip("parton")
    folder = tmp_path / "Toy"
    folder.mkdir()
    (folder / "Toy.info").write_text(
        "SetIndex: 900\nAlphaS_Qs: [10, 1000]\nAlphaS_Vals: [0.2, 0.1]\n"
    )
    x = np.concatenate([np.geomspace(1e-6, 0.1, 50, endpoint=False), np.linspace(0.1, 1, 40)])
    lines = ["Format: lhagrid1", "---"]
    for scales in ([2, 5], [5, 50, 500, 5000]):
        lines += [" ".join(map(str, x)), " ".join(map(str, scales)), "2 21"]
        lines += [f"0 {toy(a, q)}" for a in x for q in scales] + ["---"]
    (folder / "Toy_0000.dat").write_text("\n".join(lines) + "\n")
    return folder


@pytest.mark.parametrize("scale", [3, 100])
def test_a_set_on_disk_is_interpolated(lhapdf_set, scale):
    pdf = PartonDensities(f"{lhapdf_set}/", 0, scale)
    x = np.geomspace(1e-5, 0.8, 50)
    assert pdf.xf(21, x) == pytest.approx(toy(x, scale), rel=1e-3)
    assert pdf.alpha_s(100) == pytest.approx(1 / 7.5)
    assert pdf.lhapdf_id == 900


def test_a_set_replaces_the_shipped_one_by_name(lhapdf_set, monkeypatch):
    monkeypatch.setenv("LHAPDF_DATA_PATH", str(lhapdf_set.parent))
    partons = Generator("ttbar", {"pdf": "Toy"}).records(0, 500).particles.pdg_id[:, :2]
    assert np.all(partons == 21)
    with pytest.raises(ConfigError, match="cross-section is 0 pb with Toy"):
        Generator("kk-zw", {"pdf": "Toy"}).events(1)


def test_a_missing_or_damaged_set_is_explained(lhapdf_set):
    with pytest.raises(ConfigError, match="no LHAPDF6 set found"):
        PartonDensities(str(lhapdf_set / "other"), 0, 100)
    with pytest.raises(ConfigError, match="member 1 cannot be read"):
        PartonDensities(str(lhapdf_set), 1, 100)
    grid = lhapdf_set / "Toy_0000.dat"
    grid.write_text(grid.read_text()[:-500])
    with pytest.raises(ConfigError, match="member 0 cannot be read"):
        PartonDensities(str(lhapdf_set), 0, 100)
