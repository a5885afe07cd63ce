from pathlib import Path

import numpy as np
import pytest

from cascadespin._cache import cache_folder


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """An empty cache for samples and checkpoints, which still has the compiled kernels."""
    folder = tmp_path_factory.mktemp("cache")
    if kernels := cache_folder("kernels"):
        (folder / "kernels").symlink_to(kernels)
    monkeypatch.setenv("CASCADESPIN_CACHE", str(folder))
    return folder


@pytest.fixture(scope="session")
def samples():
    """The folder of the small sample files."""
    return Path(__file__).parents[1] / "data"


@pytest.fixture(scope="session")
def assert_same():
    """Checks that two tallies have identical counts, and sums that are equal to rounding."""

    def check(first, second):
        assert first.statuses["OK"] > 0
        assert list(first.cutflow.items()) == list(second.cutflow.items())
        assert first.statuses == second.statuses
        origin = {"given": 0, "normalisation": 0}  # whether they came as arrays, and were scaled
        assert first.counts | origin == pytest.approx(second.counts | origin, rel=1e-9)
        for part in vars(first).keys() - {"variations", "reweighted"}:
            mine, theirs = (
                {
                    name: sums
                    for name, sums in getattr(t, part).items()
                    if hasattr(sums, "to_arrays")
                }
                for t in (first, second)
            )
            assert mine.keys() == theirs.keys()
            for name in mine:
                others = theirs[name].to_arrays()
                for key, array in mine[name].to_arrays().items():
                    if array.dtype.kind == "f":
                        precision = max(1e-9, 4 * np.finfo(array.dtype).eps)
                        tolerance = precision * np.abs(np.nan_to_num(array)).max(initial=0)
                        np.testing.assert_allclose(array, others[key], precision, tolerance)
                    else:
                        np.testing.assert_array_equal(array, others[key])

    return check
