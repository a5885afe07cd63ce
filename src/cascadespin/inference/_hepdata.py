"""Distributions as a HEPData submission."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import yaml

from cascadespin.errors import InputError
from cascadespin.inference._sums.distribution import Distribution


def hepdata_files(
    tables: Mapping[str, Mapping[str, Distribution]],
    comment: str = "Distributions from cascadespin.",
) -> dict[str, str]:
    """The text of ``submission.yaml`` and of each table, by file name, to be zipped and uploaded.

    Parameters
    ----------
    tables : mapping
        By table name, the distributions that are its columns, by sample. They share one axis.
        Where bins are correlated, a second table holds their covariance.
    comment : str
        The submission's abstract.
    """
    contents: dict[str, tuple[str, dict[str, Any]]] = {}
    for name, columns in tables.items():
        if len({tuple(d.axis.edges) for d in columns.values()}) != 1:
            raise InputError(f"The table {name!r} needs distributions that share one axis.")
        description = f"{name}: sums of weights, with statistical errors."
        contents[name] = description, _table(columns, _values, 1)
        if any(np.triu(d.covariance, 1).any() for d in columns.values()):
            description = f"{name}: the statistical covariance between bins."
            contents[f"{name} covariance"] = description, _table(columns, _covariances, 2)
    files = {}
    documents: list[dict[str, Any]] = [{"comment": comment}]
    for number, (name, (description, table)) in enumerate(contents.items(), 1):
        file = f"table{number}.yaml"  # a user's name never becomes a path
        files[file] = _yaml(table)
        documents.append(
            {
                "name": name if len(name) <= 64 else f"{name[:56]} ({number})",
                "description": description,
                "keywords": [{"name": "observables", "values": ["N"]}],
                "data_file": file,
            }
        )
    return {"submission.yaml": _yaml(*documents), **files}


def _table(
    columns: Mapping[str, Distribution], cells: Callable[[Distribution], Any], dimensions: int
) -> dict[str, Any]:
    """A table with a row for each bin, or in two dimensions for each pair of bins."""
    axis = next(iter(columns.values())).axis
    bins = [{"low": low, "high": high} for low, high in itertools.pairwise(_rounded(axis.edges))]
    sides = zip(*itertools.product(bins, repeat=dimensions), strict=True)
    independent = [{"header": {"name": axis.label or "x"}, "values": side} for side in sides]
    dependent = [{"header": {"name": name}, "values": cells(d)} for name, d in columns.items()]
    return {"independent_variables": independent, "dependent_variables": dependent}


def _values(distribution: Distribution) -> list[dict[str, Any]]:
    rows = zip(_rounded(distribution.values), _rounded(distribution.errors), strict=True)
    # HEPData refuses an error of zero.
    return [
        {"value": value} | ({"errors": [{"symerror": error, "label": "stat"}]} if error else {})
        for value, error in rows
    ]


def _covariances(distribution: Distribution) -> list[dict[str, Any]]:
    return [{"value": x} for x in _rounded(distribution.covariance)]


def _rounded(numbers: Any) -> list[float]:
    """Nine significant digits, so that an edge of -0.9 is not written -0.8999999999999999."""
    return [float(f"{x:.9g}") for x in np.ravel(numbers).tolist()]


def _yaml(*documents: Any) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    style = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
    return str(yaml.dump_all(documents, Dumper=dumper, explicit_start=True, **style))
