"""The spin of the Z boson, from lepton pairs that CMS recorded in collisions at 7 TeV.

python analyses/z_spin.py CSV [OUTPUT]

CSV is Zee_Run2011A.csv or Zmumu_Run2011A.csv of CMS Open Data, as published in
github.com/cms-opendata-education/cms-jupyter-materials-english. The result goes to OUTPUT, by
default z_spin/, and the figure of the subtraction to z_spin.pdf and z_spin.png beside it.

The files come without simulation, so the templates pass through the detector learnt from Delphes.
That corrects for the cuts and the boson's recoil. It does not correct for the real trigger and
identification efficiencies, for any cut that was made before publication, or for backgrounds, and
the errors leave these out. The generator is of leading order, and lacks the loss of polarisation at
high pT. Only the angle is tested, since the model does not describe the mass or the pT this well.
The phase-space sample has the Z's production. Gluons make a scalar at other rapidities, where the
cuts act otherwise, so the line of spin 0 in the figure is not flat.
"""

import sys
from pathlib import Path

import cascadespin
from cascadespin import plotting
from cascadespin.inference import Moments, legendre_quantities, spin_bound

ANGLE = "cos_collins_soper"
CUTS = {"electrons": {"pt_min": 25, "eta_max": 2.5}, "muons": {"pt_min": 20, "eta_max": 2.1}}


def config(path, events):
    with path.open(encoding="utf-8") as file:
        kind = "muons" if "dxy1" in file.readline() else "electrons"
    columns = {"pt": "pt", "eta": "eta", "phi": "phi", "charge": "Q"}
    return cascadespin.Config.load(
        "z-ll",
        {
            f"input.branches.{kind}": [{k: f"{c}{n}" for k, c in columns.items()} for n in (1, 2)],
            "visible.lm.from": kind,
            "visible.lp.from": kind,
            "selection.objects.leptons": CUTS[kind],
            "run.energy": 7000,
            "hypotheses.scalar.spins": {"Z": 0},
            "samples": {
                "data": {"files": [str(path)], "label": "Data"},
                "vector": {"hypothesis": "sm", "events": events, "label": "Spin 1"},
                "scalar": {"hypothesis": "scalar", "events": events, "label": "Spin 0"},
                "ps": {"hypothesis": "sm", "events": events, "role": "phase_space"},
            },
            "spin_test.observables": [ANGLE],
        },
    )


def subtraction(result):
    """The paper's method: the data's Legendre moments less those of isotropic decays."""
    moments = {}
    for name in ("data", "ps"):
        events = result.event_sample(name)
        moments[name] = Moments.fill(legendre_quantities(ANGLE, events.observable(ANGLE)[:, 0]))
    return [
        spin_bound(ANGLE, moments["data"], moments["ps"], method=method)
        for method in ("subtract", "correct")
    ]


def figure(result):
    shapes = {
        k: t.distributions[ANGLE].rebinned(2).normalised(1) for k, t in result.tallies.items()
    }
    lines = {name: shapes[name] - shapes["ps"] for name in ("vector", "scalar", "data")}
    labels = {"data": "CMS data", "vector": "Spin 1", "scalar": "Spin 0"}
    with plotting.style(labels=labels, title=r"Z $\to\ell\ell$ at 7 TeV, less phase space"):
        return plotting.histograms(plotting.Panel(lines, "Difference in share of events"))


def main(path, output="z_spin", events=200_000):
    result = cascadespin.run(config(Path(path), events), output=output)
    subtracted, corrected = subtraction(result)
    print(f"Subtraction: a spin of 1 or more at {subtracted.significances[1]:.1f} sigma")
    print(f"Corrected for the cuts: c2 = {corrected.coefficients[1]}, where spin 1 has 0.5 at most")
    print(f"Spin test: {result.summary['conclusions'][0]['text']}")
    print(__doc__.split("\n\n")[-1])
    plotting.save(figure(result), output)
    return result


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
