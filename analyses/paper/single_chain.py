"""Section 3: the spin of the first particle, from one chain. Figures 4 to 8 and Table 1."""

import awkward as ak
import numpy as np
from hist.axis import Regular
from samples import Sample, means, true_momenta

from cascadespin import Config, Detector, Topology, reconstruct
from cascadespin.inference import Distribution, Moments, fit_polynomial
from cascadespin.observables import helicity_angle, production_angle
from cascadespin.plotting import Panel, histograms

# UED has the s-channel W alone, as in the paper. UED+Q adds the exchange of KK quarks.
KK_QUARKS = {"kk_quark_mass": 565}
SAMPLES = {
    "susy": Sample("SUSY", "neutralino-chargino", 250_000),
    "ued": Sample("UED", "kk-zw", 250_000),
    "susy_ps": Sample("SUSY PS", "neutralino-chargino", 250_000, phase_space=True),
    "ued_ps": Sample("UED PS", "kk-zw", 250_000, phase_space=True),
    "ued_kk": Sample("UED+Q", "kk-zw", 250_000, KK_QUARKS),
    "ued_kk_ps": Sample("UED+Q PS", "kk-zw", 250_000, KK_QUARKS, phase_space=True),
    "susy_144": Sample("SUSY, 144 GeV slepton", "neutralino-chargino", 50_000, {"masses.Y": 144}),
}
MODELS = ("susy", "ued", "ued_kk")
LABEL = {name: sample.label for name, sample in SAMPLES.items()}

DETECTOR = Detector.load("paper")
CHAIN = Config.load("single-chain").topology
# Both chains, to look things up in the decay record. Only CHAIN is reconstructed.
EVENT = Topology(
    [
        *CHAIN.to_dict()["topology"]["decays"],
        *["partner -> stau nu", "stau -> X2 tau", "X2 -> N2 wrong_photon"],
    ],
    invisible=["N", "N2", "nu"],
    visible={**CHAIN.visible, "tau": {"from": "taus"}, "wrong_photon": {"from": "photons"}},
    masses=CHAIN.masses,
)

PER_BIN = "/ 0.1 (10,000 in all)"
COS_HELICITY = Regular(20, -1, 1, label=r"$\cos\theta_\ell$")
COS_PRODUCTION = Regular(20, -1, 1, label=r"$\cos\theta_\mathrm{prod}$")
PHOTON_PT = Regular(25, 0, 500, label=r"$p_\mathrm{T}$ of the wrong photon [GeV]")


def solve(events, topology, detector):
    """Every real root of every assignment, with equal weight."""
    return reconstruct(events, topology, detector=detector, keep="all", weights="equal").solutions


def count_solutions(solutions, truth):
    """Table 1: each event's solutions, by kind of assignment."""
    photon = solutions.photon.deltaR(truth.photon) < solutions.photon.deltaR(truth.wrong_photon)
    lepton = solutions.near.charge == truth.near.charge
    counts = {
        "correct": ak.sum(photon & lepton, axis=1),
        "wrong_photon": ak.sum(~photon & lepton, axis=1),
        "wrong_lepton": ak.sum(photon & ~lepton, axis=1),
        "both_wrong": ak.sum(~photon & ~lepton, axis=1),
    }
    return counts | {"exactly_two": counts["correct"] == 2}


def analyse(events):
    truth = true_momenta(events, EVENT)
    # The masses are taken as known. Roots are sensitive to 0.1 GeV, so use the sample's own.
    masses = {name: round(np.median(truth[name].mass.to_numpy()), 6) for name in "ZYX"}
    topology = CHAIN.with_masses(masses)
    shifted = CHAIN.with_masses({name: mass.value + 5 for name, mass in topology.masses.items()})

    smeared = DETECTOR.smear(events)
    leptons, photons = (DETECTOR.accepts(smeared, kind) for kind in ("leptons", "photons"))
    accepted = ak.all(leptons, axis=1) & ak.all(photons, axis=1)
    stages = {
        "truth": truth,
        "exact": solve(events, topology, DETECTOR.without_cuts()).p4,
        "smeared": solve(smeared[accepted], topology, DETECTOR).p4,
        "shifted": solve(smeared[accepted], shifted, DETECTOR).p4,
    }

    tally = {"table_1": Moments.fill(count_solutions(stages["exact"], truth))}
    quantities = {"acceptance": accepted, "parent_pt": truth.Z.pt}
    for stage, p4 in stages.items():
        cos = np.cos(helicity_angle(p4.near, p4.Z))
        for charge in (1, -1):
            chosen = ak.where(p4.near.charge == charge, cos, np.nan)
            tally[stage, charge] = Distribution.fill(COS_HELICITY, chosen)
            if stage == "truth":
                quantities[f"P1{charge:+}"] = chosen
                quantities[f"P2{charge:+}"] = 1.5 * chosen**2 - 0.5
    cos_production = np.cos(production_angle(truth.Z, truth.partner))
    tally["production"] = Distribution.fill(COS_PRODUCTION, cos_production)
    tally["wrong_photon"] = Distribution.fill(PHOTON_PT, truth.wrong_photon.pt)
    return tally | {"means": Moments.fill(quantities)}


