"""Learn a shipped detector from the samples that training_samples.py made.

    python tools/shipped_detector.py FOLDER delphes-cms-learnt --tests FILE ...
    python tools/shipped_detector.py FOLDER delphes-atlas-learnt

Held-out events cannot show how the detector fares with other generators, initial states and shower
settings. So each uncertainty is raised to the scatter of the closure tests on the `--tests` files,
which are not learnt from. Without any, it is raised to that of the default detector, since those
differences do not depend on the card.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from cascadespin import Detector, read
from cascadespin.analysis import calibrate
from cascadespin.analysis._calibration.closure import JUDGED, closure
from cascadespin.analysis._calibration.matching import Matched, faults
from cascadespin.detector import _file


@np.errstate(all="ignore")
def scatter(detector: Detector, files: list[Path]) -> dict[str, float]:
    """The root mean square over the files of each mean's relative error, less its noise."""
    squares: dict[str, list[float]] = {name: [] for name in JUDGED}
    for file in files:
        events = read(file, truth=True)
        events = events[~np.any(list(faults(events).values()), axis=0)]
        compared = closure(Matched.of(events), detector.response, seed=0)[0]
        for name, quantity in JUDGED.items():
            if found := compared.get(quantity):
                squares[name].append(
                    (found.pull**2 - 1) * (found.error / found.simulated_mean) ** 2
                )
    return {name: max(np.mean(values), 0) ** 0.5 for name, values in squares.items()}


def main() -> None:
    """Write the detector into the package, and its closure plots beside the samples."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("name")
    parser.add_argument("--tests", nargs="+", type=Path)
    parser.add_argument("--output", type=Path, help="where the first fit and its plots go")
    arguments = parser.parse_args()
    path = arguments.output or arguments.folder / arguments.name
    files = sorted(arguments.folder.glob("*.root"))
    # Most Delphes files have no tracks, and their taus are jets.
    options = {"collections": {"tracks": ""}}
    made = calibrate(files, path, hold_out=0.1, max_events=10**6, options=options)
    for name, found in made.closure.items():
        print(f"{name:32}{found.learnt_mean / found.simulated_mean - 1:+7.1%}{found.pull:+6.1f}")  # noqa: T201

    least = dict(Detector.load(_file.SHIPPED).uncertainties)
    if arguments.tests:
        least = scatter(made.detector, arguments.tests)
    contents, own = _file.read(path), dict(made.detector.uncertainties)
    contents.tables["uncertainties"] = {k: float(f"{max(own[k], least[k]):.2g}") for k in own}
    print("Held out:", own, "Stored:", contents.tables["uncertainties"])  # noqa: T201
    with np.load(path) as arrays:
        origin = json.loads(arrays["header"].tobytes())["origin"]
    origin["tests"] = [file.name for file in arguments.tests or []]
    _file.write(_file.SHIPPED.with_stem(arguments.name), contents, origin)


if __name__ == "__main__":
    main()
