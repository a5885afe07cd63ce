"""Section 4: sbottom against KK-bottom pairs, by a fit of both chains. Figures 10 and 11."""

import awkward as ak
import numpy as np
from hist.axis import Regular
from published import BRANCHING_RATIOS, PAPER
from samples import Sample, means, true_momenta

from cascadespin import Config, Detector, Status, reconstruct
from cascadespin.inference import (
    Distribution,
    Moments,
    events_needed_by_asymmetries,
    pair_quantities,
)
from cascadespin.observables import opening_angle, production_angle
from cascadespin.plotting import Panel, histograms
from cascadespin.truth import is_right

SAMPLES = {
    "sbottom": Sample("SUSY", "sbottom-pair", 400_000),
    "kk_bottom": Sample("UED", "kk-bottom-pair", 400_000),
}

TOPOLOGY = Config.load("double-chain").topology
DETECTOR = Detector.load("paper")
# The paper's table has a cut of 100 GeV, but its acceptances are those of a much lower one.
JET_CUTS = (20, 100)

Z, Y, X = (TOPOLOGY.masses[name].value for name in "ZYX")
ENDPOINT2 = (Z**2 - Y**2) * (Y**2 - X**2) / Y**2  # of the jet and near lepton, equation 3.2

AXES = {
    "production": Regular(20, -1, 1, label=r"$\cos\theta_\mathrm{prod}$"),
    "jets": Regular(10, -1, 1, label=r"$\cos\theta_\mathrm{open}$ of the jets"),
    "leptons": Regular(10, -1, 1, label=r"$\cos\theta_\mathrm{open}$ of the near leptons"),
    "mass": Regular(10, 0, 1, label=r"$(m_{j\ell}\,/\,m_{j\ell}^\mathrm{max})^2$"),
}


def measure(p4, stage):
    """Histograms and means, from one set of four-momenta an event."""
    masses2 = [(p4[f"b{chain}"] + p4[f"near{chain}"]).mass2.to_numpy() for chain in (1, 2)]
    values = {
        "production": np.cos(production_angle(p4.Z1, p4.Z2)),
        "jets": np.cos(opening_angle(p4.b1, p4.Z1, p4.b2, p4.Z2)),
        "leptons": np.cos(opening_angle(p4.near1, p4.Z1, p4.near2, p4.Z2)),
        "mass": np.stack(masses2, axis=1) / ENDPOINT2,
    }
    quantities = pair_quantities(values["production"], values["jets"])
    quantities["A_ll"] = np.sign(values["leptons"])
    quantities["pair_mass"] = (p4.Z1 + p4.Z2).mass
    if stage == "truth":
        cos = 2 * values["mass"] - 1  # equation 3.1
        quantities["P2_mass"] = np.mean(1.5 * cos**2 - 0.5, axis=1)
    tally = {(stage, name): Distribution.fill(axis, values[name]) for name, axis in AXES.items()}
    return tally | {(stage, "means"): Moments.fill(quantities)}


def analyse(events):
    truth = true_momenta(events, TOPOLOGY)
    tally = measure(truth, "truth")
    smeared = DETECTOR.smear(events)
    for cut in JET_CUTS:
        detector = DETECTOR.with_cuts({"jets": {"pt_min": cut}})
        result = reconstruct(smeared, TOPOLOGY, detector=detector, keep="best", chi2_max=10)
        accepted, fitted = result.status != Status.NO_ASSIGNMENT, result.status == Status.OK
        right = ak.firsts(is_right(result.solutions, ak.unflatten(truth, 1), TOPOLOGY))
        shares = {
            "acceptance": accepted,
            "chi2_efficiency": ak.mask(fitted, accepted),
            "efficiency": fitted,
            "right": right,
        }
        tally[f"jets{cut}", "shares"] = Moments.fill(shares)
        tally |= measure(result.solutions[fitted][:, 0].p4, f"jets{cut}")
    return tally


