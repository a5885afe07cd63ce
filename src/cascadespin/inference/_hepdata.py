"""Distributions and spin density matrices as a HEPData submission."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import yaml

from cascadespin.errors import InputError
from cascadespin.events import Floats
from cascadespin.inference._spin_density.matrix import SpinDensity
from cascadespin.inference._sums.budget import STATISTICAL, Budget
from cascadespin.inference._sums.distribution import Distribution

#: A covariance table has a row for each pair of bins. With more bins, neighbours are merged for it.
MAX_COVARIANCE_BINS = 100


class _Table(NamedTuple):
    """A table, with its variables as pairs of a header and the cells below it."""

    name: str
    description: str
    observable: str
    independent: Sequence[tuple[dict[str, str], Sequence[Any]]]
    dependent: Sequence[tuple[dict[str, str], Sequence[Any]]]


def hepdata_files(
    tables: Mapping[str, Mapping[str, Distribution]],
    comment: str = "Distributions from cascadespin.",
    *,
    budgets: Mapping[str, Mapping[str, Budget]] | None = None,
    densities: Mapping[str, SpinDensity] | None = None,
    descriptions: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """The text of ``submission.yaml`` and of each table, by file name, to be zipped and uploaded.

    Parameters
    ----------
    tables : mapping
        By table name, the distributions that are its columns, by sample. They share one axis,
        whose label may end in a unit, as ``mass [GeV]``. Where bins are correlated, a second table
        holds their covariance. Above 100 bins, it is that of merged bins.
    comment : str
        The submission's abstract.
    budgets : mapping, optional
        By table and column, the errors by source of those distributions that have several.
    densities : mapping of SpinDensity, optional
        By name. Each gives a table of its coefficients and one of their covariance.
    descriptions : mapping of str, optional
        By table, what its values are if they are not sums of weights.

    Examples
    --------
    >>> import hist
    >>> mass = Distribution.fill(hist.axis.Regular(2, 0, 200, label="m [GeV]"), [50, 60, 150])
    >>> files = hepdata_files({"mass": {"data": mass}})
    >>> list(files), "{name: m, units: GeV}" in files["table1.yaml"]
    (['submission.yaml', 'table1.yaml'], True)
    """
    budgets, descriptions = budgets or {}, descriptions or {}
    contents = itertools.chain(
        *(_histograms(k, x, budgets.get(k, {}), descriptions.get(k)) for k, x in tables.items()),
        *itertools.starmap(_coefficients, (densities or {}).items()),
    )
    files = {}
    documents: list[dict[str, Any]] = [{"comment": comment}]
    for number, (name, description, observable, *sides) in enumerate(contents, 1):
        file = f"table{number}.yaml"  # a user's name never becomes a path
        variables = ([{"header": dict(h), "values": cells} for h, cells in side] for side in sides)
        keys = ("independent_variables", "dependent_variables")
        files[file] = _yaml(dict(zip(keys, variables, strict=True)))
        documents.append(
            {
                "name": name if len(name) <= 64 else f"{name[:56]} ({number})",
                "description": description,
                "keywords": [{"name": "observables", "values": [observable]}],
                "data_file": file,
            }
        )
    return {"submission.yaml": _yaml(*documents), **files}


def _histograms(
    name: str, columns: Mapping[str, Distribution], budgets: Mapping[str, Budget], what: str | None
) -> Iterator[_Table]:
    if len({tuple(d.axis.edges) for d in columns.values()}) != 1:
        raise InputError(f"The table {name!r} needs distributions that share one axis.")
    axis = next(iter(columns.values())).axis
    header = {"name": axis.label or "x"}
    if with_unit := re.fullmatch(r"(.+) \[([^\[\]]+)\]", header["name"]):
        header = {"name": with_unit[1], "units": with_unit[2]}
    values = [
        ({"name": key}, _values(budgets.get(key) or Budget(d.values, {STATISTICAL: d.covariance})))
        for key, d in columns.items()
    ]
    description = f"{name}: {what or 'sums of weights'}, with their errors."
    yield _Table(name, description, "N", [(header, _bins(axis.edges))], values)

    if any(np.triu(d.covariance, 1).any() for d in columns.values()):
        step = math.ceil(axis.size / MAX_COVARIANCE_BINS)
        merged = {key: d.rebinned(step) for key, d in columns.items()}
        description = f"{name}: the covariance between bins, from all sources of error."
        if step > 1:
            description += f" Each bin here is the sum of {step} bins of the histogram."
        bins = _bins(next(iter(merged.values())).axis.edges)
        cells = [({"name": key}, _plain(d.covariance)) for key, d in merged.items()]
        yield _Table(f"{name} covariance", description, "N", _pairs(header, bins), cells)


def _coefficients(name: str, density: SpinDensity) -> Iterator[_Table]:
    groups = [density.inclusive, *density.binned]
    values = np.array([found.value for group in groups for found in group.values()])
    covariance = density.covariance.reshape(len(values), -1)
    budget = density.budget or Budget(values, {STATISTICAL: covariance})
    rows = list(itertools.product(["all", *density.mass_ranges], density.inclusive))
    # With no mass edges, the one bin repeats the inclusive result.
    size = len(rows) if len(density.binned) > 1 else len(density.inclusive)
    if not (known := np.flatnonzero(np.isfinite(budget.errors[:size])).tolist()):
        return
    cells = _values(budget)
    independent = [
        (
            {"name": "Bin"} if density.bins else {"name": "Pair mass", "units": "GeV"},
            [{"value": rows[i][0]} for i in known],
        ),
        ({"name": "Coefficient"}, [{"value": rows[i][1]} for i in known]),
    ]
    meanings = {
        "B": "polarisations B",
        "C": "correlations C = -9 <cos1 cos2>, D = -tr C / 3 and D3 = (C_nn - C_kk - C_rr) / 3",
        "f": "helicity fractions f",
        "S": "expectation values S of the spin operators",
    }
    parts = [text for key, text in meanings.items() if any(row[1][0] == key for row in rows)]
    description = f"{name}: {', '.join(parts)}, over analysing powers. Level: {density.level}."
    yield _Table(
        name, description, "POL", independent, [({"name": name}, [cells[i] for i in known])]
    )

    if len(known) > 2 * MAX_COVARIANCE_BINS:  # two spins of 1 have 80 operators in each bin
        known = [i for i in known if rows[i][1][0] != "S"]
    labels = [{"value": f"{rows[i][1]} ({rows[i][0]})"} for i in known]
    description = (
        f"{name}: the covariance of the coefficients, from all sources of error. It is singular, "
        "because some of them, and the inclusive values, follow from the rest."
    )
    independent = _pairs(
        {"name": f"Coefficient ({'bin' if density.bins else 'pair mass in GeV'})"}, labels
    )
    column = ({"name": name}, _plain(covariance[np.ix_(known, known)]))
    yield _Table(f"{name} covariance", description, "POL", independent, [column])


def _bins(edges: Floats) -> list[dict[str, float]]:
    return [{"low": low, "high": high} for low, high in itertools.pairwise(_rounded(edges))]


def _pairs(header: dict[str, str], rows: Sequence[Any]) -> list[tuple[dict[str, str], Any]]:
    """The two independent variables of a matrix."""
    return [(header, side) for side in zip(*itertools.product(rows, repeat=2), strict=True)]


def _plain(numbers: Floats) -> list[dict[str, Any]]:
    return [{"value": x} for x in _rounded(numbers)]


def _values(budget: Budget) -> list[dict[str, Any]]:
    cells = _plain(budget.values)
    for source, errors in budget.breakdown.items():
        label = "stat" if source == STATISTICAL else source
        for cell, error in zip(cells, _rounded(errors), strict=True):
            if error > 0:  # HEPData refuses an error of zero
                cell.setdefault("errors", []).append({"symerror": error, "label": label})
    return cells


def _rounded(numbers: Floats) -> list[float]:
    """Nine significant digits, so that an edge of -0.9 is not written -0.8999999999999999."""
    return [float(f"{x:.9g}") for x in numbers.ravel().tolist()]


def _yaml(*documents: Any) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    style = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
    return str(yaml.dump_all(documents, Dumper=dumper, explicit_start=True, **style))
