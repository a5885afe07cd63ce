"""The measurements of every run, in the order of the report."""

from cascadespin.analysis._config import plugs
from cascadespin.analysis._measurements import hepdata
from cascadespin.analysis._measurements.base.protocol import Measure
from cascadespin.analysis._measurements.couplings import couplings
from cascadespin.analysis._measurements.events import distributions, fits, repeats, spreads, yields
from cascadespin.analysis._measurements.spin_state import (
    asymmetries,
    spin_bounds,
    spin_density,
    unfolding,
)
from cascadespin.analysis._measurements.verdict import spin_scan, spin_test

MEASUREMENTS: list[Measure] = plugs.MEASUREMENTS
MEASUREMENTS += [
    yields,
    repeats,
    distributions,
    spreads,
    asymmetries,
    spin_scan,
    spin_test,
    spin_bounds,
    spin_density,
    unfolding,
    couplings,
    fits,
    hepdata,
]
