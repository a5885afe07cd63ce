"""Delphes's output, cut down to the objects and the hard process."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from cascadespin._files import atomic_file
from cascadespin._outputs import MARK
from cascadespin.events import flat, owners
from cascadespin.io._particles import species
from cascadespin.io._particles.decay_record import follow

#: Branches by name, each a list of records for every event.
Tables = dict[str, ak.Array]

#: The branches from which a tau gets its decay mode.
TAU_PARTS = ("EFlowTrack", "EFlowPhoton")

_TAU_CONE = 0.6
_LEAVES = ("PT", "ET", "Eta", "Phi", "Mass", "Charge", "BTag*", "TauTag", "MET", "Weight")
_PARTICLE = ("PID", "Status", "M1", "Charge", "Px", "Py", "Pz", "E")
_BEAM, _INCOMING, _RESONANCE = 4, 21, 22


def read_output(path: Path) -> Tables:
    """What is needed of a file that Delphes wrote with an amended card."""
    with path.open("rb") as source, uproot.open(source) as file:
        tree, tables = file["Delphes"], {}
        for name in tree.keys(recursive=False):
            wanted = (*_PARTICLE, "fUniqueID") if name == "Particle" else _LEAVES
            leaves = tree[name].arrays(filter_name=[f"{name}.{x}" for x in wanted], how=dict)
            if leaves and not name.endswith(("LHEF", "Weight", "_size")):
                tables[name] = ak.zip({key.partition(".")[2]: x for key, x in leaves.items()})
    jets = [table for table in tables.values() if "TauTag" in table.fields]
    for name in tables.keys() & TAU_PARTS:
        tables[name] = _near_taus(tables[name], jets)
    return tables | {"Particle": _hard_process(tables["Particle"])}


def write_tables(path: Path, parts: Iterable[Tables]) -> int:
    """Write `parts` end to end under Delphes's names, whole or not at all. Return the events."""
    with (
        atomic_file(path) as partial,
        partial.open("w+b") as sink,
        uproot.recreate(sink, compression=uproot.ZLIB(1)) as file,
    ):
        file["cascadespin"], tree = MARK["events"], None
        for tables in parts:
            if tree is None:
                tree = file.mktree(
                    "Delphes",
                    {name: table.type.content for name, table in tables.items()},
                    counter_name=lambda name: f"{name}_size",
                    field_name=lambda name, leaf: f"{name}.{leaf}",
                )
            tree.extend(tables)
        return 0 if tree is None else int(tree.num_entries)


def _near_taus(parts: ak.Array, collections: list[ak.Array]) -> ak.Array:
    """The tracks or photons that are close to a tau-tagged jet of any of the `collections`."""
    is_near = ak.zeros_like(parts["Eta"], dtype=bool)
    for jets in collections:
        part, tau = ak.unzip(ak.cartesian([parts, jets[jets["TauTag"] != 0]], nested=True))
        turn = (part["Phi"] - tau["Phi"] + np.pi) % (2 * np.pi) - np.pi
        is_near = is_near | ak.any(np.hypot(part["Eta"] - tau["Eta"], turn) < _TAU_CONE, axis=2)
    return parts[is_near]


def _hard_process(record: ak.Array) -> ak.Array:
    """One row for each beam, each particle of the hard process, and each product of its taus.

    Pythia lists a particle again whenever it recoils or radiates. A quark or gluon is kept as its
    first copy, and all else as its last.
    """
    # Filters have dropped and repeated rows. Each still has the serial number that Delphes gave it.
    event = owners(flat(ak.num(record)))
    place = flat(record["fUniqueID"] - ak.min(record["fUniqueID"], axis=1, mask_identity=False))
    keys, rows = np.unique((event.astype(np.int64) << 32) + place, return_index=True)
    columns, event = {leaf: flat(record[leaf])[rows] for leaf in _PARTICLE}, event[rows]
    wanted = (event.astype(np.int64) << 32) + columns["M1"]
    mother = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    mother = np.where(keys[mother] == wanted, mother, -1)

    code, has_mother = columns["PID"], mother >= 0
    incoming = columns["Status"] == _INCOMING
    is_copy = has_mother & (code == code[mother]) & ~incoming[mother] & ~incoming
    first, following = follow(np.where(is_copy, mother, -1)), np.full(len(mother), -1)
    following[mother[is_copy]] = np.flatnonzero(is_copy)
    decays = (
        species.is_resonance(code) | (abs(code) == 15) | (columns["Status"][first] == _RESONANCE)
    )
    is_product = has_mother & ~is_copy & ((decays & (following < 0)) | incoming)[mother]
    parent = np.where(is_product, first[mother], -1)
    kept = np.flatnonzero(incoming[follow(parent)] | (columns["Status"] == _BEAM))

    is_first_shown = species.is_parton(code) | incoming | ~has_mother
    shown = np.where(is_first_shown, np.arange(len(code)), follow(following))
    counts = np.bincount(event[kept], minlength=len(record))
    number = np.full(len(code) + 1, -1, np.int32)  # the spare last entry maps -1 to -1
    number[kept] = np.arange(len(kept)) - (np.cumsum(counts) - counts)[event[kept]]
    pruned = {leaf: column[shown[kept]] for leaf, column in columns.items()}
    return ak.unflatten(ak.zip(pruned | {"M1": number[parent[kept]]}), counts)
