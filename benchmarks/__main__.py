"""Every figure of docs/benchmarks.md: python -m benchmarks [COMPLEIB_FOLDER]"""

import subprocess
import sys
from pathlib import Path

runs = [
    [name]
    for name in (
        "flows",
        "state",
        "growth",
        "gradients",
        "analysis",
        "simulation",
        "batches",
        "families",
        "soak",
        "soak_tuned",
        "soak_measured",
        "tuning",
        "minima",
        "links",
        "delays",
        "memory",
        "processes",
        "waiting",
        "sweeps",
        "device",
        "runtime",
    )
]
runs.append(["modest", *sys.argv[1:]])
runs.append(["riccati", *(Path(x).parent / "compleib_hinf" for x in sys.argv[1:])])
# The heat flow plants lie beside the others.
runs.append(["large", *(Path(x).parent / "compleib_hinf" for x in sys.argv[1:])])
for folder in sys.argv[1:]:
    runs += [["compleib", folder, "--abscissa"], ["compleib", folder, "--units"]]
    runs.append(["hinf", Path(folder).parent / "compleib_hinf"])
# A process for each, so that none finds another's code compiled.
for name, *arguments in runs:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True)
