"""The measurements of every run, in the order of the report."""

from cascadespin.analysis._measurements import (
    asymmetries,
    distributions,
    hepdata,
    spin_bounds,
    spin_density,
    spin_scan,
    spin_test,
    spreads,
    yields,
)
from cascadespin.analysis._measurements.protocol import Measure

MEASUREMENTS: list[Measure] = [
    yields,
    distributions,
    spreads,
    asymmetries,
    spin_scan,
    spin_test,
    spin_bounds,
    spin_density,
    hepdata,
]
