"""A release's stored results still open, and their configs still give their numbers.

The folders were written by that release from the files of tests/data, and are never made again.
"""

from pathlib import Path

import numpy as np
import pytest

import cascadespin

RESULTS = sorted(path.parent for path in Path(__file__).parent.glob("*/*/summary.json"))
DATA = Path(__file__).parents[1] / "data"


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key, inner in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(inner, (*path, key))
    else:
        yield path, tree


def numbers(summary):
    return {
        path: value
        for path, value in leaves(summary)
        if isinstance(value, int | float) and path[0] not in {"format", "provenance"}
    }


@pytest.mark.parametrize("folder", RESULTS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_config_gives_its_stored_numbers(folder):
    stored = cascadespin.load(folder)
    here = {
        f"samples.{name}.files": [str(DATA.joinpath(*Path(f).parts[-2:])) for f in sample.files]
        for name, sample in stored.config.samples.items()
        if sample.files
    }
    again = cascadespin.run(stored.config.updated(here))

    then, now = numbers(stored.summary), numbers(again.summary)
    assert len(then) > 100
    # The spin test sorts events into folds by a hash, which the last bit of another CPU changes.
    folded = {path for path in then if {"spin_test", "events_needed", "separation"} & {*path}}
    for paths, relative, absolute in ((then.keys() - folded, 1e-4, 1e-7), (folded, 0.3, 0.2)):
        expected = pytest.approx({path: then[path] for path in paths}, relative, absolute)
        assert {path: now.get(path) for path in paths} == expected
    for name, histogram in stored.histograms.items():
        slack = 0.2 * histogram.values().max() if name.endswith("spin_discriminant") else 1e-6
        np.testing.assert_allclose(again.histograms[name].values(), histogram.values(), 1e-5, slack)
