"""Distributions as a HEPData submission."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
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
        contents[name] = f"{name}: sums of weights, with statistical errors.", _values(columns)
        if any(np.triu(d.covariance, 1).any() for d in columns.values()):
            description = f"{name}: the statistical covariance between bins."
            contents[f"{name} covariance"] = description, _covariances(columns)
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


def _bins(columns: Mapping[str, Distribution]) -> tuple[dict[str, str], list[dict[str, float]]]:
    axis = next(iter(columns.values())).axis
    edges = itertools.pairwise(_rounded(axis.edges))
    return {"name": axis.label or "x"}, [{"low": low, "high": high} for low, high in edges]


def _values(columns: Mapping[str, Distribution]) -> dict[str, Any]:
    header, bins = _bins(columns)
    dependent = []
    for sample, distribution in columns.items():
        rows = zip(_rounded(distribution.values), _rounded(distribution.errors), strict=True)
        # HEPData refuses an error of zero.
        values = [
            {"value": value} | ({"errors": [{"symerror": error, "label": "stat"}]} if error else {})
            for value, error in rows
        ]
        dependent.append({"header": {"name": sample}, "values": values})
    return {
        "independent_variables": [{"header": header, "values": bins}],
        "dependent_variables": dependent,
    }


def _covariances(columns: Mapping[str, Distribution]) -> dict[str, Any]:
    header, bins = _bins(columns)
    rows_and_columns = zip(*itertools.product(bins, repeat=2), strict=True)
    return {
        "independent_variables": [{"header": header, "values": side} for side in rows_and_columns],
        "dependent_variables": [
            {
                "header": {"name": sample},
                "values": [{"value": x} for x in _rounded(d.covariance)],
            }
            for sample, d in columns.items()
        ],
    }


def _rounded(numbers: Any) -> list[float]:
    """Nine significant digits, so that an edge of -0.9 is not written -0.8999999999999999."""
    return [float(f"{x:.9g}") for x in np.ravel(numbers).tolist()]


def _yaml(*documents: Any) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    style = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
    return str(yaml.dump_all(documents, Dumper=dumper, explicit_start=True, **style))
