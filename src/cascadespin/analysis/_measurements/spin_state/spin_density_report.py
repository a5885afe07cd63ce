"""A measured spin state as entries of the summary, tables, figures and a sentence."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cascadespin.analysis._config.spin_density import SpinDensityTable
from cascadespin.analysis._measurements.base.charts import Points
from cascadespin.analysis._measurements.base.findings import Headline, Listing, Picture, level_of
from cascadespin.analysis._measurements.base.protocol import Run
from cascadespin.analysis._measurements.spin_state.figures import Comparison, Impacts, Matrix
from cascadespin.inference import SpinDensity
from cascadespin.inference._checks import Check, after_trials, valid
from cascadespin.inference._spin_density.basis import SpinBasis
from cascadespin.inference._spin_density.operators import BOUNDS
from cascadespin.inference._sums.budget import STATISTICAL

#: The standard deviations from which a pair is called entangled, after allowing for all tests.
THRESHOLD = 3
_LEVELS = {
    "detector": "Detector level",
    "less_background": "Less background",
    "corrected": "Corrected",
    "truth": "Truth",
}


class Measured(NamedTuple):
    """A sample's matrices by level, and the checks of its correction if one was asked for."""

    levels: dict[str, SpinDensity]
    checks: list[Check]

    @property
    def best(self) -> SpinDensity:
        """The measurement that is furthest corrected."""
        return [density for key, density in self.levels.items() if key != "truth"][-1]


class Evidence(NamedTuple):
    """The strongest sign of entanglement among so many `tests` of criteria in bins."""

    sigmas: float
    criterion: str
    number: int | None
    tests: int

    @classmethod
    def of(cls, density: SpinDensity) -> Evidence | None:
        """That of a matrix, or None if no criterion applies."""
        found = [
            (sigmas, criterion, number)
            for number in _groups(density).values()
            for criterion, sigmas in density.entanglement(number).items()
            if not math.isnan(sigmas)
        ]
        return cls(*max(found, key=lambda test: test[0]), len(found)) if found else None

    @property
    def overall(self) -> float:
        """The significance after allowing for the number of tests."""
        return after_trials(self.sigmas, self.tests)


def _groups(density: SpinDensity) -> dict[str, int | None]:
    """By their words, the inclusive result and the bins, if it has any that were measured."""
    has_bins = any(math.isfinite(x.value) for found in density.binned for x in found.values())
    bins = enumerate(density.mass_ranges) if has_bins and len(density.binned) > 1 else ()
    return {"all": None} | {words: number for number, words in bins}


def _values(density: SpinDensity, number: int | None) -> dict[str, Any]:
    return density.inclusive if number is None else density.binned[number]


def _leading(density: SpinDensity) -> list[str]:
    """The few quantities that say most about this state."""
    names = density.inclusive
    if "D" in names:
        return ["D", "D3"]
    return (
        ["Q", "f00"]
        if "Q" in names
        else [k for k in names if k[0] == "f" or (k.endswith("_k") and k[0] == "B")]
    )


def _drawn(density: SpinDensity) -> list[str]:
    """The quantities of a figure: not the operators of spin 1, nor the lesser combinations."""
    return [key for key in density.inclusive if not re.match(r"S|D3_|C.*-C", key)]


def _symbol(key: str) -> str:
    if key[0] == "f":
        state, _, particle = key[1:].partition("_")
        return rf"$f_\mathrm{{{state}}}$" + (f"({particle})" if particle else "")
    return f"${key[0]}_{{{key[1:].replace('_', '')}}}$" if key[1:] else f"${key}$"


def assumptions(basis: SpinBasis) -> Iterator[str]:
    """A warning for each particle whose spin or analysing power is not known."""
    for found in basis.analysers:
        if found.source == "unknown":
            yield (
                f"The spin of {found.parent} is not known. It is treated as 1/2 with an analysing "
                "power of 1, and no criterion of entanglement is applied. Give spin_density.spins."
            )
        elif found.source == "assumed":
            yield (
                f"The analysing power of {found.products[0]} for {found.parent} is taken to be "
                f"{found.power:g}. If it is another, give it in spin_density.powers."
            )


