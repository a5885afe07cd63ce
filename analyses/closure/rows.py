"""The rows of the closure suite. To add one, append a `Row` to `ROWS`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from answers import Spins, Template, Value
from processes import MPI, Jobs, gluino_pairs, sbottom_pairs, showered

#: The detector to name for a stock card. That of the CMS card is the default.
SHIPPED = {"ATLAS": "delphes-atlas-learnt"}
SCAN = {"spin_test.scan": True, "samples": {}}


@dataclass(frozen=True)
class Row:
    """One sample, one run on it, and what that must find.

    Attributes
    ----------
    file : str
        The stem of the sample's file. Rows may share one.
    process, masses : str
        For the table.
    card : str
        As in ``delphes_card_CMS.tcl``.
    jobs : callable or None
        What makes the sample. Without it, the row is run only if its file is given.
    config, settings
        As for `Config.load`.
    true : Spins, Template or Value
    events : int
    with_card : bool
        Whether the card itself is the detector, in place of the shipped one.
    """

    file: str
    process: str
    masses: str
    card: str
    jobs: Jobs | None
    config: str | Mapping[str, Any]
    true: Spins | Template | Value
    settings: Mapping[str, Any] = field(default_factory=dict)
    events: int = 5000
    with_card: bool = False


def listed(masses: tuple[float, ...]) -> str:
    return ", ".join(f"{mass:g}" for mass in masses)


def chain_masses(masses: tuple[float, ...]) -> dict[str, float]:
    return {f"masses.{name}": mass for name, mass in zip("ZYXN", masses, strict=True)}


def sbottoms(masses: tuple[float, ...], card: str, *, mpi: bool = False) -> Row:
    process = "Sbottom pairs, with MPI" if mpi else "Sbottom pairs"
    jobs = sbottom_pairs(masses, MPI) if mpi else sbottom_pairs(masses)
    file, true = f"sbottom_{masses[0]}_{card}", Spins((0, 0.5, 0, 0.5))
    settings = chain_masses(masses) | SCAN
    return Row(file, process, listed(masses), card, jobs, "double-chain", true, settings)


def kk_bottoms(masses: tuple[float, ...], card: str) -> Row:
    jobs = showered("kk-bottom-pair", chain_masses(masses))
    file, true = f"kkbottom_{masses[0]}_{card}", Spins((0.5, 1, 0.5, 1))
    settings = chain_masses(masses) | SCAN
    return Row(file, "KK-bottom pairs†", listed(masses), card, jobs, "double-chain", true, settings)


def gluino_tree(masses: tuple[float, ...]) -> dict[str, Any]:
    """The config of the README."""
    return {
        "topology": {
            "decays": ["G1 -> S1 b1", "S1 -> N1 b2", "G2 -> S2 b3", "S2 -> N2 b4"],
            "invisible": ["N1", "N2"],
            "missing_pt": True,
        },
        "visible": {f"b{n}": {"from": "bjets"} for n in range(1, 5)},
        "masses": {
            name: {"value": mass, "particles": [f"{name}1", f"{name}2"]}
            for name, mass in zip("GSN", masses, strict=True)
        },
        "spin_test": {"scan": True},
    }


def gluinos(masses: tuple[float, ...], card: str) -> Row:
    file, jobs, tree = f"gluino_{masses[0]}_{card}", gluino_pairs(masses), gluino_tree(masses)
    return Row(file, "Gluino pairs", listed(masses), card, jobs, tree, Spins((0.5, 0, 0.5)))


def through_card(row: Row, true: str) -> Row:
    """The test of the config's own two templates, with ``--detector CARD``."""
    settings = {key: value for key, value in row.settings.items() if key not in SCAN}
    settings["detector.events"] = 20_000  # half the default, which keeps the suite short
    return replace(row, true=Template(true), settings=settings, with_card=True)


def given(file: str, process: str, masses: str, config: Any, true: Any) -> Row:
    """MadGraph's events, which this suite cannot make."""
    return Row(f"{file}_madgraph", f"{process}, MadGraph", masses, "CMS", None, config, true)


def spin_state(row: Row, key: str, true: float, settings: Mapping[str, Any]) -> Row:
    """One corrected number of a spin state."""
    value = Value(key, true, ("spin_density", "corrected", "inclusive", key))
    return replace(row, true=value, settings=settings)


def isotropic(**table: Any) -> dict[str, Any]:
    """The settings that correct a Standard Model tree with its own isotropic decays."""
    sample = {"hypothesis": "sm", "role": "phase_space", "events": 60_000}
    table = {"simulation": "flat", **table}
    return {"hypotheses.sm": {"spins": {}}, "samples": {"flat": sample}, "spin_density": table}


