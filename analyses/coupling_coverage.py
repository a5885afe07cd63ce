"""How often the intervals of a coupling cover its true value.

    python analyses/coupling_coverage.py [EXPERIMENTS [CHIRALITY]]

Each experiment has 1,000 generated and smeared single chains with a mixed chirality. They are
fitted with one simulation whose decays are isotropic.
"""

import sys

import numpy as np

import cascadespin
from cascadespin.simulation import Generator

EXPERIMENTS = int(sys.argv[1]) if sys.argv[1:] else 200
TRUE = float(sys.argv[2]) if sys.argv[2:] else 0.6
PROCESS, SIZE = "neutralino-chargino", 1000

couplings = {"hypothesis": PROCESS, "measure": ["chirality.Z"], "simulation_events": 100_000}
config = cascadespin.Config.load(
    "single-chain", {"samples": {}, "couplings": couplings, "run.smear": True}
)
processor = cascadespin.Processor(config)
events = Generator(PROCESS, {"chirality": {"Z": TRUE}}).events(EXPERIMENTS * SIZE, seed=1)
tallies = {
    f"experiment {n}": processor.tally(events[n * SIZE : (n + 1) * SIZE])
    for n in range(EXPERIMENTS)
}
samples = cascadespin.summarise(config, tallies).summary["samples"]
fits = [samples[name]["couplings"]["chirality.Z"] for name in tallies]

values, errors = np.transpose([(fit["value"], fit["error"]) for fit in fits])
print(f"Median value and error: {np.median(values):.3f} ± {np.median(errors):.3f}, truly {TRUE}")
for key in ("interval_68", "interval_95"):
    print(f"{key} covers in {np.mean([fit[key][0] <= TRUE <= fit[key][1] for fit in fits]):.1%}")
print(
    f"The goodness of fit is below 5% in {np.mean([f['goodness_of_fit'] < 0.05 for f in fits]):.1%}"
)
