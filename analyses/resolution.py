"""How often a simulated file's events are solved and rightly assigned, and the pair's mass.

python analyses/resolution.py CONFIG FILE [EVENTS [DETECTOR]]
python analyses/resolution.py ttbar tests/data/delphes/ttbar.root
"""

import sys

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.truth import is_right, match_truth

name, path, *rest = sys.argv[1:]
config = cascadespin.Config.load(name, {"detector": rest[1]} if rest[1:] else {})
topology = config.topology
events = cascadespin.read(path, truth=True, max_events=int(rest[0]) if rest else None)
found = cascadespin.Processor(config).solve(events, means=["pair_mass"])
true = match_truth(events[found.selected.rows], topology)
known = ak.to_numpy(ak.num(true) > 0)
result, jets, true = found.result[known], found.selected.events[known], true[known]
solved = ak.to_numpy(result.status == cascadespin.Status.OK)
right = ak.to_numpy(ak.any(is_right(result.solutions[:, :1], true, topology), axis=1))
print(f"{solved.sum()} of {len(solved)} selected events solved: {solved.mean():.1%}")
print(f"The first solution has the right objects in {right[solved].mean():.1%} of those")

# No method can be right where a quark has no jet of its own within the acceptance.
jets, true = jets.jets[found.selected.detector.accepts(jets, "jets")], true[:, 0]
quarks = [true[n] for n, visible in topology.visible.items() if visible.collection == "jets"]
distances = [jets.deltaR(quark) for quark in quarks]
nearest = np.array([ak.fill_none(ak.argmin(ak.mask(d, d < 0.4), axis=1), -1) for d in distances])
whole = (np.diff(np.sort(nearest, axis=0), axis=0, prepend=-1) > 0).all(axis=0)
print(
    f"Every quark has a jet in {whole.sum()} events, of which {right[whole].mean():.1%} are right"
)

first, second = topology.chains
ratio = ak.to_numpy(result.mean_pair_mass / (true[first] + true[second]).mass)[solved]
low, median, high = np.percentile(ratio - 1, [16, 50, 84])
print(f"Pair mass over its true value: median {median:+.1%}, half-width {(high - low) / 2:.2%}")
