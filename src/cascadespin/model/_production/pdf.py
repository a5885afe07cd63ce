"""Parton densities of the proton at one scale, and the strong coupling that goes with them.

The shipped grid is CTEQ6L1 (J. Pumplin et al., JHEP 07 (2002) 012, hep-ph/0201195), as
tabulated by ``tools/tabulate_cteq6l1.py``.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from cascadespin.errors import ConfigError, require
from cascadespin.events import Floats, Ints
from cascadespin.model._particles import Z_MASS

SHIPPED = "cteq6l1"
GLUON = 21
_CTEQ6L1 = {"SetIndex": 10042, "AlphaS_MZ": 0.130}


@dataclass(frozen=True)
class _Grid:
    """x f(x, Q), of shape (x, scale, flavour)."""

    x: Floats
    scales: Floats
    flavours: Ints
    xf: Floats


class PartonDensities:
    """One member of a set, at the factorisation scale `scale` in GeV.

    `name` is ``"cteq6l1"``, the folder of an LHAPDF6 set, or a set in ``LHAPDF_DATA_PATH``.
    """

    def __init__(self, name: str, member: int, scale: float) -> None:
        from scipy.interpolate import CubicSpline

        grids, self._info = _shipped(member) if name == SHIPPED else _lhapdf(name, member)
        grid = next((g for g in grids if g.scales[0] <= scale <= g.scales[-1]), None)
        if grid is None:
            raise ConfigError(
                f"{name}: has no parton densities at {scale:g} GeV, only from "
                f"{grids[0].scales[0]:g} to {grids[-1].scales[-1]:g} GeV. "
                "Change scale_factor, the masses or pdf."
            )
        self.name = name
        self.x_min = float(grid.x[0])
        self.lhapdf_id = int(self._info["SetIndex"]) + member if "SetIndex" in self._info else 0
        self._x_max = float(grid.x[-1])
        at_scale = CubicSpline(np.log(grid.scales), grid.xf, axis=1)(np.log(scale))
        self._splines = {
            int(flavour) or GLUON: CubicSpline(np.log(grid.x), column)
            for flavour, column in zip(grid.flavours, at_scale.T, strict=True)
        }

    def xf(self, flavour: int, x: Floats) -> Floats:
        """The density x f(x): 0 for a flavour that the set lacks, and where it turns negative."""
        if flavour not in self._splines:
            return np.zeros_like(x)
        values = self._splines[flavour](np.log(x))
        return np.where(x < self._x_max, np.maximum(values, 0), 0)

    def alpha_s(self, scale: float) -> float:
        """The set's table of the coupling, else one-loop running with five flavours from m_Z."""
        if "AlphaS_Qs" in self._info and "AlphaS_Vals" in self._info:
            scales, values = (np.array(self._info[k], float) for k in ("AlphaS_Qs", "AlphaS_Vals"))
            return float(1 / np.interp(np.log(scale), np.log(scales), 1 / values))
        if "AlphaS_MZ" not in self._info:
            raise ConfigError(f"{self.name}: gives no strong coupling. Add AlphaS_MZ to its .info.")
        running = 23 / (6 * np.pi) * np.log(scale / Z_MASS)
        return float(1 / (1 / float(self._info["AlphaS_MZ"]) + running))


def _shipped(member: int) -> tuple[list[_Grid], Mapping[str, Any]]:
    if member:
        raise ConfigError(f"{SHIPPED} has one member. Set pdf_member=0, or choose another pdf.")
    path = resources.files("cascadespin.model._production") / f"{SHIPPED}.npz"
    with path.open("rb") as file, np.load(file) as arrays:
        return [_Grid(**arrays)], _CTEQ6L1


def _lhapdf(name: str, member: int) -> tuple[list[_Grid], Mapping[str, Any]]:
    folder = _find_set(name)
    parton = require("parton.pdf", "Reading an LHAPDF6 set")
    try:
        pdf = parton.PDF(folder.name, member, pdfdir=str(folder.parent))
        grids = [
            _Grid(g.x, g.Q, g.flavors, g.xfgrid.reshape(len(g.x), len(g.Q), len(g.flavors)))
            for g in pdf.pdfgrids
        ]
        info = {**pdf.pdfset.info, **(pdf.pdfmember.load()[0] or {})}
    except Exception as error:  # the reader lets through whatever YAML and NumPy raise
        raise ConfigError(
            f"{folder}: member {member} cannot be read as an LHAPDF6 grid ({error}). "
            "Check pdf_member, or unpack the set again."
        ) from error
    if not grids or not all(np.isfinite(grid.xf).all() for grid in grids):
        raise ConfigError(f"{folder}: its grid is empty or not finite. Unpack the set again.")
    return grids, info


def _find_set(name: str) -> Path:
    roots = ["", *filter(None, os.environ.get("LHAPDF_DATA_PATH", "").split(os.pathsep))]
    for root in roots:
        # Not resolve(): a set's files are named after the link, if its folder is one.
        folder = Path(os.path.normpath((Path(root) / Path(name).expanduser()).absolute()))
        if (folder / f"{folder.name}.info").is_file():
            return folder
    raise ConfigError(
        f"{name}: no LHAPDF6 set found. Set pdf to {SHIPPED!r}, to a folder NAME that holds "
        "NAME.info and NAME_0000.dat, or to the name of a set in LHAPDF_DATA_PATH."
    )
