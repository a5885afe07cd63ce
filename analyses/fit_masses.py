"""Masses from 400 events and a rough start, then the spin test at those masses.

python analyses/fit_masses.py
"""

import cascadespin
from cascadespin.analysis import run_mass_fit

TRUE = {"Z": 700, "Y": 320, "X": 230, "N": 130}
START = {"Z": 805, "Y": 272, "X": 264, "N": 110}

# The templates are generated at the fitted masses, and varied within their errors.
data = {"process": "kk-bottom-pair", "events": 550, "settings": {"masses": TRUE}, "role": "data"}
overrides = {f"masses.{name}.value": value for name, value in START.items()}
config = cascadespin.Config.load("double-chain", overrides | {"samples.data": data})
summary = run_mass_fit(config).summary

for name, mass in summary["masses"].items():
    print(f"{name}: {mass['value']:.1f} ± {mass['error']:.1f} GeV, truly {TRUE[name]}")
verdict = summary["samples"]["data"]["spin_test"]
print("Preferred:", verdict["preferred"], "with p-values", verdict["p_values"])
