"""The luminosity that excludes the wrong spin in the double chain, over a grid of masses.

python analyses/reach.py [PARENT_MASSES [LIGHTEST_MASSES]]

The masses are in GeV, as in 400,800,1200. The two particles in between keep their places in the
gap between these. The result is at smeared parton level, with the built-in branching fractions, for
a true sbottom. Copy the script to map your own config. It draws reach.pdf and reach.png.
"""

import sys

import numpy as np

import cascadespin
from cascadespin import plotting

EVENTS = 20_000


def luminosities(parent, lightest):
    """The 1/fb for 3 and for 5 standard deviations; NaN where they are out of reach."""
    nominal = cascadespin.Config.load("double-chain")
    masses = {name: mass.value for name, mass in nominal.masses.items()}
    ends = masses["N"], masses["Z"]
    changes = {
        f"masses.{name}.value": float(np.interp(mass, ends, (lightest, parent)))
        for name, mass in masses.items()
    }
    changes |= {f"samples.{name}": None for name in nominal.named("phase_space")}
    changes |= {f"samples.{name}.events": EVENTS for name in nominal.tested}
    summary = cascadespin.run(nominal.updated(changes)).summary
    if not summary["conclusions"][0]["valid"]:
        return [np.nan, np.nan]
    reach = summary["separation"]["reach"]["susy"]
    return [reach[key]["luminosity"] or np.nan for key in ("3_sigma", "5_sigma")]


def main(parents="400,600,800,1000", lightest="50,250"):
    parents, lines = np.array(parents.split(","), float), {}
    for low in map(float, lightest.split(",")):
        heavier = parents[parents > low]
        found = [luminosities(parent, low) for parent in heavier]
        for parent, (three, five) in zip(heavier, found, strict=True):
            print(f"Parent {parent:g}, lightest {low:g}: {three:.1f} and {five:.1f} /fb")
        for sigmas, values in zip((3, 5), np.transpose(found), strict=False):
            lines[rf"{sigmas}$\sigma$, lightest {low:g} GeV"] = heavier, values
    with plotting.style(log_y=True):
        labels = {"xlabel": "Sbottom mass [GeV]", "ylabel": "Luminosity needed [fb$^{-1}$]"}
        plotting.save(plotting.curves(lines, **labels), "reach")


if __name__ == "__main__":
    if len(sys.argv) > 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
