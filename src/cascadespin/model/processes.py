"""The built-in processes: the hypotheses in ``configs/processes``, on the built-in configs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType

from cascadespin._tables import CONFIGS, merged, read_toml
from cascadespin.model._declaration.builder import declare
from cascadespin.model._declaration.table import HypothesisTable
from cascadespin.model._process.process import Process, mass_between
from cascadespin.model._production.amplitudes import quarks_to_gauginos
from cascadespin.model._production.channels import charged_current
from cascadespin.topology import Topology


def _built_in(name: str) -> Process:
    """The process of a file, which may add particles to its config's tree."""
    own = read_toml(CONFIGS / "processes" / f"{name}.toml")
    config = read_toml(CONFIGS / f"{own['config']}.toml")
    own["topology"] = {k: v + config["topology"][k] for k, v in own.get("topology", {}).items()}
    tree = Topology.from_dict(merged(config, own))
    process, _ = declare(name, tree, HypothesisTable(**own["hypothesis"]), {})
    follow = {key: partial(mass_between, *rule) for key, rule in own.get("follow", {}).items()}
    process = replace(process, masses={key: process.masses[key] for key in tree.masses} | follow)
    if squarks := own.get("squark_exchange"):  # more than a declaration can say
        channels = charged_current(quarks_to_gauginos, 0.5)
        return replace(process, channels=channels, couplings=squarks)
    return process


_NAMES = ("neutralino-chargino", "kk-zw", "sbottom-pair", "kk-bottom-pair", "ttbar")
PROCESSES: Mapping[str, Process] = MappingProxyType({name: _built_in(name) for name in _NAMES})
