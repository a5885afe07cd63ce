"""Compare the generator with every Les Houches file of a folder, at truth level.

    python analyses/compare_generator.py FOLDER [-n EVENTS] [--all]

A file's process is told from its PDG ids. The settings come from its header: all of them from a
file of ours, else the masses and the beam energy. Events must be unweighted.
"""

import argparse
import json
import re
from pathlib import Path
from xml.sax.saxutils import unescape

import awkward as ak
import numpy as np
import vector
from scipy.stats import ks_2samp

from cascadespin.io.lhe import LheFile
from cascadespin.simulation import PROCESSES, Generator

KK_QUARK = 5100001


def daughter(particles, mother, kind):
    """In each event, the index of the first particle of this kind among the `mother`'s children."""
    wanted = np.isin(np.abs(particles["pdg_id"]), kind.flavours)
    return np.argmax(wanted & (particles["mother1"] == mother[:, None]), axis=1)


def observables(process, records):
    """Values by name, one an event or a decay, whose means and shapes are compared."""
    # A generator leaves out a resonance that is far off its shell.
    records = records[ak.num(records.particles) == ak.max(ak.num(records.particles))]
    particles = {name: ak.to_numpy(records.particles[name]) for name in records.particles.fields}
    events, ids = np.arange(len(records)), particles["pdg_id"]

    def p4(index):
        return vector.array({c: particles[c][events, index] for c in ("px", "py", "pz", "E")})

    def direction(p, *frames):
        """The direction of `p` after boosts into each frame in turn."""
        while frames:
            p, *frames = (q.boostCM_of_p4(frames[0]) for q in (p, *frames[1:]))
        return p.to_Vector3D().unit()

    hard = (particles["mother1"] == 0) & (particles["status"] == 2)
    codes = [kind.sign * kind.flavours[0] for kind in process.pair]
    signed = ids if codes[0] == -codes[1] else np.abs(ids)
    tops = [np.argmax(hard & (signed == code), axis=1) for code in codes]
    pair = p4(tops[0]) + p4(tops[1])
    k = direction(p4(tops[0]), pair)
    beam = vector.array({"x": 0 * k.z, "y": 0 * k.z, "z": np.sign(k.z)})
    n = beam.cross(k).unit()
    axes = {"k": k, "n": n, "r": k.cross(n)}
    quark = np.where(ids[:, 0] == 21, 0, np.sign(ids[:, 0] * particles["pz"][:, 0]))
    charge = np.sign(ids[events, tops[0]])
    found = {
        "pair mass": pair.mass,
        "pair |y|": np.abs(pair.rapidity),
        "parent pT": p4(tops[1]).pt,
        "q qbar share": 1.0 * (ids[:, 0] != 21),
        "positive share": 1.0 * (charge > 0),
        "production |cos|": np.abs(k.z),
        "production asymmetry": np.sign(np.abs(k.z) - 0.5),
        "production cos to the quark": charge * quark * k.z,
    }

    analysers = []
    for side in (0, 1):
        kind, index, signs = process.pair[side], tops[side], charge
        above, earlier, analyser = pair, None, None
        while decay := process.decay_of(kind):
            seen, kind = sorted((decay.first, decay.second), key=lambda d: is_next(process, d))
            child, parent = daughter(particles, index, seen), p4(index)
            signs = signs if seen.self_conjugate else np.sign(ids[events, child])
            angles = {
                "lab": direction(p4(child), parent).dot(direction(parent)),
                "mother": direction(p4(child), above, parent).dot(direction(parent, above)),
            }
            label = f"chain {side + 1} {decay.parent.name}"
            for axis, cos in angles.items():
                for sign in np.unique(signs):
                    chosen = cos[signs == sign]
                    found[f"{label} {axis} P1, id sign {sign:+}"] = chosen
                    found[f"{label} {axis} P2, id sign {sign:+}"] = 1.5 * chosen**2 - 0.5
            if earlier is not None:
                before = direction(earlier, above, parent).cross(direction(parent, above)).unit()
                after = direction(p4(child), above, parent).cross(direction(parent, above)).unit()
                found[f"{label} cos(phi)"] = signs * before.dot(after)
                found[f"{label} cos(2 phi)"] = 2 * before.dot(after) ** 2 - 1
            if analyser is None or (process.name == "ttbar" and seen.charge):
                analyser = direction(p4(child), pair, p4(tops[side])) * -signs
            earlier, above, index = above, parent, daughter(particles, index, kind)
        analysers.append(analyser)

    a, b = analysers
    # The analysers are signed by charge: this is the angle between two of opposite charge.
    found["opening cos"] = -a.dot(b)
    found["opening asymmetry"] = -np.sign(a.dot(b))
    found["opening P2"] = 1.5 * a.dot(b) ** 2 - 0.5
    for i, first in axes.items():
        for j, second in axes.items():
            found[f"C_{i}{j}"] = -9 * a.dot(first) * b.dot(second)
        found[f"P2 P2 along {i}"] = np.prod([1.5 * v.dot(first) ** 2 - 0.5 for v in (a, b)], axis=0)
    return {name: values for name, values in found.items() if np.ptp(values) > 0}


