"""Sbottom or KK bottom? Build the spin test, and check its claims on independent events.

    python analyses/spin_test.py [SBOTTOM KKBOTTOM [EVENTS [DETECTOR]]]

The data is cut from the first EVENTS events of the two files, or else from events generated with
other seeds. Parton-level events are smeared, and the templates follow the level of the data.
"""

import sys

import numpy as np

import cascadespin
from cascadespin.events import Level
from cascadespin.inference import SpinTest
from cascadespin.io import open_source

PROCESSES = {"susy": "sbottom-pair", "ued": "kk-bottom-pair"}
ANGLES = ["cos_production", "cos_opening", "cos_helicity_b", "cos_decay_near", "cos_decay_far"]
SIZE = 150

samples = {name: {"process": process, "events": 40_000} for name, process in PROCESSES.items()}
for number, (name, process) in enumerate(PROCESSES.items(), 1):
    origin = {"process": process, "events": 60_000}
    if sys.argv[1:]:
        path = sys.argv[number]
        origin = {"files": [path], "smear": open_source(path).level == Level.PARTON}
    samples[f"{name}_data"] = origin | {"role": "data"}
options = dict(zip(("run.max_events", "detector"), sys.argv[3:], strict=False))
config = cascadespin.Config.load("double-chain", {"samples": samples} | options)
result = cascadespin.run(config, workers=1)

templates = {name: result.event_sample(name) for name in PROCESSES}
test = SpinTest(templates, angles=ANGLES, pseudo_experiments=2000)
print(test.verdict(result.event_sample("ued_data")[:400]), "\n")
print("Events needed:", test.separation().events_needed)
print("  with the angles only:", test.angles_only.separation().events_needed, "\n")

# The events of a sample are in random order, so each slice is an independent experiment.
test = SpinTest(templates, pseudo_experiments=2000)
right, rejected, misfit = [], [], []
for name in PROCESSES:
    data = result.event_sample(f"{name}_data")
    for start in range(0, len(data) - SIZE + 1, SIZE):
        verdict = test.verdict(data[start : start + SIZE])
        right.append(verdict.preferred == name)
        rejected.append(verdict.p_values[name] < 0.05)
        misfit.append(verdict.goodness_of_fit[name] < 0.05)
print(
    f"{len(right)} slices of {SIZE} events: right in {np.mean(right):.1%}; the truth has a "
    f"p-value under 5% in {np.mean(rejected):.1%}, and such a fit in {np.mean(misfit):.1%}"
)
