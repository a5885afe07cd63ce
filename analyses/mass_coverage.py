"""Do the mass fit's errors cover? Pulls from independent experiments of equal size.

    python analyses/mass_coverage.py [EXPERIMENTS [EVENTS [DETECTOR]]]

By default there are 96 experiments of 400 accepted events, with the detector `paper`. They take
turns between sbottom and KK-bottom pairs and between four spectra. Each starts with every mass 15%
off, in a direction of its own, and takes about 15 CPU seconds.
"""

import itertools
import sys

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.errors import CascadeSpinError, ConfigError
from cascadespin.simulation import Generator

EXPERIMENTS = int(sys.argv[1]) if sys.argv[1:] else 96
EVENTS = int(sys.argv[2]) if sys.argv[2:] else 400
PROCESSES = ["sbottom-pair", "kk-bottom-pair"]
SPECTRA = [(515, 180, 144, 97), (800, 400, 250, 100), (600, 250, 200, 150), (1000, 500, 420, 300)]

topology = cascadespin.Config.load("double-chain").topology
detector = cascadespin.Detector.load(sys.argv[3] if sys.argv[3:] else "paper")
rng = np.random.default_rng(0)
cases = [(process, np.array(masses)) for masses in SPECTRA for process in PROCESSES]


def rough(masses):
    """The topology with each mass 15% up or down, such that no decay is forbidden."""
    while True:
        start = masses * rng.choice([0.85, 1.15], len(masses))
        try:
            return topology.with_masses(dict(zip("ZYXN", start, strict=True)))
        except ConfigError:
            continue


pulls, whitened, failed = {process: [] for process in PROCESSES}, [], 0
deviations = {}
for seed, (process, masses) in zip(range(EXPERIMENTS), itertools.cycle(cases)):
    generator = Generator(process, {"masses": dict(zip("ZYXN", masses.tolist(), strict=True))})
    events = detector.smear(generator.events(12 * EVENTS, seed=seed), seed)
    accepted = ak.num(cascadespin.assignments(events, topology, detector=detector)) > 0
    try:
        fit = cascadespin.fit_masses(
            events[accepted][:EVENTS],
            rough(masses),
            detector=detector,
            limits={"jets": 2},
            profiles=False,
            seed=seed,
        )
    except CascadeSpinError as error:
        failed += 1
        print(process, error, flush=True)
        continue
    print(process, fit, flush=True)
    off = np.array([mass.value for mass in fit.masses.values()]) - masses
    pulls[process].append(off / np.sqrt(np.diag(fit.covariance)))
    whitened.append(np.linalg.solve(np.linalg.cholesky(fit.covariance), off))
    deviations.setdefault(tuple(masses.tolist()), []).append(off)

# The masses are strongly correlated. The last row tests the whole covariance.
groups = pulls | {"both": [*itertools.chain(*pulls.values())], "decorrelated": whitened}
for name, rows in groups.items():
    if len(rows) < 2:
        continue
    mean, width, n = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1), len(rows)
    print(f"{name:15} mean {mean.round(2)} ± {n**-0.5:.2f}", end="   ")
    print(f"width {width.round(2)} ± {(2 * n - 2) ** -0.5:.2f}")
for masses, rows in deviations.items():
    rms, worst = np.sqrt(np.mean(np.square(rows), axis=0)), np.max(np.abs(rows) / masses)
    print(f"{masses}: rms deviation {rms.round(1)} GeV, largest {worst:.1%}")
print("Failed fits:", failed)
