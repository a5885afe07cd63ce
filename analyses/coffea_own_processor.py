"""Reconstruct top pairs inside your own coffea processor, from your own NanoAOD objects.

python analyses/coffea_own_processor.py FILE.root ...
"""

import importlib
import sys

import awkward as ak
import hist
from coffea import processor
from coffea.nanoevents import NanoAODSchema

import cascadespin


class TopPairMass(processor.ProcessorABC):
    def __init__(self):
        self.topology = cascadespin.Config.load("ttbar").topology
        self.detector = cascadespin.Detector.load("delphes-cms").with_cuts({"jets": {"pt_min": 30}})

    def process(self, events):
        objects = {
            "electrons": events.Electron[events.Electron.pt > 20],
            "muons": events.Muon[events.Muon.pt > 20],
            "jets": events.Jet[abs(events.Jet.eta) < 2.4],
            "met": events.PuppiMET if "PuppiMET" in events.fields else events.MET,
        }
        solutions = cascadespin.reconstruct(
            objects, self.topology, detector=self.detector, method="sample", limits={"jets": 2}
        ).solutions

        mass = (solutions.p4.top + solutions.p4.antitop).mass
        is_lazy = not isinstance(events, ak.Array)  # in coffea's Dask mode
        kind = importlib.import_module("hist.dask") if is_lazy else hist
        histogram = kind.Hist.new.Regular(12, 300, 1500, label="m(tt) [GeV]").Weight()
        histogram.fill(ak.flatten(mass), weight=ak.flatten(solutions.weight))
        return {"solved": ak.sum(ak.num(solutions) > 0), "mass": histogram}


if __name__ == "__main__":
    runner = processor.Runner(processor.IterativeExecutor(), schema=NanoAODSchema)
    result = runner({"data": sys.argv[1:]}, TopPairMass(), treename="Events")
    print(result["solved"], "events solved")
    print(result["mass"])
