"""A run that fits two couplings against a plain one, and its memory at ten times the events."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import Row, Usage, cascadespin

EVENTS = 20_000
CASES = {
    "ttbar": ("ttbar", '["correlation", "settings.chromo_edm"]'),
    "single-chain": ("kk-zw", '["chirality.Z", "chirality.Y"]'),
}


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:

        def run(config: str, events: int, *, fits: bool) -> Usage:
            process, couplings = CASES[config]
            settings = [f'samples.data={{process="{process}", events={events}, role="data"}}']
            if fits:
                settings.append(f'couplings={{hypothesis="{process}", measure={couplings}}}')
            flags = [word for setting in settings for word in ("--set", setting)]
            return cascadespin("run", config, "--workers", 1, "-o", Path(name, "out"), *flags)

        for config in CASES:
            run(config, EVENTS, fits=False)  # compiles, and keeps the generated events
            plain, fit = (run(config, EVENTS, fits=fits) for fits in (False, True))
            yield f"{config}: CPU time with / without", fit.cpu / plain.cpu, f"{plain.cpu:.0f} s"
        more = run("single-chain", 10 * EVENTS, fits=True)
        label = f"memory with them, {10 * EVENTS:,} / {EVENTS:,} events"
        yield label, more.megabytes / fit.megabytes, f"{more.megabytes:.0f} MB"
