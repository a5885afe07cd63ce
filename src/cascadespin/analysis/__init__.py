"""From a config and files to a result: the config, the per-chunk processor, and running it."""

from cascadespin.analysis._calibration.command import Calibration, calibrate
from cascadespin.analysis._calibration.means import calibrate_mean
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.processor import Processor
from cascadespin.analysis._mass_fit import run_mass_fit
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._reconstruct import reconstruct
from cascadespin.analysis._results.result import Result, load
from cascadespin.analysis._runner import run, summarise

__all__ = [
    "Calibration",
    "Config",
    "Processor",
    "Result",
    "Tally",
    "calibrate",
    "calibrate_mean",
    "load",
    "reconstruct",
    "run",
    "run_mass_fit",
    "summarise",
]