def notes(basis: SpinBasis, table: SpinDensityTable) -> Iterator[str]:
    """The conventions, as they hold for these particles."""
    names = [found.parent for found in basis.analysers]
    for number, found in enumerate(basis.analysers, start=1):
        seen = f"the direction of {found.products[0]}"
        if found.kind != "direction":
            seen = "its polarimeter" if found.kind == "tau" else "the weighted jets of its W"
        frames = basis.frames(found.parent, names)
        frame = f"the rest frame of {' + '.join(frames[0])}" if frames else "the lab"
        axis = basis.given("axes", found.parent)
        k = (
            f"along {axis}"
            if axis
            else f"{'against' if number > 1 else 'along'} its flight in {frame}"
        )
        power = "that of its decay modes" if found.kind == "tau" else f"{found.power:.3g}"
        yield (
            f"Particle {number} is {found.parent}, of spin {'1' if found.spin == 1 else '1/2'}. "
            f"Its analyser is {seen}, whose power, {power}, is divided out. Its axis k is {k}."
        )
    yield (
        "The axis r lies in the plane of k and the beam, and n is normal to it. B is a particle's "
        "polarisation along an axis, and C_ij is minus the mean product of two spins of 1/2, as "
        "for top pairs. D = -tr C / 3 and D3 = (C_nn - C_kk - C_rr) / 3. For spin 1, fL, f0 and fR "
        "are the fractions of helicity -1, 0 and +1. A pair is entangled if D < -1/3, D3 > 1/3 or, "
        "for spin 1, Q > 2/3. Detector-level numbers include the effects of cuts and resolution, "
        "and are not those of the produced particles."
    )
    if table.simulation:
        yield (
            f"Corrected numbers are unfolded with the sample {table.simulation}, to all events "
            "before any cut. Their errors include its size and its systematic variations, and "
            "those of any background that is subtracted. Other errors are statistical."
        )


def entry(found: Measured, table: SpinDensityTable) -> dict[str, Any]:
    """A sample's part of the summary."""
    entries = {key: _level(density) for key, density in found.levels.items()}
    if "corrected" in entries:
        entries["corrected"] |= {"simulation": table.simulation, "valid": valid(found.checks)}
        entries["corrected"]["covariance"] = found.best.covariance[0, :, 0]
    return entries


def _level(density: SpinDensity) -> dict[str, Any]:
    def group(key: str, number: int | None) -> dict[str, Any]:
        """The values; their errors by source where there are several; the signs of entanglement."""
        entry: dict[str, Any] = {key: _values(density, number) | density.derived(number)}
        if len(density.breakdown(next(iter(density.inclusive)))) > 1:
            entry["errors"] = {name: density.breakdown(name, number) for name in density.inclusive}
        if density.level != "detector" and len(density.spins) == 2:
            entry["entanglement"] = density.entanglement(number)
        return entry

    entry = group("inclusive", None)
    if density.level != "detector":
        for key, matrix in (
            ("matrix", density.matrix()),
            ("matrix_errors", density.matrix_errors()),
        ):
            entry[key] = {"real": matrix.real, "imaginary": matrix.imag}
    if evidence := Evidence.of(density):
        entry |= {"entangled": evidence.overall >= THRESHOLD, "significance": evidence.overall}
    axes = {"mass": density.mass_edges} if density.mass_edges or not density.bins else {}
    axes |= dict(density.bins)
    ranges = itertools.product(*(itertools.pairwise([None, *x, None]) for x in axes.values()))
    bins = []
    for number, limits in enumerate(ranges):
        where: dict[str, Any] = {"ranges": dict(zip(axes, limits, strict=True))}
        where = where if density.bins else dict(zip(("low", "high"), limits[0], strict=True))
        bins.append(where | group("coefficients", number))
    return entry | {"bins" if density.bins else "mass_bins": bins}