def is_next(process, kind):
    """Whether a chain goes on with this daughter, or ends with it unseen."""
    return bool(process.decay_of(kind)) or kind.name in ("N", "nu")


def matching_generator(file, records):
    """The process of a file and a generator with its settings, or None if it is none of ours."""
    if ours := re.search(r"<cascadespin>(.*?)</cascadespin>", file.header, re.DOTALL):
        run = json.loads(unescape(ours[1]))
        if run["process"] not in PROCESSES:
            return None
        generator = Generator(run["process"], run["settings"], phase_space=run["phase_space"])
        return PROCESSES[run["process"]], generator
    ids = np.abs(ak.to_numpy(ak.flatten(records.particles.pdg_id)))
    outgoing = np.unique(ids[ak.to_numpy(ak.flatten(records.particles.status)) > 0])
    masses = ak.to_numpy(ak.flatten(records.particles.mass))
    for process in PROCESSES.values():
        if set(outgoing) == {pdg_id for kind in process.particles() for pdg_id in kind.flavours}:
            settings = {
                f"masses.{kind.name}": np.median(masses[np.isin(ids, kind.flavours)])
                for kind in process.particles()
                if kind.name in process.masses
            }
            settings["energy"] = 2 * float(file.header.split("<init>")[-1].split()[2])
            exchange = re.search(rf"^\s*{KK_QUARK}\s+(\S+)", file.header, re.MULTILINE)
            if exchange and "kk_quark_mass" in process.couplings:
                settings["kk_quark_mass"] = float(exchange[1])
            return process, Generator(process, settings)
    return None


def mean(values):
    return values.mean(), values.std() / np.sqrt(len(values))


def compare(path, size, show_all):
    file = LheFile(path)
    records = ak.concatenate(list(file.records(10_000)))
    if (match := matching_generator(file, records)) is None:
        print(f"\n{path.name}: none of the generator's processes")
        return
    process, generator = match
    # An unusual seed, so that a file of ours is not compared with itself.
    ours = observables(process, generator.records(0, size, seed=2**40))
    print(f"\n{path.name}: {process.name}, {generator.cross_section.value:.4g} pb")
    print(f"  {'':40}{'file':>20}{'generator':>20}{'pull':>7}{'KS p':>8}")
    pulls, p_values = [], []
    for name, values in observables(process, records).items():
        (a, da), (b, db) = mean(values), mean(ours[name])
        pulls.append((b - a) / np.hypot(da, db))
        p_values.append(ks_2samp(values, ours[name], method="asymp").pvalue)
        if show_all or not name.startswith("chain") or abs(pulls[-1]) > 2.5:
            means = f"{a:11.4f} +-{da:6.4f}{b:11.4f} +-{db:6.4f}"
            print(f"  {name:40}{means}{pulls[-1]:7.1f}{p_values[-1]:8.3f}")
    print(
        f"  {len(pulls)} means: rms pull {np.sqrt(np.mean(np.square(pulls))):.2f}, "
        f"largest {np.abs(pulls).max():.1f}; smallest KS p {min(p_values):.2g}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("-n", type=int, default=100_000, help="events to generate for each file")
    parser.add_argument("--all", action="store_true", help="show every decay angle")
    arguments = parser.parse_args()
    paths = sorted([*arguments.folder.glob("*.lhe"), *arguments.folder.glob("*.lhe.gz")])
    if not paths:
        parser.error(f"{arguments.folder} holds no .lhe or .lhe.gz file")
    for path in paths:
        compare(path, arguments.n, arguments.all)
