"""The roots, the posterior weights and the chi2 distribution, against generated events' truth.

python analyses/validate.py
"""

import awkward as ak
import numpy as np

import cascadespin
from cascadespin.simulation import Generator
from cascadespin.truth import is_right, match_truth

PAPER = cascadespin.Detector.load("paper")
EVENTS, SEED = 100_000, 7

print("Exact events: the share with the truth within 1 MeV of a root, and its posterior weight")
for name, process, settings in (
    ("single-chain", "neutralino-chargino", {}),
    ("single-chain", "kk-zw", {}),
    ("single-chain", "kk-zw", {"kk_quark_mass": 565}),
    ("ttbar", "ttbar", {"widths": {"top": 0, "W": 0}}),
):
    topology = cascadespin.Config.load(name).topology
    events = Generator(process, settings).events(EVENTS, seed=SEED)
    true = match_truth(events, topology)[:, 0]
    found = cascadespin.reconstruct(
        events, topology, detector=PAPER.without_cuts(), weights="posterior"
    ).solutions
    is_true = True
    for particle in topology.invisible:
        is_true = is_true & ((found.p4[particle] - true[particle]).p < 1e-3)
    posterior = ak.mean(ak.sum(found.weight * is_true, axis=1))
    equal = ak.mean(ak.mean(is_true, axis=1))
    print(
        f"  {process} {settings}: {ak.mean(ak.any(is_true, axis=1)):.3%}; "
        f"weight {posterior:.3f} against {equal:.3f} if equal, a ratio of {posterior / equal:.3f}"
    )

print("Smeared sbottom pairs: chi2 of the right assignment, with masses drawn within their errors")
topology = cascadespin.Config.load("double-chain").topology
events = Generator("sbottom-pair").events(40_000, seed=SEED)
true, rng = match_truth(events, topology), np.random.default_rng(SEED)
for scale in (1, 0.3, 0.1):
    tables = PAPER.model_dump()
    for region in (region for kind in ("leptons", "jets") for region in tables[kind]["resolution"]):
        for term in ("noise", "stochastic", "constant", "linear", "eta", "theta", "phi"):
            region[term] *= scale
    detector = cascadespin.Detector(**tables)
    smeared, chi2 = detector.smear(events, SEED), []
    accepted = [ak.all(detector.accepts(smeared, kind), axis=1) for kind in ("leptons", "jets")]
    for rows in np.array_split(np.flatnonzero(np.all(accepted, axis=0)), len(events) // 100):
        measured = {
            name: {"value": rng.normal(mass.value, scale * mass.error), "error": scale * mass.error}
            for name, mass in topology.masses.items()
        }
        options = {"detector": detector, "keep": "all", "epsilon": 0, "chi2_max": np.inf}
        found = cascadespin.reconstruct(smeared[rows], topology.with_masses(measured), **options)
        right = found.solutions.chi2[is_right(found.solutions, true[rows], topology)]
        chi2.append(ak.to_numpy(ak.flatten(right[ak.num(right) == 1])))
    error = np.std([batch.mean() for batch in chi2]) / np.sqrt(len(chi2))
    chi2 = np.concatenate(chi2)
    print(
        f"  all errors x {scale}: mean {chi2.mean():.2f} ± {error:.2f}, "
        f"above 5.99 in {np.mean(chi2 > 5.99):.1%}"
    )
