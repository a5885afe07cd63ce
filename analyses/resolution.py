"""How many events of a simulated file are solved, and how well the pair's mass comes out.

python analyses/resolution.py ttbar tests/data/delphes/ttbar.root
"""

import sys

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.truth import match_truth

config, path = cascadespin.Config.load(sys.argv[1]), sys.argv[2]
topology = config.topology
selected = cascadespin.Processor(config).select(cascadespin.read(path, truth=True))
events = selected.events
seen = ak.without_field(events, "truth")
result = cascadespin.reconstruct(seen, topology, detector=selected.detector, **dict(config.options))
solved = result.status == cascadespin.Status.OK
print(f"{ak.sum(solved)} of {len(events)} selected events solved: {ak.mean(solved):.1%}")

true = match_truth(events, topology)
judged = solved & (ak.num(true) > 0)
found, true = result.solutions[judged], true[judged][:, 0]
first, second = topology.chains
mean = ak.mean((found.p4[first] + found.p4[second]).mass, weight=found.weight, axis=1)
low, median, high = np.percentile(mean / (true[first] + true[second]).mass - 1, [16, 50, 84])
print(f"Pair mass over its true value: median {median:+.1%}, half-width {(high - low) / 2:.2%}")
