"""What a user waits for in a new process with an empty cache: python -m benchmarks.waiting

Name some of edits, calls and pages to run only those. The unit is the time of importing
jax, diffrax, optax and equinox, in the same run.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from .processes import environment, run
from .timing import print_machine, timed

LAPS = """
import json, time
laps = {}
def lap(name, call):
    began = time.perf_counter()
    found = call()
    str(found)
    laps[name] = max(laps.get(name, 0), time.perf_counter() - began)
    return found
import jaxpole as jp
from jaxpole.objectives import *
"""
EDITS = """
first, lags = jp.tf(1, [1, 3, 3, 1]), lambda G: G * jp.tf(1, [0.1, 1])
def tune(name, plant, more, bound=1.5):
    limits = [hinf("S") <= bound, hinf("KS") <= 20, *more]
    goal = dict(structure=jp.PID(), objective=-param("ki"), limits=limits)
    lap(name, lambda: jp.place_region(plant, **goal))
edits = {{
    "a phase margin": lambda G, more: (G, [*more, phase_margin() >= 50]),
    "an overshoot": lambda G, more: (G, [*more, overshoot() <= 10]),
    "a state": lambda G, more: (lags(G), more),
    "a dead time": lambda G, more: (jp.delayed(G, 0.3), more),
    "a second plant": lambda G, more: ([G, 1.2 * G], more),
}}
request = first, []
tune("the first design", *request)
for name, edit in edits.items():
    request = edit(*request) if {kept} else edit(first, [])
    tune(name, *request)
for k in range(8):
    tune("a bound, the slowest of 8", *request, 1.52 + 0.02 * k)
"""
CALLS = """
import jax.numpy as jnp, matplotlib, numpy as np
matplotlib.use("agg")
import matplotlib.pyplot
jp.hinf_norm(jp.tf(1, [1, 1]))
n, rng = {states}, np.random.default_rng(0)
A = rng.normal(size=(n, n)) / n**0.5 - 1.5 * np.eye(n)
B, C = rng.normal(size=(n, 3)), rng.normal(size=(3, n)) / n
G = jp.System(A, B[:, 0], -np.linalg.solve(A, B[:, 0]) / n)
lap("loop_margins", lambda: jp.loop_margins(G, 1.0))
lap("hinf_norm", lambda: jp.hinf_norm(G))
lap("h2_norm", lambda: jp.h2_norm(G))
lap("step_info", lambda: jp.step_info(G))
lap("step_response", lambda: jp.step_response(G, np.linspace(0, 9, 200)))
lap("frequency_response", lambda: jp.frequency_response(G, np.geomspace(0.1, 9, 200)))
lap("loop_margins, dead time", lambda: jp.loop_margins(jp.delayed(G, 0.3), 1.0))
lap("place", lambda: jp.place(A, B, np.linalg.eigvals(A) - 0.3))
lap("place_region", lambda: jp.place_region((A + np.eye(n), B, np.eye(n)), jp.Region(0.2)))
sampled = lap("discretize", lambda: jp.discretize(G, 0.05))
goal = dict(structure=jp.PID(terms="PI"), objective=-param("ki"))
design = lap("a PI", lambda: jp.place_region(sampled, **goal, limits=[hinf("S") <= 1.5]))
lap("robustness", lambda: jp.robustness(design, [sampled * 0.9, sampled * 1.1]))
family = jp.Family(lambda k: sampled * k, k=(0.9, 1.1))
lap("worst_case", lambda: jp.worst_case(hinf("S"), family, design))
law = lap("DigitalController", lambda: jp.DigitalController(design, saturation=5))
lap("to_c", lambda: law.to_c("loop"))
lap("simulate", lambda: jp.simulate(sampled, law, 20, reference=1).y.shape)
def rates(x, u):
    return A @ jnp.tanh(x) + G.B @ u
given = dict(reference=0.1, x0=np.zeros(n), output=lambda x, u: G.C @ x)
lap("simulate, nonlinear", lambda: jp.simulate(rates, law, 20, **given).y.shape)
lap("plot.nyquist", lambda: jp.plot.nyquist(design))
lap("plot.gang_of_four", lambda: jp.plot.gang_of_four(design))
"""
PAGE = """
import pathlib, tempfile
from docs.refresh import run
run(pathlib.Path("{}").resolve(), pathlib.Path(tempfile.mkdtemp()))
"""


def unit():
    return np.median([run("import jax, diffrax, optax, equinox") for _ in range(3)])


def laps_of(script, cache=None):
    """The seconds of each lap, and of the whole process."""
    command = [sys.executable, "-c", f"{LAPS}{script}print(json.dumps(laps))"]
    with tempfile.TemporaryDirectory() as empty:
        options = dict(
            env=environment(cache or empty), check=True, stdout=subprocess.PIPE
        )
        done, seconds = timed(partial(subprocess.run, command, **options))
    return json.loads(done.stdout) | {"the whole process": seconds}


def print_table(columns):
    seconds = unit()
    found = {name: laps_of(script) for name, script in columns.items()}
    print(f"| in units of {seconds:.2f} s | {' | '.join(found)} |")
    print("|---" * (len(found) + 1) + "|")
    for lap in next(iter(found.values())):
        cells = " | ".join(f"{x[lap] / seconds:.2f}" for x in found.values())
        print(f"| {lap} | {cells} |")
    print(flush=True)


def edits():
    print_table(
        {
            "each edit alone": EDITS.format(kept=False),
            "all kept": EDITS.format(kept=True),
        }
    )


def calls():
    print_table({f"{n} states": CALLS.format(states=n) for n in (4, 30)})


def pages():
    seconds = unit()
    for page in ("README.md", "docs/tutorial.md"):
        whole = laps_of(PAGE.format(page))["the whole process"]
        print(f"{page}: {whole:.1f} s, {whole / seconds:.1f} units", flush=True)


if __name__ == "__main__":
    print_machine()
    for part in (edits, calls, pages):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
