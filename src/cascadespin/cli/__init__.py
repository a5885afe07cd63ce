"""The command line: arguments in, one call, results out.

All else is imported inside the commands, so that ``--help`` starts at once.
"""

import ctypes
import gc
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from cascadespin._version import __version__
from cascadespin.cli import _analyse, _calibrate, _generate, _plot
from cascadespin.errors import CascadeSpinError, CascadeSpinWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cascadespin {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Invisible momenta and spins in cascade decays at hadron colliders."""


for _command in (
    _analyse.run,
    _analyse.reconstruct,
    _analyse.fit_masses,
    _plot.plot,
    _analyse.describe,
    _calibrate.calibrate,
    _generate.generate,
    _generate.redecay,
    _generate.reweight,
):
    app.command()(_command)


def _tune_process() -> None:
    """Settings that suit many small arrays. They are for a process of our own, not a library's."""
    gc.disable()  # until the libraries are imported
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Otherwise glibc hands each freed array back to the system, and the next one faults anew.
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 256 * 2**20)
        mallopt(mmap_threshold, 32 * 2**20)


def main() -> None:
    """Run a command. A user's mistake ends in a short message, without a traceback."""
    _tune_process()
    usual = warnings.formatwarning

    def short(message: Any, category: type[Warning], *rest: Any, **more: Any) -> str:
        is_ours = issubclass(category, CascadeSpinWarning)
        return f"Warning: {message}\n" if is_ours else usual(message, category, *rest, **more)

    warnings.formatwarning = short
    # A batch system's request to stop is a chance to save the finished chunks, as Ctrl-C is.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        app(prog_name="cascadespin")
    except CascadeSpinError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit(
            "Error: the machine ran out of memory. Lower --chunk-size or --workers, or limit the "
            "candidates with reconstruction.limits, and run the same command again."
        )
    except OSError as error:
        sys.exit(f"Error: {error}. Check that path, and the free space of the disk.")
    except Exception as error:
        if os.environ.get("CASCADESPIN_DEBUG"):
            raise
        sys.exit(
            f"Error: cascadespin itself has failed ({type(error).__name__}: {error}). Please "
            "report it, with the traceback that the same command prints under CASCADESPIN_DEBUG=1."
        )
    finally:
        gc.freeze()  # nor need they be searched on the way out
