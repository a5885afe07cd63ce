"""What backgrounds and systematic errors cost, and the HistFactory workspace that holds them.

    python analyses/systematics.py [OUTPUT]

The last case is written to the folder OUTPUT, with its workspaces.
"""

import sys

import cascadespin

TEMPLATES = {
    "susy": {"process": "sbottom-pair", "events": 40_000},
    "ued": {"process": "kk-bottom-pair", "events": 40_000},
}
# No Standard Model process of the generator has four leptons. This stands in for other new
# physics with the same final state: a lighter pair with isotropic cascades.
OTHER = {"process": "sbottom-pair", "role": "background", "settings": {"masses": {"Z": 480}}}
BACKGROUND = {
    "samples": TEMPLATES | {"other": OTHER},
    "spin_test.backgrounds": {"other": {"fraction": 0.3, "error": 0.2}},
}
VARIATIONS = {"jes": {"jet_scale": 0.03}, "scale": {"scale_factor": 2}, "mass": {"masses": True}}
CASES = {
    "no systematics": {},
    "30% background": BACKGROUND,
    "systematics": {"weights.variations": VARIATIONS},
}

print(f"{'Events needed':22}{'all observables':>18}{'angles only':>18}")
for title, changes in CASES.items():
    config = cascadespin.Config.load("double-chain", {"samples": TEMPLATES} | changes)
    output = sys.argv[1] if sys.argv[1:] and title == "systematics" else None
    needed = cascadespin.run(config, output=output, workers=1).summary["events_needed"]
    cells = [
        f"{needed[key]:.0f} ± {needed['errors'][key]:.0f}" if needed[key] else "not reached"
        for key in ("likelihood", "angles_only")
    ]
    print(f"{title:22}{cells[0]:>18}{cells[1]:>18}", flush=True)
