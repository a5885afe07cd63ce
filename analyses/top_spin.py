"""The spin density matrix of top pairs: as seen, corrected with a simulation, and in truth.

python analyses/top_spin.py [FILE.lhe.gz ...]

Parton-level files are smeared. Generated events with and without spin correlations stand beside
them, and further generated events correct them all.
"""

import sys

import cascadespin
from cascadespin.inference import SpinSums
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

topology = cascadespin.Config.load("ttbar").topology
detector = cascadespin.Detector.load("paper").with_cuts(
    {"leptons": {"pt_min": 20, "eta_max": 2.4}, "jets": {"pt_min": 30, "eta_max": 2.4}}
)


def spin_sums(events):
    result = cascadespin.reconstruct(
        detector.smear(events), topology, detector=detector, method="sample", limits={"jets": 2}
    )
    return SpinSums.fill(topology, result, match_truth(events, topology), mass_edges=[400, 550])


def generated(seed, chunks, phase_space=False):
    generator = Generator("ttbar", phase_space=phase_space)
    first, *rest = (spin_sums(generator.events(20_000, seed=seed + n)) for n in range(chunks))
    return sum(rest, first)


simulation = generated(100, 5)
samples = {path: spin_sums(cascadespin.read(path, truth=True)) for path in sys.argv[1:]}
samples["spin correlated"] = generated(200, 2)
samples["phase space"] = generated(300, 2, phase_space=True)

for name, sums in samples.items():
    print(f"\n{name}\n{'':10}" + "".join(f"{key:>18}" for key in ("D", "C_kk", "C_rr", "C_nn")))
    corrected = sums.corrected(simulation)
    for density in (sums.detector_level(), corrected, sums.truth_level()):
        values = (density[key] for key in ("D", "C_kk", "C_rr", "C_nn"))
        print(f"{density.level:10}" + "".join(f"{value!s:>18}" for value in values))
    print(f"Corrected D below 400 GeV: {corrected.binned[0]['D']} (entangled if below -1/3)")
