"""Fail if the tests call no function of some module. Importing it alone does not count."""

import json
import sys
from pathlib import Path

unused = []
for path, module in json.loads(Path(sys.argv[1]).read_bytes())["files"].items():
    functions = [f for name, f in module["functions"].items() if name]
    traceable = [f for f in functions if f["summary"]["num_statements"]]
    if traceable and not any(f["executed_lines"] for f in traceable):
        unused.append(path)
sys.exit(f"No test runs these modules: {', '.join(unused)}" if unused else 0)