WZ = {
    "topology": {
        "decays": ["W -> nu lepton", "Z -> lm lp"],
        "invisible": ["nu"],
        "missing_pt": True,
        "opposite_sign_same_flavour": [["lm", "lp"]],
    },
    "visible": {
        name: {"from": "leptons", "charge": charge}
        for name, charge in (("lepton", 1), ("lm", -1), ("lp", 1))
    },
    "masses": {"W": {"value": 80.4, "width": 2.1}, "Z": {"value": 91.2, "width": 2.5}, "nu": 0},
    "reconstruction": {"method": "sample"},
}
TOPS = given("ttbar", "Top pairs", "172.5", "ttbar", None)
UNFOLDED = {
    "spin_density": None,
    "unfolding": {"observables": ["cos_opening"], "simulation": "ttbar_ps"},
    "observables.cos_opening.bins": 2,
}
#: The true values are those of MadGraph's decay records, or of the Standard Model.
SPIN_STATES = [
    spin_state(TOPS, "D", -0.237, {}),
    spin_state(TOPS, "f0_Wp", 0.70, isotropic(particles=["Wp"])),
    replace(
        TOPS,
        true=Value("Share of cos_opening < 0", 0.441, ("unfolded", "cos_opening"), 0),
        settings=UNFOLDED,
    ),
    spin_state(
        given("ttbar_ljets", "Top pairs with one lepton", "172.5", "ttbar-lepton-jets", None),
        "D",
        -0.237,
        isotropic(),
    ),
    spin_state(given("wz", "WZ", "80.4, 91.2", WZ, None), "fL_W", 0.519, isotropic()),
]


def taus(file: str, process: str, config: str, true: Any, settings: Mapping[str, Any]) -> Row:
    """Pythia's tau pairs. The Les Houches files have pions and rhos only, and no detector."""
    is_exact = file.endswith(".lhe")
    exact = {"hypotheses.sm.tau_modes": ["pi", "rho"], "run.cuts": False} if is_exact else {}
    card = "none" if is_exact else "CMS"
    return Row(file, f"{process}, Pythia", "", card, None, config, true, exact | dict(settings))


def coupling(name: str, true: float) -> Value:
    return Value(name, true, ("couplings", name))


def measured(*names: str) -> dict[str, Any]:
    return {"couplings": {"hypothesis": "sm", "measure": list(names)}}


Z_BOSON = {"spins": {"X": 1}, "masses": {"X": 91.19}, "widths": {"X": 2.5}}
Z_POLE = measured("chirality.Z", "settings.parton_chirality")
CENTRED = {"hypotheses.sm.cp_phase.H": 45}  # the scan then runs from -45 to 135 degrees
TAUS = [
    *(
        taus(
            f"htautau_cp{phase}.lhe",
            "H → ττ",
            "higgs-tautau",
            coupling("cp_phase.H", phase),
            CENTRED,
        )
        for phase in (0, 35, 90)
    ),
    *(
        taus("ee_ztautau.lhe", "e⁺e⁻ → Z → ττ", "ee-tautau", coupling(name, -0.147), Z_POLE)
        for name in Z_POLE["couplings"]["measure"]
    ),
    taus(
        "ztautau_pythia",
        "Z → ττ",
        "ditau-any",
        coupling("chirality.X", -0.147),
        {"hypotheses.sm": Z_BOSON, **measured("chirality.X")},
    ),
]


def measuring(row: Row, hypothesis: str, name: str, true: float) -> Row:
    """One coupling of a built-in process."""
    settings = {"couplings": {"hypothesis": hypothesis, "measure": [name]}}
    return replace(row, true=coupling(name, true), settings=settings)


UNCORRELATED = Row("ttbar_pythia", "Top pairs, with MPI", "172.5", "CMS", None, "ttbar", None)
COUPLINGS = [
    measuring(TOPS, "ttbar", "correlation", 1),
    measuring(UNCORRELATED, "ttbar", "correlation", 0),
]

ROWS = [
    sbottoms((300, 150, 110, 60), "CMS"),
    sbottoms((560, 300, 200, 120), "CMS", mpi=True),
    sbottoms((800, 400, 250, 120), "ATLAS"),
    sbottoms((1200, 800, 450, 200), "CMS"),
    sbottoms((2000, 1100, 700, 350), "CMS"),
    kk_bottoms((400, 220, 160, 90), "ATLAS"),
    kk_bottoms((950, 500, 380, 150), "CMS"),
    kk_bottoms((1600, 700, 500, 300), "ATLAS"),
    gluinos((620, 400, 100), "CMS"),
    gluinos((1050, 700, 250), "ATLAS"),
    gluinos((2000, 1400, 400), "CMS"),
    through_card(sbottoms((515, 180, 144, 97), "ATLAS"), "susy"),
    through_card(kk_bottoms((515, 180, 144, 97), "ATLAS"), "ued"),
    through_card(sbottoms((650, 300, 220, 130), "HLLHC"), "susy"),
    given(
        "gluino",
        "Gluino pairs",
        "1800, 1200, 300",
        gluino_tree((1800, 1200, 300)),
        Spins((0.5, 0, 0.5)),
    ),
    given("sbottom", "Sbottom pairs", "515, 180, 144, 97", "double-chain", Template("susy")),
    given("kkbottom", "KK-bottom pairs", "515, 180, 144, 97", "double-chain", Template("ued")),
    given("susy_single", "SUSY single chain", "181, 143, 97, 0", "single-chain", Template("susy")),
    given("ued_single", "UED single chain", "181, 143, 97, 0", "single-chain", Template("ued")),
    *SPIN_STATES,
    *COUPLINGS,
    *TAUS,
]
