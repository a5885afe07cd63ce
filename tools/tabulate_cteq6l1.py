"""Tabulate the CTEQ6L1 parton densities for the generator.

J. Pumplin, D. R. Stump, J. Huston, H. L. Lai, P. Nadolsky and W. K. Tung, "New generation of
parton distributions with uncertainties from global QCD analysis", JHEP 07 (2002) 012,
hep-ph/0201195.

The values come from Pythia, which only this script needs:

    pip install pythia8mc==8.317.2
    python tools/tabulate_cteq6l1.py src/cascadespin/model/_production/cteq6l1.npz
"""

import sys

import numpy as np
import pythia8mc

FLAVOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4, 21])
X = np.concatenate([np.geomspace(1e-6, 0.1, 45, endpoint=False), np.linspace(0.1, 1, 46)])
SCALES = np.geomspace(5, 10_000, 18)  # GeV


def main(output: str) -> None:
    """Write x f(x, Q), of shape (x, scale, flavour), with its axes."""
    pythia = pythia8mc.Pythia("", False)
    for setting in (
        "PDF:pSet = 8",
        "HardQCD:all = on",
        "PartonLevel:all = off",
        "Print:quiet = on",
    ):
        pythia.readString(setting)
    pythia.init()
    proton = pythia.getPDFPtr(2212)
    xf = [[[proton.xf(int(f), x, q * q) for f in FLAVOURS] for q in SCALES] for x in X]
    np.savez_compressed(output, x=X, scales=SCALES, flavours=FLAVOURS, xf=np.float32(xf))


if __name__ == "__main__":
    main(sys.argv[1])
