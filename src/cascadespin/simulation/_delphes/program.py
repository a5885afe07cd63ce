"""The program DelphesPythia8: where it is, and one run of it."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cascadespin.errors import ProgramError

NAME = "DelphesPythia8"
#: The files of a run, in its folder. No name of the user's reaches the program.
CARD, SETTINGS, OUTPUT = "card.tcl", "pythia.cmnd", "output.root"
EVENTS, SPECTRUM = "events.lhe", "spectrum.slha"

_COUNT = re.compile(r"Pythia::next\(\): (\d+) events have been generated")
_COMPLAINT = re.compile(r"(?i)\b(error|abort|fatal)\b")
_TAIL = 12


@dataclass(frozen=True)
class Program:
    """The `path` of DelphesPythia8, and the folder of Pythia's `data` if it must be told."""

    path: Path
    data: Path | None

    @classmethod
    def find(cls) -> Program:
        """The one on PATH."""
        if not (found := shutil.which(NAME)):
            raise ProgramError(
                f"A Delphes card needs the program {NAME}, which is not on PATH. Install it with: "
                "micromamba create -n delphes -c conda-forge delphes; then add that environment's "
                "folder bin to the end of PATH."
            )
        path = Path(found).resolve()
        beside = path.parent.parent / "share" / "Pythia8" / "xmldoc"
        is_needed = beside.is_dir() and not os.environ.get("PYTHIA8DATA")
        return cls(path, beside if is_needed else None)

    @property
    def identity(self) -> tuple[str, int, float]:
        """What changes when another version is installed."""
        status = self.path.stat()
        return str(self.path), status.st_size, status.st_mtime

    def run(
        self, folder: Path, counted: Callable[[int], object], stop: threading.Event
    ) -> tuple[int, str]:
        """Run on the files of `folder`, and return the exit code and the end of the log.

        `counted` is called with the number of events so far. Setting `stop` ends the run.
        """
        data = {"PYTHIA8DATA": str(self.data)} if self.data else {}
        tail: deque[str] = deque(maxlen=_TAIL)
        complaints: list[str] = []
        try:
            process = subprocess.Popen(
                [self.path, CARD, SETTINGS, OUTPUT],
                cwd=folder,
                env=os.environ | data,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
            )
        except OSError as error:
            raise ProgramError(
                f"{self.path}: cannot be started ({error.strerror}). Install Delphes again."
            ) from error
        with process:
            for line in process.stdout or ():
                if stop.is_set():
                    process.kill()
                if count := _COUNT.search(line):
                    counted(int(count[1]))
                elif text := " ".join(line.strip(" |*-\n").split())[:300]:
                    tail.append(text)
                    if _COMPLAINT.search(text) and len(complaints) < _TAIL // 2:
                        complaints.append(text)
        # The cause is often far above the statistics with which Pythia ends.
        earlier = [text for text in complaints if text not in tail]
        return process.returncode, "\n".join([*earlier, "...", *tail] if earlier else tail)
