import gzip
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from cascadespin.events import COLLECTIONS, flat, stacked
from cascadespin.io import read

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="session")
def samples():
    return DATA


@pytest.fixture(scope="session")
def lhe_text():
    """Three top pairs."""
    text = gzip.decompress((DATA / "lhe/ttbar.lhe.gz").read_bytes()).decode()
    return "</event>\n".join([*text.split("</event>\n")[:3], "</LesHouchesEvents>\n"])


@pytest.fixture(scope="session")
def partons():
    return read(DATA / "lhe/ttbar.lhe.gz", truth=True)


@pytest.fixture(scope="session")
def delphes_branches():
    with uproot.open(DATA / "delphes/ttbar.root") as file:
        return file["Delphes"].arrays(filter_name="*.*", entry_stop=40, how=dict)


@pytest.fixture(scope="session")
def delphes_events():
    return read(DATA / "delphes/ttbar.root", max_events=40, truth=True)


@pytest.fixture
def write_root(tmp_path):
    def write(branches, name="events.root", tree="Events", rntuple=False, **options):
        path = tmp_path / name
        with path.open("w+b") as stream, uproot.recreate(stream, **options) as file:
            (file.mkrntuple if rntuple else file.mktree)(tree, dict(branches))
        return path

    return write


@pytest.fixture(scope="session")
def assert_same():
    """Compares all that reconstruction sees, and the weights."""

    def compare(found, expected, atol=1e-9):
        assert len(found) == len(expected)
        for kind in COLLECTIONS:
            assert ak.num(found[kind]).tolist() == ak.num(expected[kind]).tolist(), kind
            np.testing.assert_allclose(stacked(found[kind]), stacked(expected[kind]), 1e-9, atol)
            for label in ("charge", "flavour", "btag"):
                np.testing.assert_array_equal(flat(found[kind][label]), flat(expected[kind][label]))
        for name in ("px", "py"):
            np.testing.assert_allclose(flat(found.met[name]), flat(expected.met[name]), 0, atol)
        np.testing.assert_allclose(flat(found.weight), flat(expected.weight))

    return compare
