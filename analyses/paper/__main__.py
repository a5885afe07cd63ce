"""Every figure, table and number of arXiv:1008.0405, from freshly generated events.

    python analyses/paper -o DIR [--scale FACTOR] [--seed S] [--lhe SAMPLE=FILE ...]

DIR gets each figure as PDF and PNG, and the numbers as numbers.md and numbers.json.
"""

import argparse
import itertools
import math
from pathlib import Path

import diagrams
import double_chain
import single_chain
import tables
from published import PAPER
from samples import generate

import cascadespin
from cascadespin import plotting

STUDIES = (single_chain, double_chain)


def parse_arguments():
    names = [name for study in STUDIES for name in study.SAMPLES]
    parser = argparse.ArgumentParser("python analyses/paper", description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--scale", type=float, default=1.0, metavar="FACTOR", help="multiplies the sample sizes"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--lhe",
        action="append",
        default=[],
        metavar="SAMPLE=FILE",
        help=f"also list the numbers of an unweighted Les Houches file, as one of {names}",
    )
    arguments = parser.parse_args()
    if not 0 < arguments.scale < math.inf or arguments.seed < 0:
        parser.error("give a positive --scale, and a --seed of 0 or more")
    arguments.lhe = dict(entry.partition("=")[::2] for entry in arguments.lhe)
    for name, path in arguments.lhe.items():
        if name not in names or not path:
            parser.error(f"--lhe {name}: give SAMPLE=FILE, with SAMPLE one of {', '.join(names)}")
    return arguments


def numbers_of_files(paths):
    numbers = {}
    for study in STUDIES:
        tallies = {}
        for name in paths.keys() & study.SAMPLES.keys():
            try:
                events = cascadespin.read(paths[name], truth=True)
                tallies[name] = study.analyse(events)
            except ValueError as error:
                raise SystemExit(f"--lhe {name}={paths[name]}: {error}") from None
        numbers |= study.numbers(tallies)
    return numbers


def main(arguments):
    # First whatever a mistyped path would stop.
    from_files = numbers_of_files(arguments.lhe)
    arguments.output.mkdir(parents=True, exist_ok=True)

    ours, figures = {}, [diagrams.figures()]
    for study in STUDIES:
        tallies = {
            name: generate(sample, study.analyse, arguments.scale, arguments.seed)
            for name, sample in study.SAMPLES.items()
        }
        ours |= study.numbers(tallies)
        figures.append(study.figures(tallies))
    for name, figure in itertools.chain(*figures):
        plotting.save(figure, arguments.output / name)
    sources = {"cascadespin": ours, "Les Houches file": from_files, "paper": PAPER}
    tables.write(arguments.output, STUDIES, sources)
    print(f"Figures and numbers.md are in {arguments.output}")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except (cascadespin.CascadeSpinError, OSError) as error:
        raise SystemExit(str(error)) from None
