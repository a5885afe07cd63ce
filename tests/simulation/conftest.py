import runpy
from pathlib import Path

import awkward as ak
import numpy as np
import pytest


@pytest.fixture(scope="session")
def comparison():
    """The functions of the comparison script, which find angles with vector's boosts."""
    return runpy.run_path(str(Path(__file__).parents[2] / "analyses" / "compare_generator.py"))


@pytest.fixture(scope="session")
def check_kinematics():
    """Asserts mass shells, and momentum and colour conservation at every vertex."""

    def check(records, tolerance=1e-11):
        rows = {name: ak.to_numpy(records.particles[name]) for name in records.particles.fields}
        p4 = np.array([rows[name] for name in ("E", "px", "py", "pz")])
        scale = p4[0].max(axis=1, keepdims=True)
        shell = p4[0] ** 2 - (p4[1:] ** 2).sum(axis=0) - rows["mass"] ** 2
        assert np.all(np.abs(shell) < tolerance * scale**2)
        assert np.all(p4[0] > 0)
        index = np.arange(p4.shape[2])
        for mother in [0, *np.flatnonzero(rows["status"][0] == 2)]:
            before = (index == mother) | ((index == 1) & (mother == 0))
            flow = 1 * before - (rows["mother1"] == mother)
            assert np.all(np.abs((p4 * flow).sum(axis=2)) < tolerance * scale.T)
            for tag in np.setdiff1d([rows["colour1"], rows["colour2"]], 0):
                net = 1 * (rows["colour1"] == tag) - (rows["colour2"] == tag)
                assert not (net * flow).sum(axis=1).any()
        return rows

    return check
