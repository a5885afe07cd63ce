"""The spin density matrix of every sample of a run: as seen, corrected, and in truth."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.spin_density import SpinDensityTable
from cascadespin.analysis._measurements.base.findings import Finding, Listing
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events import prediction
from cascadespin.analysis._measurements.spin_state import correcting
from cascadespin.analysis._measurements.spin_state import spin_density_report as report
from cascadespin.analysis._measurements.spin_state.spin_density_report import Measured
from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import flat
from cascadespin.inference import SpinSums
from cascadespin.inference._checks import Check, valid
from cascadespin.inference._spin_density.basis import SpinBasis
from cascadespin.inference._spin_density.correction import higher_harmonics
from cascadespin.inference._spin_density.sums import filled

TABLE = SpinDensityTable
SUMS = (SpinSums,)
_TITLE = "Spin density matrix"


def _basis(config: Config, table: SpinDensityTable) -> SpinBasis:
    binning = table.mass_edges, table.forward_cosine, config.catalogue
    return SpinBasis(config.topology, table, *binning)


def check(config: Config) -> None:
    """Refuse particles whose spin cannot be analysed, and bins that cannot be filled."""
    if config.spin_density is not None:
        _basis(config, config.spin_density)


def simulations(config: Config) -> list[str]:
    """The sample that corrects the others."""
    return [name] if config.spin_density and (name := config.spin_density.simulation) else []


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The angular moments, if the config has a ``[spin_density]`` table."""
    if (table := batch.config.spin_density) is None:
        return {}
    # The correction for acceptance needs the events that were not selected, too.
    counts = np.zeros(len(batch.events), np.int64)
    counts[batch.rows] = flat(ak.num(batch.solutions))
    solutions = ak.unflatten(ak.flatten(batch.solutions), counts)
    weightings, factors = correcting.weightings(batch, table)
    if table.scale_factors:
        solutions = ak.with_field(solutions, solutions["weight"] * factors, "weight")
    errors = [] if batch.varied else batch.exact
    sums = filled(_basis(batch.config, table), solutions, batch.matched, weightings, errors)
    return {weighting: Tally(spin_sums={"pair": pair}) for weighting, pair in sums.items()}


def conclude(run: Run) -> Finding:
    """The spin state of every sample, if the config has a ``[spin_density]`` table."""
    config = run.config
    if (table := config.spin_density) is None:
        return Finding(_TITLE)
    basis, main = _basis(config, table), correcting.measured_samples(run)
    troubles = [*correcting.unknown_variations(run, table), *report.assumptions(basis)]
    found = {name: _measured(run, table, name, troubles) for name in run.tallies}
    main = [name for name in main if name in config.named("data")] or main
    # The headline is that of the first sample with spins, and if possible a corrected one.
    lead = min(
        main, key=lambda n: (n in config.named("phase_space"), not found[n].checks), default=None
    )
    shown = [
        n for n in found if run.tallies[n].statuses["OK"] and config.samples[n].role != "variation"
    ]
    tables: list[Listing] = []
    pictures, headline = [], None
    troubles = list(dict.fromkeys(troubles))
    for number, name in enumerate(shown, start=1):
        others = correcting.predicting_samples(run, name, table)
        predictions = {other: found[other].levels["truth"] for other in others}
        own = list(report.pictures(f"spin_density_{number}_{name}", name, found[name], predictions))
        tables += report.tables(name, found[name], main=name == lead)
        pictures += [picture._replace(main=name == lead) for picture in own]
        if name == lead:
            headline = report.headline(run, name, found[name], own[-1].name, troubles)
    exported = {f"spin density of {n}": found[n].best for n in main if valid(found[n].checks)}
    entries = {name: {"spin_density": report.entry(found[name], table)} for name in found}
    return Finding(
        _TITLE,
        summary={"samples": entries},
        notes=list(report.notes(basis, table)),
        warnings=troubles,
        tables=tables,
        pictures=pictures,
        headline=headline,
        hepdata=lambda: {"densities": exported},
    )


def _sums(tally: Tally) -> SpinSums:
    sums: SpinSums = tally.spin_sums["pair"]
    return sums


def _measured(run: Run, table: SpinDensityTable, name: str, troubles: list[str]) -> Measured:
    """A sample's matrix at each level that it allows. What goes wrong is added to `troubles`."""
    sums = _sums(run.tallies[name])
    found = Measured({"detector": sums.detector_level()}, [])
    given: dict[str, Any] = {}
    if rest := prediction.background(run, name, _sums):
        given = {"background": rest.nominal, "background_variations": rest.variations}
        found.levels["less_background"] = sums.detector_level(**given)
    if name in correcting.measured_samples(run) and table.simulation not in {None, name}:
        found.checks.extend(correcting.simulation_checks(run, name, table))
        if valid(found.checks):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CascadeSpinWarning)
                _correct(found, sums, correcting.response(run, table, _sums), given)
            troubles += [f"{table.simulation}: {warning.message}" for warning in caught]
        if "corrected" not in found.levels:
            reasons = " ".join(check.text for check in found.checks if not check.passed)
            troubles.append(f"{name}: its spin density matrix is not corrected. {reasons}")
    if run.tallies[name].counts.get("truth_events"):
        found.levels["truth"] = sums.truth_level()
    return found


def _correct(
    found: Measured, sums: SpinSums, response: prediction.Varied[SpinSums], given: dict[str, Any]
) -> None:
    """Add the corrected level, and the checks of the correction."""
    simulation = response.nominal
    try:
        density = sums.corrected(simulation, variations=response.variations, **given)
    except InputError as error:
        found.checks.append(Check("simulated events", False, str(error)))
        return
    found.checks.append(Check("simulated events", True, "The simulation has enough events."))
    text = "The simulation's true angles are those of these spins."
    if fault := higher_harmonics(simulation._gram, simulation._layout):
        text = f"The simulation's {fault}. Give one with all its events, or check the spins."
    found.checks.append(Check("simulated spins", not fault, text))
    if all(particle.is_known for particle in density.spins):
        text = "Within its errors, the matrix is that of a physical state."
        if is_unphysical := (sigmas := density._unphysical()) > 3:
            text = (
                f"The corrected matrix has a negative eigenvalue, at {sigmas:.1f} standard "
                "deviations. Check the analysing powers, and that the simulation fits the data."
            )
        found.checks.append(Check("physical state", not is_unphysical, text))
    if not valid(found.checks):
        spins = tuple(particle._replace(is_known=False) for particle in density.spins)
        density = replace(density, spins=spins)
    found.levels["corrected"] = density
