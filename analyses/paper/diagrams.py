"""Figures 1, 2, 3 and 9: the decays."""

import numpy as np
import vector
from matplotlib.figure import Figure
from matplotlib.patches import Arc

from cascadespin import Config
from cascadespin.plotting import decay_diagram

SUSY = {
    "Z": r"$\tilde\chi_2^0$",
    "Y": r"$\tilde\ell_R$",
    "X": r"$\tilde\chi_1^0$",
    "N": r"$\tilde G$",
    "near": r"$\ell_R$ (near)",
    "far": r"$\ell_R$ (far)",
    "photon": r"$\gamma$",
}
UED = {
    "Z": r"$Z_\mu^{(1)}$",
    "Y": r"$\ell_L^{(1)}$",
    "X": r"$\gamma^{(1)}$",
    "N": r"$\phi$",
    "near": r"$\ell_L$ (near)",
    "far": r"$\ell_L$ (far)",
    "photon": r"$\gamma$",
}


def rest_frame(topology, angle=50):
    """Z -> Y 4 and Y -> X 3 in the rest frame of Y, to scale, with `angle` in degrees."""
    z, y, x = (topology.masses[name].value for name in "ZYX")
    p4 = vector.obj(rho=(z**2 - y**2) / (2 * y), phi=np.pi)
    p3 = vector.obj(rho=(y**2 - x**2) / (2 * y), phi=np.radians(angle))

    figure = Figure(figsize=(4.6, 3.2), dpi=150)
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    axes.set_axis_off()
    size = max(p4.rho, p3.rho)
    axes.set(xlim=(-1.3 * size, 1.3 * size), ylim=(-0.9 * size, 0.9 * size))
    origin = vector.obj(x=0.0, y=0.0)
    # Z carries the momentum of 4, since Y is at rest.
    for name, start, end, label, width in (
        ("Z", -p4, origin, -0.8 * p4 + vector.obj(x=0.0, y=-0.1 * size), 2.2),
        ("4", origin, p4, 1.1 * p4, 1.1),
        ("X", origin, -p3, -1.12 * p3, 2.2),
        ("3", origin, p3, 1.12 * p3, 1.1),
    ):
        arrow = {"arrowstyle": "-|>", "linewidth": width, "color": "black", "shrinkB": 4}
        axes.annotate("", (end.x, end.y), (start.x, start.y), arrowprops=arrow)
        axes.text(label.x, label.y, name, ha="center", va="center", size=13)
    axes.plot(0, 0, "ko", markersize=8)
    axes.text(0.06 * size, -0.17 * size, "Y", size=13)
    for text, low, high, radius, reach in (
        (r"$\theta_\mathrm{hel}(Y, 3)$", 0, angle, 0.35 * size, 1.8),
        (r"$\theta_{34}$", angle, 180, 0.25 * size, 1.45),
    ):
        axes.add_patch(Arc((0, 0), 2 * radius, 2 * radius, theta1=low, theta2=high, color="0.4"))
        at = vector.obj(rho=reach * radius, phi=np.radians(low + high) / 2)
        axes.text(at.x, at.y, text, ha="center", va="center", size=13)
    return figure


def figures():
    single, double = (Config.load(name).topology for name in ("single-chain", "double-chain"))
    numbered = {"N": "N (1)", "photon": "2", "far": "3", "near": "4"}
    yield "figure-1", decay_diagram(single, labels=numbered)
    yield "figure-2", rest_frame(single)
    yield "figure-3a", decay_diagram(single, labels=SUSY)
    yield "figure-3b", decay_diagram(single, labels=UED)
    numbered = {f"{name}{chain}": name for name in "ZYX" for chain in (1, 2)}
    numbered |= {"N1": "N (1)", "far1": "3", "near1": "5", "b1": "7"}
    numbered |= {"N2": "N (2)", "far2": "4", "near2": "6", "b2": "8"}
    yield "figure-9", decay_diagram(double, labels=numbered)
