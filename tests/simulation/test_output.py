"""Generated files, and the writers behind them."""

import awkward as ak
import numpy as np
import pylhe
import pytest
import uproot
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cascadespin.errors import ConfigError, OutputError
from cascadespin.io import read
from cascadespin.io._writers.lhe import _scientific
from cascadespin.simulation import Generator, generate
from cascadespin.simulation._generator import BLOCK


@pytest.mark.parametrize("ending", ["lhe", "lhe.gz", "root"])
def test_a_file_reads_back_as_the_generators_events(tmp_path, ending):
    path, sizes = tmp_path / f"events.{ending}", []
    generate("kk-zw", BLOCK + 5, path, seed=3, settings={"masses.Z": 190}, progress=sizes.append)
    expected = Generator("kk-zw", {"masses.Z": 190}).events(BLOCK + 5, seed=3)
    found = read(path, truth=True)
    assert sizes == [BLOCK, 5]
    for name in ("leptons", "photons", "taus", "truth"):
        both = (ak.nan_to_num(each[name]) for each in (found, expected))  # unknown charged parts
        assert ak.almost_equal(*both, rtol=1e-14, atol=0)


def test_pylhe_reads_our_files(tmp_path):
    value, error = generate("sbottom-pair", 20, tmp_path / "events.lhe.gz")
    file = pylhe.LHEFile.fromfile(tmp_path / "events.lhe.gz")
    assert (file.init.procInfo[0].xSection, file.init.procInfo[0].error) == (value, error)
    expected = Generator("sbottom-pair").records(0, 20).particles
    particles = [event.particles for event in file.events]
    for theirs, ours, shift in (("id", "pdg_id", 0), ("mother1", "mother1", 1), ("e", "E", 0)):
        found = [[getattr(particle, theirs) for particle in event] for event in particles]
        assert np.allclose(found, ak.to_numpy(expected[ours]) + shift, rtol=1e-14, atol=0)


def test_a_root_file_is_a_ttree_with_the_cross_section(tmp_path):
    value, _ = generate("ttbar", 5, tmp_path / "a:b.root")
    with (tmp_path / "a:b.root").open("rb") as raw, uproot.open(raw) as file:
        assert file["Events"].classname == "TTree"
        assert file["Events/nParticle"].array().to_list() == [12] * 5
        assert file["Run/cross_section"].array().to_list() == [value]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=4))
@example([0.0, -1.0, 1000.0, 999.9999999999999, 0.09999999999999999, 9.999999999999996, 1e-97])
def test_numbers_keep_fifteen_digits(values):
    found = [float(word) for word in _scientific(np.array(values)).tobytes().split()]
    assert found == pytest.approx(values, rel=1e-14, abs=0)


def test_a_bad_request_leaves_no_file(tmp_path):
    with pytest.raises(OutputError, match=r"End its name with \.root, \.lhe or \.lhe\.gz"):
        generate("ttbar", 5, tmp_path / "events.txt")
    with pytest.raises(ConfigError, match="1 or more"):
        generate("ttbar", 0, tmp_path / "events.lhe")
    assert not list(tmp_path.iterdir())
