"""Spin and chirality without a model.

python analyses/spin_moments.py
"""

import cascadespin
from cascadespin.inference import spin_bound
from cascadespin.simulation import Generator

ANGLE = "cos_helicity_signed"

print("Legendre coefficients of the near lepton's charge times its helicity cosine")
for process in ("neutralino-chargino", "kk-zw"):
    chirality = Generator(process).settings["chirality"]["Z"]
    entry = {"process": process, "events": 50_000, "role": "data"}
    samples = {
        "default": entry,
        "chirality flipped": entry | {"settings": {"chirality": {"Z": -chirality}}},
        "isotropic": entry | {"role": "phase_space"},
        "reference": entry | {"role": "phase_space"},
    }
    tallies = cascadespin.run(cascadespin.Config.load("single-chain", {"samples": samples})).tallies
    response = tallies.pop("reference").moments[f"response/{ANGLE}"]
    for name, tally in tallies.items():
        bound = spin_bound(ANGLE, tally.moments[f"legendre/{ANGLE}"], response)
        sigmas = ", ".join(f"{z:.1f} sigma for {s:g}" for s, z in bound.significances.items())
        first, second = bound.coefficients
        print(
            f"  {process}, {name}: spin >= {bound.spin:g} ({sigmas}); c1 = {first}, c2 = {second}"
        )
