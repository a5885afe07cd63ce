"""From a config and files to a result: the config, the per-chunk processor, and running it."""

from cascadespin.analysis.config import Config
from cascadespin.analysis.masses import run_mass_fit
from cascadespin.analysis.processor import Processor
from cascadespin.analysis.result import Result, load
from cascadespin.analysis.runner import run, summarise
from cascadespin.analysis.tally import Tally

__all__ = ["Config", "Processor", "Result", "Tally", "load", "run", "run_mass_fit", "summarise"]
