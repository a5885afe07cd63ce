"""Run the benchmarks: ``python benchmarks`` for all, or ``python benchmarks fit solvers``."""

import importlib
import os
import sys

# Idle threads of the linear-algebra library would count as CPU time.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

NAMES = ("fit", "minimum", "solvers", "reading", "generator", "startup", "scaling")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    for name in sys.argv[1:] or NAMES:
        module = importlib.import_module(name)
        print(f"\n{name}: {module.__doc__.splitlines()[0]}")
        for label, figure, note in module.measure():
            print(f"  {label:56}{figure:9.4g}  {note}", flush=True)
