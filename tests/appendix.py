"""The appendix of arXiv:1008.0405 as printed, in raw momenta, sharing no code with the package."""

import numpy as np
from scipy.optimize import least_squares

METRIC = np.array([-1.0, -1.0, -1.0, 1.0])


def momentum_covariance(p, collection):
    """The covariance of px, py, pz, E of a massless particle, from the paper's table."""
    pt = np.hypot(p[0], p[1])
    eta, phi = np.arcsinh(p[2] / pt), np.arctan2(p[1], p[0])
    ch, sh, c, s = np.cosh(eta), np.sinh(eta), np.cos(phi), np.sin(phi)
    d_scale = pt * np.array([c, s, sh, ch])
    d_eta, d_phi = pt * np.array([0, 0, ch, sh]), pt * np.array([-s, c, 0, 0])
    if collection == "leptons":
        errors = np.hypot(0.008, 0.00015 * pt), 0.001 * ch, 0.001
    elif collection == "photons":
        errors = np.linalg.norm([0.028 / np.sqrt(p[3]), 0.12 / p[3], 0.0026]), 0.0011, 0.003
        d_eta = pt * np.array([-c * sh / ch, -s * sh / ch, 1 / ch, 0])
    elif abs(eta) < 1.4:
        errors = np.linalg.norm([5.6 / pt, 1.25 / np.sqrt(pt), 0.033]), 0.03, 0.02
    else:
        errors = np.linalg.norm([4.8 / pt, 0.89 / np.sqrt(pt), 0.043]), 0.02, 0.01
    return sum(e**2 * np.outer(d, d) for e, d in zip(errors, (d_scale, d_eta, d_phi), strict=True))


class Appendix:
    """y and V of one assignment, as functions of the invisible px, py, pz, E."""

    def __init__(self, topology, visible, met, epsilon=0.01):
        self.met = np.asarray(met) if topology.missing_pt else None
        self.visible = np.array([visible[name] for name in topology.visible])
        self.u = np.array(
            [momentum_covariance(visible[k], v.collection) for k, v in topology.visible.items()]
        )
        shells = [name for name in topology.particles if topology.mass(name)]
        below = [topology.descendants(name) for name in shells]
        self.seen = np.array([[n in names for n in topology.visible] for names in below], float)
        self.hidden = np.array([[n in names for n in topology.invisible] for names in below], float)
        entries = [topology.mass(name) for name in shells]
        self.masses = np.array([entry.value for entry in entries])
        shift = np.array([2 * entry.value * entry.error for entry in entries])
        same = np.array([[a is b for a in entries] for b in entries])
        self.mass_part = np.outer(shift, shift) * (
            same * (1 - epsilon) + epsilon * np.eye(len(same))
        )

    def system(self, invisible):
        invisible = np.reshape(invisible, (-1, 4))
        p = self.seen @ self.visible + self.hidden @ invisible
        y = (p * p) @ METRIC - self.masses**2
        b = 2 * self.seen[:, :, None] * (p * METRIC)[:, None, :]
        if self.met is not None:
            y = np.append(y, invisible.sum(axis=0)[:2] - self.met)
            b = np.vstack([b, np.repeat(np.eye(4)[:2, None], len(self.visible), axis=1)])
        v = np.einsum("ika,kab,jkb->ij", b, self.u, b)
        v[: len(p), : len(p)] += self.mass_part
        return y, v

    def chi2(self, invisible):
        y, v = self.system(invisible)
        scale = np.sqrt(np.diag(v).clip(1e-6))
        return y / scale @ np.linalg.pinv(v / np.outer(scale, scale), rcond=1e-13) @ (y / scale)

    def minimum(self, start):
        def whitened(invisible):
            y, v = self.system(invisible)
            return np.linalg.solve(np.linalg.cholesky(v), y)

        return 2 * least_squares(whitened, np.ravel(start), method="lm", max_nfev=3000).cost


def of_solution(topology, event, solution, epsilon=0.01):
    """The `Appendix` of a solution's assignment, and the solution's invisible momenta."""

    def p4(name):
        return np.array([solution["p4"][name][c] for c in ("px", "py", "pz", "E")])

    visible = {name: p4(name) for name in topology.visible}
    met = event["met"]["px"], event["met"]["py"]
    return Appendix(topology, visible, met, epsilon), np.ravel([p4(n) for n in topology.invisible])
