"""Coverage-guided fuzzing of the parsers in cascadespin.io. See README.md."""

import contextlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

os.environ["NUMBA_DISABLE_JIT"] = "1"

import awkward  # noqa: F401  (imported first, so that it is not instrumented)
import numba  # noqa: F401

with atheris.instrument_imports(include=["cascadespin"]):
    from cascadespin.errors import CascadeSpinError
    from cascadespin.io import expand, open_source, slha

LHE = b"""<LesHouchesEvents version="3.0">
<init>
</init>
<event a='1'>
3 1 1.0D+00 1 .5 0.1-100
21 -1 0 0 501 0 0 0 5 5 0 0 9
23 2 1 1 0 0 1e1 nan -inf 9 1 0 9 # comment
<!-- comment -->
11 1 2 2 0 0 1 2 3 4 0 0 9
<wgt>1</wgt>
</event>
</LesHouchesEvents>
"""
HEPMC3 = b"""HepMC::Version 3.02.05
HepMC::Asciiv3-START_EVENT_LISTING
E 0 2 5
U GEV MM
W 1.0
P 1 0 2212 0 0 70 70 0 4
P 2 0 2212 0 0 -70 70 0 4
V -1 0 [1,2]
P 3 -1 23 1 0 0 91 91 2
P 4 3 11 30 0 0 30 0 1
P 5 3 211 -30 0 0 30 0 1
HepMC::Asciiv3-END_EVENT_LISTING
"""
HEPMC2 = b"""HepMC::Version 2.06.09
HepMC::IO_GenEvent-START_EVENT_LISTING
E 0 0 1.0 0.1 0.1 0 0 1 1 2 0 1 1.0
N 1 "0"
U MEV MM
V -1 0 0 0 0 0 1 1 0
P 1 2212 0 0 70 70 0 4 0 0 -1 0
P 2 11 30 0 0 30 0 1 0 0 0 0
HepMC::IO_GenEvent-END_EVENT_LISTING
"""
SLHA = b"BLOCK MASS # a\n 6 1.7D+02\n 25 -125\nDECAY 6 1.5\n 1.0 2 5 24\nDECAY 25 Auto\n"


def read_events(path):
    # Not `read`, which would open whatever a list of files names.
    for chunk in open_source(path).chunks(2, truth=True):
        chunk.load()


def read_spectrum(path):
    slha.read_widths(path)
    slha.read_masses(path)


def read_list(path):
    # Globs are left out: a pattern of the fuzzer's could walk the whole disk.
    if not set(path.read_bytes()) & set(b"*?["):
        expand(path)


TARGETS = {
    "lhe": (read_events, [LHE]),
    "hepmc": (read_events, [HEPMC2, HEPMC3]),
    "slha": (read_spectrum, [SLHA, LHE.replace(b"<init>", b"<slha>\n" + SLHA + b"</slha><init>")]),
    "paths": (read_list, [b"# files\na.root:Events\n~/b c.lhe.gz\ninput\n"]),
}


def main():
    parse, seeds = TARGETS[sys.argv[1]]
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as name:
        corpus, path = Path(name) / "corpus", Path(name) / "input"
        corpus.mkdir()
        for number, seed in enumerate(seeds):
            (corpus / str(number)).write_bytes(seed)

        def run(data):
            path.write_bytes(data)
            with contextlib.suppress(CascadeSpinError):
                parse(path)

        atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *sys.argv[2:]], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
