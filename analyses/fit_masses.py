"""Masses from 400 events and a rough start, then the spin test at those masses.

python analyses/fit_masses.py
"""

import cascadespin
from cascadespin.analysis import run_mass_fit
from cascadespin.simulation import Generator

TRUE = {"Z": 700, "Y": 320, "X": 230, "N": 130}
START = {"Z": 805, "Y": 272, "X": 264, "N": 110}

# The fit alone takes events and a topology.
detector = cascadespin.Detector.load("paper")
events = detector.smear(Generator("kk-bottom-pair", {"masses": TRUE}).events(1000))
topology = cascadespin.Config.load("double-chain").topology.with_masses(START)
fit = cascadespin.fit_masses(events, topology, detector=detector, max_events=400)
for name, mass in fit.masses.items():
    print(f"{name}: {mass} GeV, truly {TRUE[name]}")
print("Correlations:", fit.correlation.round(3), sep="\n")

# The whole analysis generates its templates at the fitted masses, and varies them within errors.
data = {"process": "kk-bottom-pair", "events": 550, "settings": {"masses": TRUE}, "role": "data"}
overrides = {f"masses.{name}.value": value for name, value in START.items()}
config = cascadespin.Config.load("double-chain", overrides | {"samples.data": data})
verdict = run_mass_fit(config).summary["samples"]["data"]["spin_test"]
print("Preferred:", verdict["preferred"], "with p-values", verdict["p_values"])