def tables(name: str, found: Measured, *, main: bool) -> Iterator[Listing]:
    """The leading quantities, then all by level and by bin, then the errors by source."""
    best, levels = found.best, found.levels
    keys, level = [key for key in best.inclusive if key[0] != "S"], _LEVELS[best.level].lower()
    groups, leading = _groups(best), _leading(best)
    by = "bin" if best.bins or len(best.spins) < 2 else "pair mass [GeV]"
    if best.level == "corrected":
        rows = [
            [words, *(_values(best, number)[key] for key in leading), *_evidence(best, number)]
            for words, number in groups.items()
        ]
        header = ["", *leading, "Entanglement"][: len(rows[0])]
        yield Listing(f"{name} by {by}, corrected", header, rows, main)
    columns = [density.inclusive | density.derived() for density in levels.values()]
    keys += [key for key in columns[-1] if key not in best.inclusive]
    rows = [[key, *(column.get(key, "") for column in columns)] for key in keys]
    yield Listing(name, ["", *(_LEVELS[key] for key in levels)], rows)
    if len(groups) > 1:
        columns = [values | best.derived(number) for number, values in enumerate(best.binned)]
        rows = [[key, *(column.get(key, "") for column in columns)] for key in keys]
        yield Listing(f"{name} by {by}: {level}", ["", *best.mass_ranges], rows)
    if len(sources := best.breakdown(keys[0])) > 1:
        errors = [best.breakdown(key) for key in _drawn(best)]
        rows = [
            [k, *(f"{x:.2g}" for x in own.values())]
            for k, own in zip(_drawn(best), errors, strict=True)
        ]
        yield Listing(f"{name}, errors by source: {level}", ["", *sources], rows)


def _evidence(density: SpinDensity, number: int | None) -> list[str]:
    """The cell of a table on entanglement. One particle has none."""
    if not (sigmas := density.entanglement(number)):
        return []
    if not (known := {key: z for key, z in sigmas.items() if not math.isnan(z)}):
        return ["not tested"]
    key = max(known, key=lambda key: known[key])
    return [f"{known[key]:.1f} sigma, from {key}" if known[key] >= THRESHOLD else "not significant"]


def _numbers(density: SpinDensity) -> str:
    """The main numbers of a state, as part of a sentence."""
    if "D" in density.inclusive:
        keys = ["B1_k", "D"] if abs(density["B1_k"].significance) > 4 else ["D"]
        return " and ".join(f"{key} = {density[key]}" for key in keys)
    parts = []
    for number, (name, spin, *_) in enumerate(density.spins, start=1):
        keys = [f"B{number}_k"] if spin < 1 else [f"f{state}_{name}" for state in "L0R"]
        known = [key for key in keys if not math.isnan(density[key].value)] or keys
        words = (f"{key.removesuffix(f'_{name}')} = {density[key]}" for key in known)
        parts.append(f"{', '.join(words)} for {name}")
    return ", and ".join(parts)


def _entanglement(density: SpinDensity) -> str:
    """The end of a sentence on a state, and if it is entangled another one."""
    if (evidence := Evidence.of(density)) is None:
        return "."
    if evidence.overall < THRESHOLD:
        return ", and no significant sign of entanglement."
    where, key = "", evidence.criterion
    if evidence.number is not None:
        words = density.mass_ranges[evidence.number]
        where = f" for {words}" if density.bins else f" at pair masses {words} GeV"
    shown = "the partial transpose of its matrix has a negative eigenvalue"
    if key in BOUNDS:
        side = {"D": "below -1/3", "Q": "above 2/3"}.get(key, "above 1/3")
        shown = f"{key} = {_values(density, evidence.number)[key]} lies {side}"
    return (
        f". The pair is entangled{where}: {shown}, with a significance of {evidence.overall:.1f} "
        f"standard deviations after allowing for the {evidence.tests} tests made."
    )


