"""The optimal observables of a chunk, and the simulation's weights at each value of a coupling."""

from __future__ import annotations

from collections.abc import Iterator

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.protocol import Batch, Weighting
from cascadespin.analysis._measurements.base.tally import Tally, Weighted
from cascadespin.analysis._measurements.couplings.table import MOST_ANGLES, CouplingsTable
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import Bools, Floats, Ints, flat, owners
from cascadespin.inference import Moments
from cascadespin.inference._couplings.grid import Grid
from cascadespin.inference._couplings.prediction import NodeSums
from cascadespin.model import Hypothesis, reweight
from cascadespin.model._density.solutions import seen_densities

#: The names of the sums in a tally.
KEY = "couplings"
MATCHED, MISS, PROBE = "couplings/matched", "couplings/miss", "couplings/probe"


def check_simulation(config: Config, name: str) -> None:
    """Refuse a sample that cannot be reweighted, since it is not known what it holds."""
    where = f"{config.origin}: couplings.simulation"
    if name not in config.samples:
        raise ConfigError(
            f"{where}: there is no sample {name!r}. Leave the key out to generate one. "
            + suggest(name, config.samples)
        )
    sample = config.samples[name]
    if not (sample.hypothesis or sample.process or sample.role == "phase_space"):
        raise ConfigError(
            f"{where}: to reweight {name!r}, say what it was simulated as. Set "
            f'samples.{name}.hypothesis, to "phase_space" if its decays are isotropic.'
        )


def fill(batch: Batch) -> dict[Weighting, Tally]:
    """The means of the observables in data and backgrounds, and the simulation's response."""
    config = batch.config
    if (table := config.table(CouplingsTable)) is None:
        return {}
    samples = {key.sample for key in batch.weightings}
    if table.simulation not in samples and not any(_is_measured(config, s) for s in samples):
        return {}
    hypothesis = config.hypothesis(table.hypothesis)
    grid = table.grid(hypothesis)
    solved = np.flatnonzero(flat(ak.num(batch.solutions)))
    optimal = _optimal(batch.solutions[solved], hypothesis, grid)
    observables = np.vstack([optimal, *(means[solved] for means in _angles(batch))])
    weights, exact = batch.weights_of(batch.rows[solved]), [] if batch.varied else batch.exact

    columns = {str(number): values for number, values in enumerate(observables)}
    means = Moments.fill_many(columns, 1.0, weights)
    tallies = {key: Tally(moments={KEY: means[key]}) for key in weights}
    if table.simulation in samples:
        factors, matched = _factors(batch, batch.rows[solved], table, grid)
        sums = NodeSums.fill_many(observables, factors[:-1], weights, exact)
        for key in (key for key in weights if key.sample == table.simulation):
            counts = _quality(grid, weights[key], factors, matched)
            tallies[key] += Tally(sums={KEY: sums[key]}, counts=counts)
    return tallies


def _is_measured(config: Config, sample: str) -> bool:
    return config.sample(sample).role in {"data", "background"} or (
        sample in config.spin_test.backgrounds
    )


def _optimal(solutions: ak.Array, hypothesis: Hypothesis, grid: Grid) -> Floats:
    """Functions of each event's mean scores, shape (observables, events)."""
    if not len(solutions):
        return np.zeros((len(grid.terms), 0))
    tree, p4 = hypothesis.topology, ak.flatten(solutions["p4"])
    models = [hypothesis.with_parameters(grid.named(point)).dynamics for point in grid.anchors]
    densities = seen_densities({name: p4[name] for name in tree.particles}, tree, models)
    with np.errstate(all="ignore"):  # a solution that no value allows says nothing
        scores = np.nan_to_num(grid.scores(densities))
    return grid.observables(np.array([_mean(score, solutions["weight"]) for score in scores]))


def _angles(batch: Batch) -> Iterator[Floats]:
    """Each event's first two moments of some angles. With them, wrong spins spoil the fit."""
    angles = [each for each in batch.config.catalogue.values() if each.is_angle]
    for angle in angles[:MOST_ANGLES]:
        values, shares = angle.entries(batch.values, batch.solutions["weight"])
        scaled = np.nan_to_num(np.interp(flat(values), angle.range, (-1, 1)))
        yield from (_mean(scaled**power, shares) for power in (1, 2))


def _mean(values: Floats, shares: ak.Array) -> Floats:
    """Each event's weighted mean of the flat `values` of its solutions."""
    event, size = owners(flat(ak.num(shares))), len(shares)
    totals = np.bincount(event, flat(shares), size)
    return np.bincount(event, flat(shares) * values, size) / np.where(totals > 0, totals, 1)


def _factors(batch: Batch, rows: Ints, table: CouplingsTable, grid: Grid) -> tuple[Floats, Bools]:
    """The factors on the weights of these events at each node, and last at the probe."""
    points = np.vstack([grid.nodes, grid.probe])
    if not len(rows) or "truth" not in batch.source_events.fields:
        return np.ones((len(points), len(rows))), np.zeros(len(rows), bool)
    config, sample = batch.config, str(table.simulation)
    check_simulation(config, sample)  # under coffea, nothing has done so yet
    base = config.with_setup_of(sample, config.hypothesis(table.hypothesis))
    source = config.simulated_as(sample)
    source = base.isotropic() if isinstance(source, str) else source
    targets = [base.with_parameters(grid.named(point)) for point in points]
    found = reweight(batch.source_events[rows], source, targets)
    # It is the cross-section that is a polynomial in a coupling, and not the normalised density.
    rates = np.nan_to_num([target.cross_section / base.cross_section for target in targets], nan=1)
    return rates[:, None] * np.where(found.matched, found.factors, 1), found.matched


def _quality(grid: Grid, weights: Floats, factors: Floats, matched: Bools) -> dict[str, float]:
    """The sums that tell whether the reweighting holds."""
    nodes, probe = factors[:-1], factors[-1]
    miss = abs(grid.shares(grid.probe[None])[0] @ nodes - probe)
    return {
        MATCHED: Weighted(weights[matched].sum()),
        MISS: Weighted(abs(weights) @ miss),
        PROBE: Weighted(abs(weights) @ probe),
    }
