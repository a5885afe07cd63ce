"""The built-in processes, as hypotheses on their own trees.

Their particles are named after the mass entries of the built-in configs.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from types import MappingProxyType
from typing import Any

from cascadespin.model._declaration.builder import declare
from cascadespin.model._declaration.table import HypothesisTable
from cascadespin.model._process.process import Process
from cascadespin.model._production.amplitudes import quarks_to_gauginos
from cascadespin.model._production.channels import charged_current
from cascadespin.topology import Topology


def _shared(value: float, *particles: str, width: float = 0.0) -> dict[str, Any]:
    return {"value": value, "width": width, "particles": particles}


def _sources(**sources: str) -> dict[str, Any]:
    return {name: {"from": source} for source, names in sources.items() for name in names.split()}


def _between(lower: str, upper: str, share: float, masses: Mapping[str, Any]) -> float:
    """A mass that keeps its place between two others, so that their change cannot close a decay."""
    return float(round(masses[lower] + share * (masses[upper] - masses[lower]), 9))


def _single_chain(name: str, charged: str, tau: str, tau_mass: float, **table: Any) -> Process:
    """The paper's single chain, beside that of a `charged` partner, which decays through `tau`."""
    other = [f"{charged} -> nu {tau}", f"{tau} -> t X2", "X2 -> photon2 N2"]
    masses = {"Z": 181, "Y": 143, "X": _shared(97, "X", "X2"), "N": _shared(0, "N", "N2")}
    tree = Topology(
        [*other, "Z -> near Y", "Y -> far X", "X -> photon N"],
        ["N", "N2", "nu"],
        _sources(leptons="near far", photons="photon photon2", taus="t"),
        masses | {charged: 182, tau: tau_mass},
        opposite_sign_same_flavour=[["near", "far"]],
    )
    process, _ = declare(name, tree, HypothesisTable(**table))
    follow = partial(_between, "X", charged, (tau_mass - 97) / (181 - 97))
    own = {key: process.masses[key] for key in masses}
    return replace(process, masses=own | {charged: itemgetter("Z"), tau: follow})


def _neutralino_chargino() -> Process:
    process = _single_chain(
        "neutralino-chargino",
        "chargino",
        "stau",
        134.5,
        spins={"Z": 0.5, "Y": 0, "X": 0.5, "N": 0.5, "chargino": 0.5, "stau": 0},
        chirality={"Z": "right", "Y": "right", "stau": "right"},
        pdg_ids={"Z": 1000023, "Y": (2000011, 2000013), "X": 1000022, "N": 1000039}
        | {"chargino": 1000024, "stau": 1000015},
    )
    # Gaugino mixing and squark exchange are more than a declaration can say.
    squarks = {"up_squark_mass": 561.119, "down_squark_mass": 568.441}
    return replace(process, channels=charged_current(quarks_to_gauginos, 0.5), couplings=squarks)


def _kk_zw() -> Process:
    return _single_chain(
        "kk-zw",
        "kk_w",
        "kk_tau",
        134,
        spins={"Z": 1, "Y": 0.5, "X": 1, "N": 0, "kk_w": 1, "kk_tau": 0.5},
        pdg_ids={"Z": 5100023, "Y": (5100011, 5100013), "X": 5100022, "N": 5100039}
        | {"kk_w": 5100024, "kk_tau": 5100015},
    )


def _double_chain(name: str, **table: Any) -> Process:
    steps = ("Z{0} -> b{0} Y{0}", "Y{0} -> near{0} X{0}", "X{0} -> far{0} N{0}")
    masses = {"Z": 515, "Y": 180, "X": 144, "N": 97}
    tree = Topology(
        [step.format(chain) for chain in (1, 2) for step in steps],
        ["N1", "N2"],
        _sources(bjets="b1 b2", leptons="near1 far1 near2 far2"),
        {key: _shared(mass, f"{key}1", f"{key}2") for key, mass in masses.items()},
        opposite_sign_same_flavour=[["near1", "far1"], ["near2", "far2"]],
    )
    return declare(name, tree, HypothesisTable(**table))[0]


def _ttbar() -> Process:
    tree = Topology(
        ["t1 -> b1 W1", "W1 -> nu1 l1", "t2 -> b2 W2", "W2 -> nu2 l2"],
        ["nu1", "nu2"],
        _sources(bjets="b1 b2", leptons="l1 l2"),
        {
            "top": _shared(172.5, "t1", "t2", width=1.4764),
            "W": _shared(80.4, "W1", "W2", width=2.0476),
            "nu": _shared(0, "nu1", "nu2"),
            "b": _shared(4.7, "b1", "b2"),
        },
    )
    return declare("ttbar", tree, HypothesisTable(spins={}))[0]


PROCESSES: Mapping[str, Process] = MappingProxyType(
    {
        process.name: process
        for process in (
            _neutralino_chargino(),
            _kk_zw(),
            _double_chain(
                "sbottom-pair",
                spins={"Z": 0, "Y": 0.5, "X": 0, "N": 0.5},
                chirality={"Z": "left", "Y": "right", "X": "right"},
                pdg_ids={"Z": 1000005, "Y": 1000023, "X": (2000011, 2000013), "N": 1000022},
            ),
            _double_chain(
                "kk-bottom-pair",
                spins={"Z": 0.5, "Y": 1, "X": 0.5, "N": 1},
                pdg_ids={"Z": 5100005, "Y": 5100023, "X": (5100011, 5100013), "N": 5100022},
            ),
            _ttbar(),
        )
    }
)
