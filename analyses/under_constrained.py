"""The pair mass of an under-constrained tree, beside the standard variables that stand in for it.

python analyses/under_constrained.py [CONFIG FILE]

FILE is a simulation with its decay record, for the config `ditau`, `higgs-ww` or `slepton-pair`.
Without one, slepton pairs are generated and pass through the learnt Delphes detector.
"""

import sys

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

VARIABLES = ["pair_mass", "visible_mass", "collinear_mass", "transverse_mass", "maos_mass"]

config = cascadespin.Config.load(sys.argv[1] if sys.argv[1:] else "slepton-pair")
if sys.argv[1:]:
    events = cascadespin.read(sys.argv[2], truth=True)
else:
    sleptons = cascadespin.Hypothesis(config.topology, {"spins": {"slepton": 0, "lsp": 0.5}})
    detector = cascadespin.Detector.load("delphes-cms-learnt")
    events = detector.smear(Generator(sleptons).events(20_000, seed=1))

result = cascadespin.reconstruct(events, config)
solved = result.status == cascadespin.Status.OK
failed = result.status == cascadespin.Status.NO_SOLUTION
print(f"{ak.sum(solved)} of {ak.sum(solved | failed)} selected events are solved.")

true = match_truth(events[solved], config.topology)
result, true = result[solved][ak.num(true) > 0], true[ak.num(true) > 0][:, 0]
first, second = config.topology.chains
true_mass = np.asarray((true[first] + true[second]).mass)
print(f"{len(result)} of them have the tree in their decay record.")

print(f"{'Over the true mass':20}{'defined':>9}{'median':>9}{'resolution':>12}")
for name in (name for name in VARIABLES if name in config.catalogue):
    ratio = np.asarray(result[f"mean_{name}"]) / true_mass
    low, median, high = np.nanpercentile(ratio, [16, 50, 84])
    print(
        f"{name:20}{np.isfinite(ratio).mean():9.0%}{median:9.3f}{(high - low) / 2 / median:12.1%}"
    )

pulls = np.asarray((result.mean_pair_mass - true_mass) / result.std_pair_mass)
print(f"Pulls of the pair mass: mean {pulls.mean():+.2f}, width {pulls.std():.2f}.")
print(f"The prior's share of its variance: {np.median(result.prior_share_pair_mass):.0%}.")
