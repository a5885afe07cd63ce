"""Run the whole ttbar analysis under coffea's Runner, on NanoAOD files.

python analyses/coffea_processor.py out FILE.root ...
"""

import sys

from coffea import processor
from coffea.nanoevents import NanoAODSchema

import cascadespin

if __name__ == "__main__":
    output, *files = sys.argv[1:]
    config = cascadespin.Config.load("ttbar")

    # IterativeExecutor() and DaskExecutor(client=...) give the same result, as does DelphesSchema
    # with treename="Delphes" on Delphes files.
    runner = processor.Runner(
        processor.FuturesExecutor(workers=2), schema=NanoAODSchema, chunksize=20_000
    )
    tallies = runner({"data": files}, cascadespin.Processor(config), treename="Events")

    print(tallies["data"].cutflow)
    cascadespin.summarise(config, tallies, output)
