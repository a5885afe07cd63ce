"""Statistics: arrays and histograms in, immutable results out."""

from cascadespin.inference._angular import (
    SpinBound,
    fourier_quantities,
    legendre_quantities,
    spin_bound,
)
from cascadespin.inference._asymmetries import events_needed_by_asymmetries, pair_quantities
from cascadespin.inference._hepdata import hepdata_files
from cascadespin.inference._mass_fit.fit import MassFit, fit_masses
from cascadespin.inference._polynomial import PolynomialFit, fit_polynomial
from cascadespin.inference._spin_density.matrix import SpinDensity
from cascadespin.inference._spin_density.sums import SpinSums
from cascadespin.inference._spin_test.hypotheses import Background, Variation
from cascadespin.inference._spin_test.likelihood_ratio import SpinTest
from cascadespin.inference._spin_test.scan import ScanEntry, SpinScan
from cascadespin.inference._spin_test.separation import Separation
from cascadespin.inference._spin_test.verdict import Verdict
from cascadespin.inference._sums.distribution import Distribution
from cascadespin.inference._sums.event_sample import EventSample
from cascadespin.inference._sums.moments import Measurement, Moments

__all__ = [
    "Background",
    "Distribution",
    "EventSample",
    "MassFit",
    "Measurement",
    "Moments",
    "PolynomialFit",
    "ScanEntry",
    "Separation",
    "SpinBound",
    "SpinDensity",
    "SpinScan",
    "SpinSums",
    "SpinTest",
    "Variation",
    "Verdict",
    "events_needed_by_asymmetries",
    "fit_masses",
    "fit_polynomial",
    "fourier_quantities",
    "hepdata_files",
    "legendre_quantities",
    "pair_quantities",
    "spin_bound",
]
