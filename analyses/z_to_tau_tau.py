"""Z -> tau tau in CMS collision data of 2012, with one muon and one hadronic tau.

python analyses/z_to_tau_tau.py FOLDER [OUTPUT]

FOLDER holds skims of the CMS Open Data records 12351 to 12359: docs/analysis.md says where they are
published. The result goes to OUTPUT, by default z_to_tau_tau/.
"""

import sys
from pathlib import Path

import numpy as np

import cascadespin

DATA = ["Run2012B_TauPlusX", "Run2012C_TauPlusX"]
SIMULATION = {
    "top": ("Top pairs", ["TTbar"]),
    "wjets": ("W + jets", ["W1JetsToLNu", "W2JetsToLNu", "W3JetsToLNu"]),
    "drell_yan": ("Drell-Yan", ["DYJetsToLL"]),
}
# Multijet events have opposite and equal charges about equally often. This is the ratio.
OPPOSITE_OVER_SAME = 0.8


def lepton(number):
    keys = {"pt": "pt", "eta": "eta", "phi": "phi", "mass": "m", "charge": "q"}
    return {key: f"{branch}_{number}" for key, branch in keys.items()}


def samples(folder):
    def files(names):
        return [str(folder / f"{name}Skim.root") for name in names]

    # The multijets are the same-sign data, less the same-sign simulation.
    multijets = {
        "role": "background",
        "group": "Multijets",
        "cuts": {"charges": {"expression": "q_1 * q_2 > 0"}},
    }
    simulated = [name for _, names in SIMULATION.values() for name in names]
    return {
        "data": {"files": files(DATA), "label": "Data"},
        "same_sign_data": multijets
        | {"files": files(DATA), "collision_data": True, "scale": OPPOSITE_OVER_SAME},
        "same_sign_simulation": multijets
        | {"files": files(simulated), "scale": -OPPOSITE_OVER_SAME},
        **{
            key: {
                "files": files(names),
                "label": label,
                "role": "signal" if key == "drell_yan" else "background",
            }
            for key, (label, names) in SIMULATION.items()
        },
    }


def config(folder):
    return cascadespin.Config.load(
        "ditau",
        {
            "input.branches": {
                "muons": lepton(1),
                "taus": lepton(2),
                "met": {"pt": "pt_met", "phi": "phi_met"},
            },
            # The charges become a cut, so that the same-sign events are reconstructed too.
            "topology.opposite_sign": None,
            "selection.objects.leptons.pt_min": 17,
            "selection.cuts.charges": {"expression": "q_1 * q_2 < 0"},
            "selection.cuts.isolated muon": {"expression": "0 <= iso_1 < 0.1"},
            "selection.cuts.not a W": {"expression": "mt_1 < 30"},
            # The files hold no covariance of the missing pT. This is typical of 2012.
            "detector": {"soft_term": 15, "soft_stochastic": 0},
            # The weights already scale to the luminosity. The errors are round assumptions.
            "weights.nominal": "weight",
            "weights.variations": {
                "luminosity": {"rate": 0.03},
                "tau efficiency": {"rate": 0.06, "samples": ["drell_yan"]},
                "W + jets rate": {"rate": 0.2, "samples": ["wjets"]},
                "multijet rate": {"rate": 0.2, "samples": ["Multijets"]},
            },
            "samples": samples(folder),
            "observables.pair_mass": {"bins": 25, "range": [0, 250]},
            "plots.observables": ["mean_pair_mass", "visible_mass"],
        },
    )


def median(edges, values):
    """The median of a histogram, by linear interpolation within its bin."""
    return np.interp(0.5, np.cumsum([0, *values]) / np.sum(values), edges)


def main(folder, output="z_to_tau_tau"):
    result = cascadespin.run(config(Path(folder)), output=output)
    summary = result.summary
    print(f"{'':12}{'selected':>10}{'solved':>10}")
    for name, entry in (summary["groups"] | {"prediction": summary["prediction"]}).items():
        print(f"{name:12}{entry['selected_yield']['value']:10.0f}{entry['yield']['value']:10.0f}")
    for name in ("data/mean_pair_mass_minus_background", "drell_yan/mean_pair_mass"):
        histogram = result.histograms[name]
        print(f"Median of {name}: {median(histogram.axes[0].edges, histogram.values()):.1f} GeV")
    return result


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