def headline(run: Run, name: str, found: Measured, figure: str, troubles: list[str]) -> Headline:
    """The sentence on a sample's spin state."""
    config, best = run.config, found.best
    is_data = config.samples[name].role == "data"
    subject = "The data give" if is_data else f"The sample {config.labels[name]} gives"
    text, level = f"{subject} {_numbers(best)}", level_of(config, name, run.tallies[name])
    if best.level == "corrected":
        text, level = (
            text + _entanglement(best),
            f"corrected from {level} to all events before cuts",
        )
    else:
        text += ", not corrected for cuts and resolution."
        if truth := found.levels.get("truth"):
            text += (
                f" Before any cut, the decay record gives {_numbers(truth)}{_entanglement(truth)}"
            )
    subject = f"corrected spin state of {config.labels[name]}"
    return Headline(text, level, figure, troubles, 30 if is_data else 55, found.checks, subject)


def pictures(
    stem: str, name: str, found: Measured, predictions: Mapping[str, SpinDensity]
) -> Iterator[Picture]:
    """A sample's figures. The last is the one that says most."""
    best, keys = found.best, _drawn(found.best)
    title = "Data" if name == "data" else name
    series = {
        _LEVELS[level]: {_symbol(key): density[key] for key in keys}
        for level, density in found.levels.items()
    }
    caption = (
        f"The spin state of {name} over all events, at each level. Only the truth and the "
        "corrected level are those of the produced particles."
    )
    yield Picture(stem, caption, Points(series, "Coefficient", title=title))
    if best.level != "corrected":
        return

    if np.isfinite(matrix := best.matrix()).all():
        words = (("+", "−") if particle.spin < 1 else ("+", "0", "−") for particle in best.spins)  # noqa: RUF001
        states = ["".join(state) for state in itertools.product(*words)]
        errors = best.matrix_errors()
        parts = {
            rf"Re $\rho$, with errors up to {errors.real.max():.2g}": matrix.real,
            rf"Im $\rho$, with errors up to {errors.imag.max():.2g}": matrix.imag,
        }
        caption = f"The corrected density matrix of {name}, by the particles' spins along k."
        panels = tuple(Matrix(x, states, states, title=part) for part, x in parts.items())
        yield Picture(f"{stem}_matrix", caption, panels)
    impacts = Impacts({_symbol(key): best.breakdown(key) for key in _leading(best)}, title)
    yield Picture(f"{stem}_impacts", f"The corrected errors of {name}, by source.", impacts)

    def table(density: SpinDensity) -> Any:
        return np.array([[density[key].value, density[key].error] for key in keys]).T

    statistical = [best.breakdown(key)[STATISTICAL] for key in keys]
    comparison = Picture(
        f"{stem}_prediction",
        f"The spin state of {name}, corrected to all events before cuts, beside the true one of "
        "each simulated sample. The inner bars are the statistical errors.",
        Comparison(
            list(map(_symbol, keys)),
            np.insert(table(best), 1, statistical, axis=0),
            {other: table(density) for other, density in predictions.items()},
            name,
        ),
    )
    groups = _groups(best)
    shown = {_LEVELS[k]: d for k, d in found.levels.items() if d.level != "detector"}
    binned = tuple(
        Points(
            {k: {m: _values(d, n)[key] for m, n in groups.items()} for k, d in shown.items()},
            _symbol(key),
            "" if best.bins else "Pair mass [GeV]",
            title,
            {
                f"Entangled {'below' if x < 0 else 'above'}": x
                for k, x in BOUNDS.items()
                if k == key
            },
        )
        for key in _leading(best)
    )
    caption = f"The leading quantities of {name} in each bin, corrected to all events before cuts."
    ending = "bins"
    if BOUNDS.keys() & best.inclusive:
        ending, caption = "entanglement", f"{caption} Beyond the line, the pair is entangled."
    by_bin = Picture(f"{stem}_{ending}", caption, binned)
    if len(groups) > 1:
        yield from (comparison, by_bin)
    else:
        yield from (by_bin, comparison) if ending == "entanglement" else (comparison,)
