"""Static H-infinity design on COMPleib, beside HIFOO's record.

python -m benchmarks.hinf FOLDER [--plants NAME ...]

FOLDER holds Leibfritz's plants with their channels as NAME.npz, and the record as
hifoo.csv. Each design runs twice, and the second run is the one that is timed.
"""

import argparse
import csv
import os
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import jaxpole as jp
from tests import judge

from .timing import print_machine, timed

ZERO = 1e-6


def outcome(found, record):
    if max(found, record) < ZERO or abs(found - record) <= 0.01 * record:
        return "tie"
    return "win" if found < record else "loss"


def tune(path):
    """The design, its norm by NumPy's word, and the seconds of a warm call."""
    data = np.load(path)
    plant = jp.System(data["A"], data["B"], data["C"])
    matrices = [data[name] for name in ("B1", "C1", "D11", "D12", "D21")]
    objective = jp.objectives.hinf(jp.Channel(*matrices))
    call = partial(jp.place_region, plant, objective=objective, throw=False)
    call()
    design, seconds = timed(call)
    if not (design.success and judge.inside(judge.poles_of(plant, design.K))):
        return design, np.inf, seconds
    loop = judge.closed_channel(plant, design.controller, *matrices)
    return design, judge.peak_gain(loop), seconds


def main(folder, plants=None):
    with (Path(folder) / "hifoo.csv").open() as file:
        rows = [x for x in csv.DictReader(file) if not plants or x["name"] in plants]
    print(
        f"{'':10}{'norm':>12}{'HIFOO':>12}{'gain':>10}{'HIFOO':>10}{'s':>7}{'HIFOO':>7}"
    )
    tally, times, errors, slowest = Counter(), [], [0.0], []
    for row in rows:
        design, norm, seconds = tune(Path(folder) / f"{row['name']}.npz")
        record, gain, then = (float(row[x]) for x in ("hinf", "gain_norm", "seconds"))
        tally[outcome(norm, record)] += 1
        times.append((seconds, then))
        slowest.append((seconds, row["name"]))
        if design.success and max(norm, design.cost) > ZERO:
            errors.append(abs(design.cost / norm - 1))
        print(
            f"{row['name']:10}{norm:12.6g}{record:12.6g}{np.linalg.norm(design.K):10.3g}"
            f"{gain:10.3g}{seconds:7.2f}{then:7.2f}  {outcome(norm, record)}",
            flush=True,
        )
    ours, theirs = np.median(times, axis=0)
    print(", ".join(f"{name}: {tally[name]}" for name in ("win", "tie", "loss")))
    print(f"median seconds: {ours:.2f}, and HIFOO's {theirs:.2f}")
    print("slowest: {1}, in {0:.1f} s".format(*max(slowest)))
    print(
        f"median ratio of the times: {np.median(np.divide(*np.transpose(times))):.2f}"
    )
    print(f"greatest relative error of cost: {max(errors):.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--plants", nargs="+")
    # Machine code at once, where jaxpole would order it in a kind's third call.
    os.environ.setdefault("JAXPOLE_ROUTE", "compiled")
    print_machine()
    main(**vars(parser.parse_args()))