def paired_charge(name):
    """The paper compares a negative near lepton in SUSY with a positive one in UED."""
    return -1 if name.startswith("susy") else 1


TABLES = {
    "Table 1: real solutions an event, from exact momenta": {
        "correct": "Correct",
        "wrong_photon": "Wrong photon",
        "wrong_lepton": "Wrong lepton",
        "both_wrong": "Both wrong",
        "exactly_two": "Share with two correct",
    },
    "Single chain: production and acceptance": {
        "cross_section": "Cross-section [pb]",
        "parent_pt": "Mean parent pT [GeV]",
        "acceptance": "Acceptance",
    },
    "Single chain: Legendre moments of the true helicity angle": {
        "P1+1": "P1, l+",
        "P1-1": "P1, l-",
        "P2+1": "P2, l+",
        "P2-1": "P2, l-",
    },
    "Figure 4 (a): fits of a0 + a1 cos + a2 cos^2, in events a bin": {
        "a0": "a0",
        "a1": "a1",
        "a2": "a2",
        "chi2_line": "chi2 of a line (18 d.o.f.)",
        "chi2_parabola": "chi2 of the parabola (17)",
    },
}


def numbers(tallies):
    found = {}
    for name, tally in tallies.items():
        found[name] = values = means(tally["table_1"])
        if name not in MODELS:
            continue
        values |= means(tally["means"]) | {"cross_section": tally.get("cross_section")}
        shape = tally["truth", paired_charge(name)].normalised()
        if not shape.values.all():  # too small a file to fit
            continue
        line, parabola = fit_polynomial(shape, 1), fit_polynomial(shape, 2)
        values |= dict(zip(("a0", "a1", "a2"), parabola.coefficients, strict=True))
        values |= {"chi2_line": round(line.chi2, 1), "chi2_parabola": round(parabola.chi2, 1)}
    return found


def figures(tallies):
    def shape(name, stage, flip=1):
        return tallies[name][stage, flip * paired_charge(name)].normalised()

    def draw(*panels, order=SAMPLES):
        return histograms(*panels, samples=[LABEL[name] for name in order])

    def fitted(names, title, flip=1):
        """True distributions, with a line for spin 1/2 and a parabola for spin 1."""
        x = np.linspace(-1, 1, 101)
        shapes = {LABEL[name]: shape(name, "truth", flip) for name in names}
        fits = {k: (x, fit_polynomial(h, 1 if k == "SUSY" else 2)(x)) for k, h in shapes.items()}
        return Panel(shapes, f"Events {PER_BIN}", title, fits, from_zero=False)

    def subtracted(stage, pairs, title, note=""):
        differences = {
            (LABEL[name], LABEL[ps] + note): shape(name, stage) - shape(ps, stage)
            for name, ps in pairs
        }
        return Panel(differences, "Difference / 0.1", title)

    left = fitted(MODELS, "(a) Near lepton: SUSY negative, UED positive")
    right = fitted(MODELS, "(b) Near lepton: SUSY positive, UED negative", flip=-1)
    yield "figure-4", draw(left, right)

    for ued, suffix in (("ued", ""), ("ued_kk", "-kk-quarks")):
        own = [("susy", "susy_ps"), (ued, f"{ued}_ps")]
        wrong = [("susy", f"{ued}_ps"), (ued, "susy_ps")]
        for number, stage, title in (
            (5, "exact", "Exact momenta"),
            (6, "smeared", "Smeared, after cuts"),
            (7, "shifted", "Masses + 5 GeV"),
        ):
            shapes = {LABEL[name]: shape(name, stage) for pair in own for name in pair}
            panels = [
                Panel(shapes, f"Solutions {PER_BIN}", f"(a) {title}", from_zero=False),
                subtracted(stage, own, "(b) Own phase space subtracted"),
                subtracted(stage, wrong, "(c) Wrong phase space subtracted"),
            ]
            if stage == "shifted":
                for panel, pairs in zip(panels[1:], (own, wrong), strict=True):
                    true_masses = subtracted("smeared", pairs, "", ", true masses")
                    panel.distributions.update(true_masses.distributions)
            order = ["susy", ued, "susy_ps", f"{ued}_ps"]
            yield f"figure-{number}{suffix}", draw(*panels, order=order)

    angles = {LABEL[name]: tallies[name]["production"].normalised() for name in MODELS}
    # Normalised with the overflow, which holds much of the s-channel spectrum.
    spectra = {
        LABEL[name]: tallies[name]["wrong_photon"].normalised(
            10_000 * tallies[name]["wrong_photon"].total / tallies[name]["production"].total
        )
        for model in MODELS
        for name in (model, f"{model}_ps")
    }
    left = Panel(angles, f"Events {PER_BIN}", "(a) Truth")
    yield "figure-8", draw(left, Panel(spectra, "Events / 20 GeV (10,000 in all)", "(b) Truth"))

    left = fitted(["susy", "ued"], "Truth: spin 1/2 gives a line, spin 1 a parabola")
    right = subtracted(
        "smeared", [("susy", "susy_ps"), ("ued", "ued_ps")], "Reconstructed, less phase space (PS)"
    )
    yield "single-chain", draw(left, right)
