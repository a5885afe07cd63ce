"""The closure suite: whether the package finds the truth in events that it did not make.

    python analyses/closure FOLDER [FILE ...] [--add FILE CONFIG TRUE]

It simulates each row of rows.py with Pythia and Delphes, analyses it, and writes the table into
docs/validation.md. DelphesPythia8 must be on PATH. Samples and results are kept in FOLDER, and a
sample that is there is not made again.
"""

import argparse
import json
import re
import warnings
from fractions import Fraction
from pathlib import Path

from answers import Outcome, Spins, Template, Value
from rows import ROWS, SHIPPED, Row, listed
from scipy import stats

import cascadespin
from cascadespin.simulation._delphes.card import Card
from cascadespin.simulation._delphes.jobs import simulate
from cascadespin.simulation._delphes.program import Program
from cascadespin.simulation._delphes.pruning import write_tables

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
TABLE = re.compile(r"(?s)(?<=<!-- closure suite -->\n).*?(?=<!-- end -->)")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("folder", type=Path)
    add("files", nargs="*", type=Path, help="files that rows.py names and cannot make")
    add(
        "--add", nargs=3, action="append", default=[], metavar=("FILE", "CONFIG", "TRUE"),
        help="any other file. TRUE is spins such as 1/2,0,1/2, the name of a sample, or a key of "
        "the summary with its value, such as couplings.correlation=1",
    )  # fmt: skip
    add("--only", default="", help="a regular expression for the rows' files; the page then stays")
    add("--samples-only", action="store_true", help="make the samples, and analyse nothing")
    add("--resume", action="store_true", help="take the results that FOLDER has")
    add("--done", action="store_true", help="run nothing: list the results that FOLDER has")
    add("--cards", type=Path, help="the folder of the stock cards; by default that of Delphes")
    add("--page", type=Path, help=f"the page to write the table into; by default {PAGE.name}")
    add("--workers", type=int)
    return parser.parse_intermixed_args()


def added(file: str, config: str, true: str) -> Row:
    """The row of a file that rows.py does not know. Its config chooses the detector."""
    key, is_value, value = true.partition("=")
    settings = {}
    if is_value:
        answer = Value(key, float(value), tuple(key.split(".", 1)))
    elif true[0].isdigit():
        answer = Spins(tuple(float(Fraction(spin)) for spin in true.split(",")))
        settings = {"spin_test.scan": True}
    else:
        answer = Template(true)
    masses = listed([mass.value for mass in cascadespin.Config.load(config).masses.values()])
    return Row(Path(file).stem, Path(file).name, masses, "", None, config, answer, settings)


def card_of(row: Row, options: argparse.Namespace) -> Path:
    folder = options.cards or Program.find().path.parents[1] / "cards"
    return folder / f"delphes_card_{row.card}.tcl"


def sample(row: Row, options: argparse.Namespace) -> Path:
    path = options.folder / f"{row.file}.root"
    if not path.exists():
        card = Card.load(card_of(row, options))
        events = write_tables(path, simulate(card, row.jobs(row.events), workers=options.workers))
        print(f"{path}: {events} events", flush=True)
    return path


def result_of(row: Row, options: argparse.Namespace) -> Path:
    label = re.sub(r"\W+", "-", f"{row.file} {row.true}")
    return options.folder / "results" / f"{label}.json"


def outcome(row: Row, file: Path | None, options: argparse.Namespace) -> Outcome:
    kept = result_of(row, options)
    if file and not (options.resume and kept.exists()):
        detector = card_of(row, options) if row.with_card else SHIPPED.get(row.card)
        settings = ({"detector": detector} if detector else {}) | dict(row.settings)
        config = cascadespin.Config.load(row.config, settings)
        with warnings.catch_warnings(action="ignore"):  # the summary has them
            result = cascadespin.run(config, file, workers=options.workers, progress=True)
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(result.summary), "utf-8")
    return row.true.outcome(json.loads(kept.read_text("utf-8")))


def calibration(outcomes: list[Outcome]) -> str:
    """Whether the truth's p-values are uniform, as they must be."""
    found = [p_value for _, p_value in outcomes if p_value is not None]
    text = f"Of {len(outcomes)} rows, {len(found)} have a verdict."
    if found:
        lost, uniform = sum(p < 0.05 for p in found), stats.kstest(found, "uniform").pvalue
        text += (
            f" The truth has p < 0.05 in {lost}, where {0.05 * len(found):.1f} are expected. "
            f"A Kolmogorov-Smirnov test of its p-values against a uniform law gives {uniform:.2g}."
        )
    return text


def main() -> None:
    options = arguments()
    given = {file.stem: file for file in options.files}
    if unknown := given.keys() - {row.file for row in ROWS}:
        raise SystemExit(f"{given[min(unknown)]}: no row has this file. Give it with --add.")
    chosen = [row for row in ROWS if re.search(options.only, row.file)]
    if options.done:
        rows = [(row, None) for row in chosen if result_of(row, options).exists()]
    else:
        chosen = [row for row in chosen if row.jobs or row.file in given]
        rows = [(row, given.get(row.file) or sample(row, options)) for row in chosen]
    rows += [(added(*entry), Path(entry[0])) for entry in options.add]
    if options.samples_only:
        return
    lines = ["| Process | Masses [GeV] | Card | True | Found | p of the truth |", "|---" * 6 + "|"]
    print(*lines, sep="\n")
    outcomes = []
    for row, file in rows:
        outcomes.append(found := outcome(row, file, options))
        p_value = "" if found.p_value is None else f"{found.p_value:.2g}"
        card = f"{row.card}‡" if row.with_card else row.card
        cells = (row.process, row.masses, card, row.true, found.text, p_value)
        lines.append(f"| {' | '.join(map(str, cells))} |")
        print(lines[-1], flush=True)
    lines += ["", calibration(outcomes), ""]
    print(lines[-2])
    if page := options.page or (None if options.only else PAGE):
        text, count = TABLE.subn(lambda _: "\n".join(["", *lines, ""]), page.read_text("utf-8"))
        if not count:
            raise SystemExit(f"{page}: has no lines <!-- closure suite --> and <!-- end -->.")
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
