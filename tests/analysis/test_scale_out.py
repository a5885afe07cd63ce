"""coffea's executors and a real Dask cluster give what one process gives."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from cascadespin import Config, Processor, read, run, summarise
from cascadespin.analysis._execution import checkpoints

distributed = pytest.importorskip("distributed")
coffea = pytest.importorskip("coffea.processor")
nanoevents = pytest.importorskip("coffea.nanoevents")

# coffea warns of branches that these small files lack, and Dask leaves sockets to the collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:coffea", "ignore::UserWarning:coffea", "ignore::ResourceWarning"
)

CONFIG = {"samples": {}, "run": {"smear": True, "truth": False}, "reconstruction.draws": 20}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def nanoaod(samples, tmp_path_factory):
    """The Delphes top pairs, in the layout of NanoAOD."""
    events = read(samples / "delphes/ttbar.root")

    def branches(objects, **more):
        kinematics = {name: getattr(objects, name) for name in ("pt", "eta", "phi", "mass")}
        return ak.zip({k: ak.values_astype(v, np.float32) for k, v in kinematics.items()} | more)

    tree = {name: np.arange(len(events)) for name in ("run", "luminosityBlock", "event")}
    for name, flavour in (("Electron", 11), ("Muon", 13)):
        leptons = events.leptons[events.leptons.flavour == flavour]
        tree[name] = branches(leptons, charge=ak.values_astype(leptons.charge, np.int32))
    tree["Jet"] = branches(events.jets, btagDeepFlavB=events.jets.btag * 1.0)
    for name in ("MET", "PuppiMET"):
        tree |= {f"{name}_pt": events.met.pt, f"{name}_phi": events.met.phi}
    path = tmp_path_factory.mktemp("nano") / "nano.root"
    with uproot.recreate(path) as file:
        file.mktree("Events", tree)
    return path


@pytest.fixture(scope="module")
def delphes(samples, tmp_path_factory):
    """The same events without their record, under the names that coffea sees in split branches."""
    collections = {}
    with uproot.open(samples / "delphes/ttbar.root") as file:
        for name, values in file["Delphes"].arrays(filter_name="*.*", how=dict).items():
            collection, leaf = name.split(".")
            collections.setdefault(collection, {})[leaf] = values
    tree = {name: ak.zip(leaves) for name, leaves in collections.items() if name != "Particle"}
    path = tmp_path_factory.mktemp("delphes") / "delphes.root"
    with uproot.recreate(path) as file:
        file.mktree("Delphes", tree, counter_name="{}_size".format, field_name="{0}/{0}.{1}".format)
    return path


@pytest.mark.parametrize("schema", ["DelphesSchema", "NanoAODSchema"])
def test_coffea_executors(samples, delphes, nanoaod, client, assert_same, schema):
    is_delphes = schema == "DelphesSchema"
    file, tree = (delphes, "Delphes") if is_delphes else (nanoaod, "Events")
    config = Config.load("ttbar", CONFIG)
    expected = run(config, {"tops": samples / "delphes/ttbar.root" if is_delphes else file})
    for executor in (
        coffea.IterativeExecutor(status=False),
        coffea.FuturesExecutor(workers=2, status=False),
        coffea.DaskExecutor(client=client, status=False),
    ):
        runner = coffea.Runner(executor, schema=getattr(nanoevents, schema), chunksize=200)
        tallies = runner({"tops": [str(file)]}, Processor(config), treename=tree)
        assert_same(tallies["tops"], expected.tallies["tops"])
    cutflow = summarise(config, tallies).summary["samples"]["tops"]["cutflow"]
    assert cutflow == expected.summary["samples"]["tops"]["cutflow"]


def test_a_dask_worker_killed_mid_run_costs_time_only(samples, client, assert_same, monkeypatch):
    config = Config.load("ttbar", CONFIG)
    files = [samples / "delphes/ttbar.root"] * 2
    expected = run(config, files).tallies["data"]
    victims, usual = [min(client.run(os.getpid).values())], checkpoints.RunningSum.add

    def add(*arguments):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)
        usual(*arguments)

    monkeypatch.setattr(checkpoints.RunningSum, "add", add)
    result = run(config.updated({"run.chunk_size": 130}), files, scheduler=client.scheduler.address)
    assert not victims
    assert_same(result.tallies["data"], expected)


def test_the_scripts(nanoaod, tmp_path):
    def script(name, *arguments):
        command = [sys.executable, Path(__file__).parents[2] / "analyses" / name, *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    solved = run(Config.load("ttbar", {"samples": {}}), nanoaod).tallies["data"].statuses["OK"]
    assert f"'with a solution': {solved}" in script("coffea_processor.py", tmp_path / "a", nanoaod)
    assert (tmp_path / "a/report.html").exists()
    words = script("coffea_own_processor.py", nanoaod).split()
    assert int(words[words.index("events") - 1]) >= solved > 20
