"""The coverage of the corrected D's total error, with a background and a wrong jet scale.

python analyses/top_spin_coverage.py [EXPERIMENTS [SIGNAL BACKGROUND]]

SIGNAL is a file of simulated top pairs with their decay record, and BACKGROUND one of any other
process. Without them, top pairs and sbottom pairs are generated and pass through the learnt
Delphes detector. Each experiment draws its data, its simulation and its background sample from
these events anew, with replacement (a bootstrap). The jet scale and the background rate of its
data are drawn from the errors that the analysis assumes.
"""

import sys

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.simulation import Generator

EXPERIMENTS = int(sys.argv[1]) if sys.argv[1:] else 100
BACKGROUND_SHARE, RATE_ERROR, JET_ERROR = 0.15, 0.2, 0.03

if sys.argv[2:]:
    files = (cascadespin.read(path, truth=True) for path in sys.argv[2:4])
    signal, background = (ak.with_field(events, 1.0, "weight") for events in files)
else:
    detector = cascadespin.Detector.load("delphes-cms-learnt")
    signal = detector.smear(Generator("ttbar").events(50_000, seed=1))
    background = detector.smear(Generator("sbottom-pair").events(20_000, seed=2))


def config(background_scale=1.0, jet_scale=1.0):
    samples = {
        "data": {"jet_scale": jet_scale, "collision_data": True},
        "ttbar": {"role": "simulation"},
        "other": {"role": "background", "scale": background_scale},
    }
    variations = {
        "jet scale": {"jet_scale": JET_ERROR},
        "background rate": {"rate": RATE_ERROR, "samples": ["other"]},
    }
    changes = {"samples": samples, "weights.variations": variations, "spin_density.mass_edges": []}
    return cascadespin.Config.load("ttbar", changes)


def analysed(settings, **samples):
    processor = cascadespin.Processor(settings)
    tallies = {name: processor.tally(events, name) for name, events in samples.items()}
    return cascadespin.summarise(settings, tallies).summary["samples"]


def drawn(events, number):
    return events[rng.integers(len(events), size=rng.poisson(number))]


whole = analysed(config(), ttbar=signal, other=background)
true = whole["ttbar"]["spin_density"]["truth"]["inclusive"]["D"]["value"]
ratio = whole["ttbar"]["yield"]["value"] / whole["other"]["yield"]["value"]
scale = ratio * BACKGROUND_SHARE / (1 - BACKGROUND_SHARE)
admixed = scale * len(background)

rng, results = np.random.default_rng(0), []
for _ in range(EXPERIMENTS):
    jet_scale, rate = rng.normal(1, [JET_ERROR, RATE_ERROR])
    found = analysed(
        config(scale, jet_scale),
        data=ak.concatenate([drawn(signal, len(signal)), drawn(background, rate * admixed)]),
        ttbar=drawn(signal, len(signal)),
        other=drawn(background, len(background)),
    )
    results.append(found["data"]["spin_density"]["corrected"])

values, errors = (np.array([r["inclusive"]["D"][k] for r in results]) for k in ("value", "error"))
pulls = (values - true) / errors
print(f"True D: {true:.3f}. Mean of {EXPERIMENTS} experiments: {values.mean():.3f}.")
print(f"Pulls: mean {pulls.mean():+.2f}, width {pulls.std():.2f}.")
print(f"Within one error: {np.mean(abs(pulls) < 1):.0%}; two: {np.mean(abs(pulls) < 2):.0%}.")
print(f"Mean total error: {errors.mean():.3f}, from")
for source in results[0]["errors"]["D"]:
    print(f"  {source:24}{np.mean([r['errors']['D'][source] for r in results]):.3f}")
