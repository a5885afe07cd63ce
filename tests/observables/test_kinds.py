"""A kind of observable is one class and one line of the table."""

import numpy as np
import pytest
import uproot
from toys import top_pair

from cascadespin import run
from cascadespin.errors import ConfigError
from cascadespin.observables import catalogue
from cascadespin.observables._kinds import KINDS
from cascadespin.observables._kinds.base import Kind
from cascadespin.observables._terms import Seen, Term


def energy(p):
    return p.E


class RestEnergy(Kind):
    """The energy of a particle in its mother's rest frame."""

    unit = "GeV"

    def term(self):
        return Term(energy, (Seen(self.names, frames=((self.mother(self.names[0]),),)),))

    def label(self):
        return "$E^*$"

    def range(self):
        return 0.0, 100.0


def test_a_new_kind_reaches_the_result(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "rest_energy", RestEnergy)
    config = {
        "topology": {"decays": ["W -> nu l"], "invisible": ["nu"], "missing_pt": True},
        "visible": {"l": {"from": "leptons"}},
        "masses": {"W": 84, "nu": 0},
        "observables": {"e_l": {"kind": "rest_energy", "particles": ["l"]}},
        "plots": {"observables": []},
    }
    run(config, "tests/data/lhe/ttbar.lhe.gz", tmp_path, workers=1)
    with uproot.open(tmp_path / "histograms.root") as file:
        values, edges = file["data/e_l"].to_numpy()
    assert edges[np.flatnonzero(values)].tolist() == [40]  # half the W's mass


def test_an_unknown_kind_is_refused_with_the_nearest():
    with pytest.raises(ConfigError, match="Did you mean 'helicity'"):
        catalogue(top_pair(), {"x": {"kind": "helicty", "particles": ["b"]}})


def test_angles_are_marked():
    others = {name for name, o in catalogue(top_pair()).items() if not o.is_angle}
    assert others == {
        "pair_mass",
        "pair_rapidity",
        "pt_top",
        "pt_antitop",
        "mass_b_lp",
        "mass_bbar_lm",
    }
