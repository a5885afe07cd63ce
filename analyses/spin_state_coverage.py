"""The coverage of a helicity fraction and an unfolded distribution, and false entanglement.

python analyses/spin_state_coverage.py [EXPERIMENTS]

Each experiment has its own Standard Model top pairs. All are corrected with one simulation whose
decays are isotropic. Both pass through the learnt Delphes detector. Then isotropic decays are
weighted to product states that lie on the bounds of entanglement, and tested at truth level.
"""

import sys

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.inference import SpinSums
from cascadespin.observables import helicity_angle, spin_cosines
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

EXPERIMENTS, EVENTS = int(sys.argv[1]) if sys.argv[1:] else 200, 1500
NAMES = [f"data{number}" for number in range(EXPERIMENTS)]
changes = {
    "samples": {"flat": {"role": "simulation"}} | {name: {} for name in NAMES},
    "spin_density": {"particles": ["Wp"], "simulation": "flat"},
    "unfolding": {"observables": ["cos_opening"], "simulation": "flat"},
    "observables.cos_opening.bins": 4,
    "reconstruction.draws": 16,
}
config = cascadespin.Config.load("ttbar", changes)
processor, detector = cascadespin.Processor(config), cascadespin.Detector.load("delphes-cms-learnt")
correlated, isotropic = Generator("ttbar"), Generator("ttbar", phase_space=True)


def tally(generator, events, seed, name):
    return processor.tally(detector.smear(generator.events(events, seed=seed)), name)


def report(label, pulls):
    one, two = (np.mean(np.abs(pulls) < errors) for errors in (1, 1.96))
    print(f"{label}: mean pull {np.mean(pulls):+.2f}, covered {one:.0%} and {two:.0%}")


first, *rest = (tally(isotropic, 20_000, 10**6 + k, "flat") for k in range(2 + EXPERIMENTS // 28))
tallies = {name: tally(correlated, EVENTS, seed, name) for seed, name in enumerate(NAMES)}
samples = cascadespin.summarise(config, tallies | {"flat": sum(rest, first)}).summary["samples"]

print("The intervals should cover the truth in 68% and 95% of the experiments.")
levels = [samples[name]["spin_density"] for name in NAMES]
for key in ("fL_Wp", "f0_Wp", "fR_Wp"):
    true = np.mean([level["truth"]["inclusive"][key]["value"] for level in levels])
    found = [level["corrected"]["inclusive"][key] for level in levels]
    report(key, [(x["value"] - true) / x["error"] for x in found])
unfolded = [samples[name]["unfolded"]["cos_opening"] for name in NAMES]
true = np.mean([x["truth"] for x in unfolded], axis=0)
pulls = np.array([(x["values"] - true) / x["errors"]["total"] for x in unfolded])
for number, of_bin in enumerate(pulls.T, start=1):
    report(f"cos_opening, bin {number}", of_bin)

sigmas = {"Spin 1/2": [], "Spin 1": []}
for seed in range(EXPERIMENTS):
    true = match_truth(isotropic.events(EVENTS, seed=seed), config.topology)
    solutions = ak.zip({"p4": true, "weight": 1.0}, depth_limit=2)
    p4 = ak.firsts(true)
    c = spin_cosines(p4.lp, p4.top, p4.lm, p4.antitop)
    plus, minus = helicity_angle(p4.lp, p4.Wp, p4.top), helicity_angle(p4.lm, p4.Wm, p4.antitop)
    states = {
        "Spin 1/2": ((1 + c["k1"]) * (1 - c["k2"]), {}),  # opposite spins, with D = -1/3
        "Spin 1": (
            (np.sin(plus) * np.sin(minus)) ** 2,
            {"particles": ["Wp", "Wm"], "frame": "mother"},
        ),
    }
    for label, (weights, state) in states.items():
        weightings = {label: ak.fill_none(weights, 0)}
        sums = SpinSums.fill_many(config.topology, solutions, true, weightings, **state)[label]
        sigmas[label].append(max(sums.truth_level().entanglement().values()))
print("A product state may pass 1, 2 and 3 sigma in 16%, 2.3% and 0.13% of the experiments.")
for label, found in sigmas.items():
    print(
        f"{label}: passed in", ", ".join(f"{np.mean(np.array(found) > z):.1%}" for z in (1, 2, 3))
    )