TABLES = {
    "Pairs: production": {
        "cross_section": "Cross-section [pb]",
        "effective_cross_section": "Effective [fb]",
        "qqbar_share": "Share of q qbar",
        "truth.pair_mass": "Mean pair mass [GeV]",
    },
    "Pairs: truth, no cuts": {
        "truth.A_prod": "A_prod",
        "truth.A_jj": "A_jj",
        "truth.D": "D",
        "truth.A_ll": "A_ll",
        "truth.P2_mass": "P2 of the jet-lepton mass",
    },
    **{
        f"Pairs: {title}, jets above {cut} GeV": {f"jets{cut}.{k}": v for k, v in columns.items()}
        for title, columns in {
            "cuts and fit": {
                "acceptance": "Acceptance",
                "chi2_efficiency": "Of these, chi2 < 10",
                "efficiency": "Both",
                "right": "Right assignment",
            },
            "reconstructed": {name: name for name in ("A_prod", "A_jj", "D", "A_ll")},
        }.items()
        for cut in JET_CUTS
    },
    "Events after cuts to pick the right spin 95% of the time, from A_prod and A_jj": {
        "closed_form": "Closed form",
        "pseudo_experiments": "Pseudo-experiments",
    },
}
LABEL = {name: sample.label for name, sample in SAMPLES.items()}
LABEL |= {f"needed_jets{cut}": f"Jets above {cut} GeV" for cut in JET_CUTS}
LABEL["needed_paper"] = "The paper's asymmetries"


def asymmetries(found, stage):
    return [[found[name][f"{stage}.{a}"] for a in ("A_prod", "A_jj")] for name in SAMPLES]


def events_needed(susy, ued):
    """By the rule of the paper's footnote."""
    return {
        "closed_form": events_needed_by_asymmetries(susy, ued),
        "pseudo_experiments": events_needed_by_asymmetries(susy, ued, pseudo_experiments=20_000),
    }


def numbers(tallies):
    found = {name: {} for name in tallies}
    for name, tally in tallies.items():
        for key, entry in tally.items():
            if isinstance(entry, Moments):
                found[name] |= {f"{key[0]}.{k}": mean for k, mean in means(entry).items()}
        if sigma := tally.get("cross_section"):
            found[name]["cross_section"] = sigma
            found[name]["effective_cross_section"] = sigma.scaled(1e3 * BRANCHING_RATIOS[name] ** 2)
            found[name]["qqbar_share"] = tally["qqbar_share"]
    if tallies.keys() == SAMPLES.keys():
        for cut in JET_CUTS:
            found[f"needed_jets{cut}"] = events_needed(*asymmetries(found, f"jets{cut}"))
        if "cross_section" in found["sbottom"]:  # once is enough: not again for files
            needed = events_needed(*np.array(asymmetries(PAPER, "jets20"), float))
            found["needed_paper"] = {method: round(n.value) for method, n in needed.items()}
    return found


def figures(tallies):
    titles = {"truth": "Truth"} | {
        f"jets{c}": f"Reconstructed, jets above {c} GeV" for c in JET_CUTS
    }
    for stem, observable in {
        "figure-10": "production",
        "figure-11": "jets",
        "lepton-opening-angle": "leptons",
        "jet-lepton-mass": "mass",
    }.items():
        entries = "Chains" if observable == "mass" else "Events"
        ylabel = f"{entries} / {AXES[observable].widths[0]:.1f} (10,000 in all)"
        panels = [
            Panel(
                {LABEL[name]: tallies[name][stage, observable].normalised() for name in SAMPLES},
                ylabel,
                f"({letter}) {title}",
                from_zero=False,
            )
            for letter, (stage, title) in zip("abc", titles.items(), strict=True)
        ]
        figure = histograms(*panels)
        limits = [axes.get_ylim() for axes in figure.axes]
        for axes in figure.axes:
            axes.set_ylim(np.min(limits), np.max(limits))
        yield stem, figure
