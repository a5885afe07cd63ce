"""A new measurement is this one file, and one line of the table."""

import sys
from dataclasses import dataclass
from typing import ClassVar

import awkward as ak
import numpy as np
import pytest
from matplotlib.figure import Figure

import cascadespin
from cascadespin._tables import Table
from cascadespin.analysis._measurements.base.charts import Chart
from cascadespin.analysis._measurements.base.findings import Finding, Headline, Listing, Picture
from cascadespin.analysis._measurements.base.tally import Tally, Weighted
from cascadespin.analysis._measurements.events.prediction import Varied
from cascadespin.analysis._measurements.table import MEASUREMENTS
from cascadespin.errors import ConfigError


class Ambiguity(Table):
    key: ClassVar[str] = "ambiguity"
    solutions: int = 2


@dataclass(frozen=True)
class Spectrum:
    weights: np.ndarray

    def __add__(self, other):
        return Spectrum(self.weights + other.weights)

    def scaled(self, factor):
        return Spectrum(factor * self.weights)

    def to_arrays(self):
        return {"weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays):
        return cls(arrays["weights"])


@dataclass(frozen=True)
class Bars(Chart):
    heights: np.ndarray

    def draw(self, ax):
        ax = ax or Figure().subplots()
        ax.bar(range(len(self.heights)), self.heights)
        return ax.figure


TABLE = Ambiguity
SUMS = (Spectrum,)


def check(config):
    if config.table(Ambiguity).solutions % 2:
        raise ConfigError("ambiguity.solutions: roots come in pairs.")


def fill(batch):
    numbers, weights = ak.to_numpy(ak.num(batch.solutions)), batch.event_weights[batch.rows]
    chosen = weights[numbers == batch.config.table(Ambiguity).solutions]
    return Tally(
        counts={"ambiguous": Weighted(chosen.sum()), "variance": Weighted(chosen @ chosen, 2)},
        sums={"spectrum": Spectrum(np.bincount(numbers.clip(max=4), weights, 5))},
    )


def conclude(run):
    found = Varied.of(run, "data", lambda tally: tally.counts["ambiguous"])
    chart = Bars(run.tallies["data"].sums["spectrum"].weights)
    return Finding(
        "Ambiguity",
        summary={"ambiguous": {"value": found.nominal, "errors": found.shifts(float)}},
        tables=[Listing("Ambiguous events", ["Sample", "Events"], [["data", found.nominal]])],
        pictures=[Picture("ambiguity", "Events by their number of solutions.", chart, main=True)],
        files={"ambiguous.txt": f"{found.nominal:g}"},
        headline=Headline("Some events are ambiguous.", "parton level", "ambiguity", rank=1),
    )


@pytest.fixture
def plugged():
    MEASUREMENTS.append(sys.modules[__name__])
    yield
    MEASUREMENTS.pop()


@pytest.mark.usefixtures("plugged")
def test_a_toy_measurement_reaches_the_result(samples, tmp_path):
    file = samples / "lhe/susy_single.lhe.gz"
    changes = {
        "samples": {"data": {"scale": 3}},
        "weights": {"nominal": "2", "variations": {"rate": {"rate": 0.1}}},
        "ambiguity.solutions": 4,
        "run.chunk_size": 30,
        "plots.draw": ["ambiguity"],
    }
    changes["samples"]["data"]["collision_data"] = False
    config = cascadespin.Config.load("single-chain", changes)
    cascadespin.run(config, file, tmp_path)
    result = cascadespin.load(tmp_path)

    solutions = cascadespin.reconstruct(cascadespin.read(file), config.topology).solutions
    assert (events := ak.sum(ak.num(solutions) == 4)) > 0
    assert result.config.table(Ambiguity).solutions == 4
    assert result.summary["ambiguous"]["value"] == 6 * events
    assert result.summary["ambiguous"]["errors"] == {"rate": pytest.approx(0.6 * events)}
    halved = result.tallies["data"].scaled(0.5)
    assert halved.counts["variance"] == 9 * events
    assert halved.sums["spectrum"].weights[2] == 3 * ak.sum(ak.num(solutions) == 2)
    bars = result.figure("ambiguity").axes[0].patches
    assert bars[2].get_height() == 6 * ak.sum(ak.num(solutions) == 2)
    assert (tmp_path / "plots/ambiguity.png").exists()
    assert (tmp_path / "ambiguous.txt").read_text() == str(6 * events)
    assert "Ambiguous events" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("plugged")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ambiguity.solution": 2}, "unknown key 'ambiguity.solution'. Did you mean 'solutions'"),
        ({"ambiguty.solutions": 2}, "unknown key 'ambiguty'. Did you mean 'ambiguity'"),
        ({"ambiguity.solutions": 3}, "in pairs"),
    ],
)
def test_its_table_is_checked(changes, message):
    with pytest.raises(ConfigError, match=message):
        cascadespin.Config.load("single-chain", changes)


@pytest.mark.usefixtures("plugged")
def test_a_count_must_say_how_it_scales(monkeypatch):
    monkeypatch.setitem(globals(), "fill", lambda _: Tally(counts={"weighted": 1.5}))
    with pytest.raises(TypeError, match="'weighted' must be"):
        cascadespin.Processor(cascadespin.Config.load("single-chain", {"ambiguity": {}})).empty()
