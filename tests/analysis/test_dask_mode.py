"""coffea's eager, virtual and Dask modes give the same numbers."""

import runpy
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

from cascadespin import Config, Processor, reconstruct, run, summarise
from cascadespin.errors import InputError

dask = pytest.importorskip("dask")
dak = pytest.importorskip("dask_awkward")
nanoevents = pytest.importorskip("coffea.nanoevents")
dataset_tools = pytest.importorskip("coffea.dataset_tools")

# coffea warns of branches that the small file lacks.
pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:coffea", "ignore::UserWarning:coffea"
)

ROOT = Path(__file__).parents[2]
NANO = str(ROOT / "tests/data/nanoaod/ttbar.root")


def opened(mode, **options):
    return nanoevents.NanoEventsFactory.from_root({NANO: "Events"}, mode=mode, **options).events()


def computed(lazy):
    return dask.compute(lazy, scheduler="sync")[0]


def columns(lazy):
    return set().union(*dak.necessary_columns(lazy).values())


def fileset(**steps):
    return {"tops": {"files": {NANO: {"object_path": "Events", **steps}}}}


def test_your_own_processor():
    own = runpy.run_path(str(ROOT / "analyses/coffea_own_processor.py"))["TopPairMass"]()
    lazy = dataset_tools.apply_to_fileset(own, fileset(steps=[[0, 150], [150, 400]]))["tops"]
    read = columns(lazy["solved"])
    assert {"Jet_pt", "Muon_charge", "Jet_btagDeepFlavB"} <= read
    assert not [name for name in read if name.startswith(("Gen", "HLT", "puWeight", "Jet_jetId"))]
    found = computed(lazy)
    assert found["solved"] > 20
    for mode in ("eager", "virtual"):
        expected = own.process(opened(mode))
        assert found["solved"] == expected["solved"]
        np.testing.assert_allclose(found["mass"].values(), expected["mass"].values(), 1e-9)


def test_whole_events_and_objects_by_role():
    def results(events):
        muon = ak.firsts(events.Muon)
        masked = events.mask[ak.num(events.Jet) > 2]
        by_role = {"lepton": muon, "met": events.MET}
        return [
            reconstruct(given, "single-w")
            for given in (events[events.HLT.IsoMu24], masked, by_role)
        ]

    lazy = results(opened("dask", steps_per_file=2))
    assert not [name for name in columns(lazy[2]) if "Muon" not in name and "MET" not in name]
    for typed, found, expected in zip(
        lazy, computed(lazy), results(opened("virtual")), strict=True
    ):
        assert typed.type.content == expected.type.content
        assert ak.any(ak.num(found.solutions) > 0)
        assert ak.array_equal(found, expected, equal_nan=True)
    with pytest.raises(InputError, match="met is in memory"):
        reconstruct({"muons": opened("dask").Muon, "met": opened("virtual").MET}, "single-w")


@pytest.mark.parametrize("steps", [{}, {"steps": [[n, n + 40] for n in range(0, 400, 40)]}])
def test_the_processor_is_normalised_by_the_stored_sum(steps):
    sample = {"files": [NANO], "role": "simulation", "cross_section": 2.0}
    config = Config.load("single-w", {"samples": {"tops": sample}, "weights.luminosity": 1})
    tallies = computed(dataset_tools.apply_to_fileset(Processor(config), fileset(**steps)))
    found, expected = (
        r.summary["samples"]["tops"] for r in (summarise(config, tallies), run(config))
    )
    assert found["cutflow"] == expected["cutflow"]
    assert found["yield"] == pytest.approx(expected["yield"])
