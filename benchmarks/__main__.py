"""Run the benchmarks: ``python benchmarks`` for all, or ``python benchmarks fit solvers``."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

# Idle threads of the linear-algebra library would count as CPU time.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "def measure(" in path.read_text()
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    if len(sys.argv) == 2:
        module = importlib.import_module(sys.argv[1])
        print(f"\n{sys.argv[1]}: {module.__doc__.splitlines()[0]}")
        for label, figure, note in module.measure():
            print(f"  {label:56}{figure:9.4g}  {note}", flush=True)
    else:
        # One process each: a child's peak memory counts from its parent's size.
        for name in sys.argv[1:] or NAMES:
            subprocess.run([sys.executable, __file__, name], check=True)
