"""Observables that are formulas of other observables."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping

import numpy as np

from cascadespin._expressions import Expression
from cascadespin.errors import ConfigError, InputError, suggest
from cascadespin.events import Floats
from cascadespin.observables._evaluation import Observable
from cascadespin.observables._kinds.scales import rounded
from cascadespin.observables._terms import Term

_MOST_TERMS = 200  # in a formula, with those of the formulas that it uses written out


def in_order_of_use(texts: Mapping[str, str | None]) -> list[str]:
    """The names of some entries: those without a formula, then each formula after those it uses."""
    needs = {}
    for name, text in texts.items():
        try:
            if text is not None:
                needs[name] = [n for n in Expression(text).names if texts.get(n) is not None]
        except ConfigError as error:
            raise ConfigError(f"observables.{name[:80]}: {error}") from None
    try:
        formulas = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise ConfigError(
            f"observables.{circle[0][:80]}: its expression uses itself ({' <- '.join(circle)}). "
            "Give the formula a new name."
        ) from None
    return [name for name in texts if name not in needs] + formulas


def formula(name: str, text: str, known: Mapping[str, Observable]) -> Observable:
    """The observable that is this function of `known` ones, or of their columns."""
    owners = {key: o for o in known.values() for key in (o.name, *o.columns)}
    used = Expression(text).names
    if unknown := [key for key in used if key not in owners]:
        raise ConfigError(f"no observable {unknown[0]!r}. {suggest(unknown[0], owners)}")
    if not used:
        raise ConfigError("the expression is a constant. Use at least one observable.")

    def under_each_labelling(key: str) -> list[Term]:
        own = owners[key]
        if key in own.columns:
            return [own.terms[own.columns.index(key)]] * len(own.labellings)
        return [own.terms[number] for number in own.labellings]

    labelled = zip(*map(under_each_labelling, used), strict=True)
    terms = [Term(_value, (), settings=(text,), parts=parts) for parts in labelled]
    if _size(terms[0]) > _MOST_TERMS:
        raise ConfigError(f"the formula is made of more than {_MOST_TERMS} others. Simplify it.")
    distinct = tuple(dict.fromkeys(terms))
    return Observable(
        name=name,
        kind="expression",
        label=text.replace("$", r"\$")[:200],
        unit="",
        bins=20,
        range=_range(text, [owners[key] for key in used]),
        terms=distinct,
        is_angle=all(owners[key].is_angle for key in used),
        labellings=tuple(map(distinct.index, terms)),
    )


def _size(term: Term) -> int:
    return 1 + sum(map(_size, term.parts))


def _value(text: str, *values: Floats) -> Floats:
    """It is NaN where one of the values is, even in a comparison, and where it is infinite."""
    expression = Expression(text)
    found = expression.evaluate(dict(zip(expression.names, values, strict=True)), len(values[0]))
    return np.where(np.isfinite(found) & ~np.isnan(values).any(axis=0), found, np.nan)


def _range(text: str, used: list[Observable]) -> tuple[float, float]:
    """The range of the formula's values on a grid over the ranges of what it uses."""
    rng = np.random.default_rng(0)
    try:
        values = _value(text, *(rng.choice(np.linspace(*o.range, 9), 4000) for o in used))
    except InputError as error:
        raise ConfigError(str(error).removeprefix("the events: ")) from None
    values = values[abs(values) < 1e30]
    if not len(values) or values.min() == values.max():
        return -1.0, 1.0
    low, high = rounded(values.min(), values.max())
    # The greatest value of a comparison is common, and the upper edge belongs to no bin.
    return (low, high + 1) if set(values) == {0, 1} else (low, high)
