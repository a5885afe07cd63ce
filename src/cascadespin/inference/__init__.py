"""Statistics: arrays and histograms in, immutable results out."""

from cascadespin.inference.angular import (
    SpinBound,
    fourier_quantities,
    legendre_quantities,
    spin_bound,
)
from cascadespin.inference.asymmetries import events_needed_by_asymmetries, pair_quantities
from cascadespin.inference.distribution import Distribution
from cascadespin.inference.hepdata import hepdata_files
from cascadespin.inference.hypotheses import Background, Variation
from cascadespin.inference.masses import MassFit, fit_masses
from cascadespin.inference.moments import Measurement, Moments
from cascadespin.inference.polynomial import PolynomialFit, fit_polynomial
from cascadespin.inference.sample import EventSample
from cascadespin.inference.separation import Separation
from cascadespin.inference.spin_density import SpinDensity
from cascadespin.inference.spin_sums import SpinSums
from cascadespin.inference.spin_test import SpinTest
from cascadespin.inference.verdict import Verdict

__all__ = [
    "Background",
    "Distribution",
    "EventSample",
    "MassFit",
    "Measurement",
    "Moments",
    "PolynomialFit",
    "Separation",
    "SpinBound",
    "SpinDensity",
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
