"""Trees and hypotheses that between them use every production and every kind of decay."""

from cascadespin import Config
from cascadespin.model import Hypothesis
from cascadespin.topology import Topology

SOURCES = {"l": "leptons", "b": "bjets", "q": "jets", "a": "photons", "h": "taus"}


def tree(decays, masses, *, twice=False, **options):
    """Final particles are named after their source, and N or nu if they are invisible."""
    lines = [line.split() for line in decays.split(";")]
    suffixes = ("_1", "_2") if twice else ("",)
    lines = [[w if w == "->" else w + end for w in line] for end in suffixes for line in lines]
    names = [name for line in lines for name in line if name != "->"]
    final = [name for name in names if name not in [line[0] for line in lines]]
    entries = {
        key: (mass if isinstance(mass, dict) else {"value": mass})
        | {"particles": [n for n in dict.fromkeys(names) if n.rstrip("_0123456789") == key]}
        for key, mass in masses.items()
    }
    return Topology(
        [" ".join(line) for line in lines],
        [name for name in final if name[0] in "Nn"],
        {name: {"from": SOURCES[name[0]]} for name in final if name[0] not in "Nn"},
        entries,
        **({"missing_pt": True} | options),
    )


def builtin(name):
    return Config.load(name).topology


TOP = {"top": {"value": 172.5, "width": 1.4}, "W": {"value": 80.4, "width": 2.1}, "nu": 0}
GLUINO = tree("G -> b1 S; S -> b2 N", {"G": 900, "S": 600, "N": 200}, twice=True)
THREE_BODY = tree("G -> q1 q2 N", {"G": 700, "N": 200}, twice=True)
STOP = tree("T -> top N; top -> b W; W -> l nu", {"T": 500, "N": 100} | TOP, twice=True)
SLEPTON = tree("L -> l N", {"L": 200, "N": 80}, twice=True)
CHARGINO = tree("C -> W N; W -> l nu", {"C": 300, "N": 100, "W": 80.4, "nu": 0}, twice=True)
RESONANCE = tree("R -> X1 X2; X1 -> l1 N1; X2 -> l2 N2", {"R": 900, "X": 300, "N": 100})
UNLIKE = tree("C -> l1 nu N1; Y -> l2 l3 N2", {"C": 300, "Y": 250, "N": 100})

CASES = {
    "gluino": (GLUINO, {"spins": {"G": 0.5, "S": 0, "N": 0.5}}),
    "kk gluon": (GLUINO, {"spins": {"G": 1, "S": 0.5, "N": 1}}),
    "scalar octet": (GLUINO, {"spins": {"G": 0, "S": 0.5, "N": 1}}),
    "dirac gluino": (
        GLUINO,
        {"spins": {"G": 0.5, "S": 1, "N": 0.5}, "self_conjugate": {"G": False}},
    ),
    "vector triplet": (builtin("double-chain"), {"spins": {"Z": 1, "Y": 0.5, "X": 1, "N": 0.5}}),
    "three-body gluino": (THREE_BODY, {"spins": {"G": 0.5, "N": 0.5}}),
    "three-body kk gluon": (THREE_BODY, {"spins": {"G": 1, "N": 1}}),
    "three-body by a vector": (
        THREE_BODY,
        {"spins": {"G": 1, "N": 0}, "mediators": {"G": {"spin": 1}}},
    ),
    "four-body": (
        tree(
            "G -> l1 Y; Y -> q1 q2 a X; X -> l2 N",
            {"G": 700, "Y": 500, "X": 200, "N": 50},
            twice=True,
        ),
        {"spins": {"G": 0.5, "Y": 1, "X": 1, "N": 0.5}},
    ),
    "stop": (STOP, {"spins": {"T": 0, "N": 0.5}, "chirality": {"T": "right"}}),
    "top partner": (STOP, {"spins": {"T": 0.5, "N": 1}}),
    "lepton and jets": (builtin("ttbar-lepton-jets"), {"spins": {}}),
    "heavy lepton": (SLEPTON, {"spins": {"L": 0.5, "N": 0}, "settings": {"isospin": -0.5}}),
    "chargino": (CHARGINO, {"spins": {"C": 0.5, "N": 0.5}, "chirality": {"C": 0.6}}),
    "charged vector": (CHARGINO, {"spins": {"C": 1, "N": 1}}),
    "charged current": (UNLIKE, {"spins": {"C": 0.5, "Y": 0.5, "N": 0.5}}),
    "graviton": (RESONANCE, {"spins": {"R": 2, "X": 0.5, "N": 0}}),
    "graviton to vectors": (
        RESONANCE,
        {"spins": {"R": 2, "X": 1, "N": 0.5}, "production": "quarks"},
    ),
    "z prime": (
        builtin("resonance-ttbar"),
        {"spins": {"Zprime": 1}, "masses": {"Zprime": 1500}, "settings": {"parton_chirality": 1}},
    ),
    "w": (builtin("single-w"), {"spins": {}}),
    "higgs": (
        tree("H -> W Wstar; W -> l1 nu1; Wstar -> l2 nu2", {"H": 125, "W": TOP["W"], "nu": 0}),
        {"spins": {}},
    ),
    "one neutral chain": (builtin("single-chain"), {"spins": {"Z": 1, "Y": 0.5, "X": 1, "N": 0}}),
    "one coloured chain": (
        builtin("four-step-chain"),
        {"spins": {"squark": 0.5, "chi2": 1, "slepton": 0.5, "chi1": 1, "gravitino": 0}},
    ),
    "unlike chains": (
        builtin("unlike-chains"),
        {"spins": {"squarkL": 0, "squarkR": 0, "chi2": 0.5, "slepton": 0, "N": 0.5}},
    ),
    "single top": (tree("top -> b W; W -> l nu", TOP), {"spins": {}, "production": "unpolarised"}),
    "virtual resonance": (
        tree(
            "R -> X1 X2; X1 -> l1 N1; X2 -> l2 N2",
            {"R": 800, "X": 200, "N": 80},
            total_momentum={"E": 500},
        ),
        {"spins": {"R": 1, "X": 0.5, "N": 0}, "chirality": {"R": 0.3}},
    ),
    "lepton collider": (
        tree("L -> l N", {"L": 200, "N": 80}, twice=True, total_momentum={"E": 500, "pz": 100}),
        {"spins": {"L": 0.5, "N": 1}},
    ),
}


def hypothesis(name):
    return Hypothesis(*CASES[name], name=name)
