"""The example on collision data, on made-up files of the same layout."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import uproot

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "analyses" / "z_to_tau_tau.py"))
SIZE = 120


def skim(path, seed, weight):
    rng = np.random.default_rng(seed)
    ranges = {"pt": (21, 50), "eta": (-2, 2), "phi": (-3, 3), "iso": (-0.05, 0.15), "mt": (0, 40)}
    floats = {f"{k}_{n}": rng.uniform(*ends, SIZE) for k, ends in ranges.items() for n in "12"}
    floats |= {"m_1": np.full(SIZE, 0.106), "m_2": rng.uniform(0.14, 1.4, SIZE)}
    floats |= {"pt_met": rng.uniform(0, 30, SIZE), "phi_met": rng.uniform(-3, 3, SIZE)}
    floats |= {"weight": np.full(SIZE, weight)}
    columns = {name: values.astype(np.float32) for name, values in floats.items()}
    columns |= {f"q_{n}": rng.choice(np.int32([-1, 1]), SIZE) for n in "12"}
    with uproot.recreate(path) as file:
        file.mktree("Events", {name: x.dtype for name, x in columns.items()}).extend(columns)
    passed = (columns["mt_1"] < 30) & (columns["iso_1"] >= 0) & (columns["iso_1"] < 0.1)
    same = columns["q_1"] == columns["q_2"]
    return weight * np.array([(passed & ~same).sum(), (passed & same).sum()])


def test_the_yields_are_those_counted_by_hand(tmp_path, capsys):
    files = {"data": SCRIPT["DATA"]} | {k: names for k, (_, names) in SCRIPT["SIMULATION"].items()}
    seeds = iter(range(100))
    counted = {
        key: sum(
            skim(tmp_path / f"{name}Skim.root", next(seeds), 1 if key == "data" else 0.25)
            for name in names
        )
        for key, names in files.items()
    }
    expected = {key: opposite for key, (opposite, _) in counted.items()}
    expected["Multijets"] = 0.8 * (2 * counted["data"][1] - sum(s for _, s in counted.values()))

    summary = SCRIPT["main"](tmp_path, None).summary
    found = {key: entry["selected_yield"]["value"] for key, entry in summary["groups"].items()}
    assert found == pytest.approx(expected)
    errors = summary["groups"]["Multijets"]["yield_errors"]
    assert errors["multijet rate"] == pytest.approx(0.2 * expected["Multijets"])
    assert f"{expected['data']:10.0f}" in capsys.readouterr().out
