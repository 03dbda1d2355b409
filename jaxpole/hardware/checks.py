"""The check of a law as it will run: what of its request holds, and what is lost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.arrays import AnyArray
from ..model.plants.family import Point, shown_ranges
from ..model.plants.system import System
from ..model.servo import Servo
from ..results.design import Design
from .families import LISTED, PROVED, Reach, members, surveyed
from .losses import DRIFT, STABILITY, Finding, findings, has_its_poles
from .tables import Table

# A series that follows a schedule no better than this is another law.
_MOST_ERROR = 1e-6
# A tuned limit has nothing to spare, so rounding to float may pass it by this share.
_SLACK = 1e-4

# The feedback that is written, from a type for its numbers and a member's parameters.
Written = Callable[[type, dict[str, float]], System]


class Check(NamedTuple):
    holds: tuple[str, ...]
    lost: tuple[str, ...]
    refusal: str
    """Why the law must not run; empty if it may."""


def check(
    servo: Servo,
    design: Design | None,
    weights: AnyArray | None,
    table: Table | None,
    written: Written,
    single: bool = False,
) -> Check:
    """Without a design the request is a stable loop.

    With `single`, the coefficients are rounded to float too, which must lose no more.
    """
    same = design is not None and design.success and _is_same(design, servo)
    coverage = design and design.coverage
    worst: list[Point] = []
    reach: dict[str | int, Reach] = {}
    if design and coverage and design.success:
        worst, reach = surveyed(design, servo.controller, weights, same)

    def judged(dtype: type, same: bool, slack: float) -> dict[str | int, Finding]:
        if not (design and coverage):
            controller = written(dtype, {})
            return findings(design, servo, controller, weights, same, slack)
        found: dict[str | int, Finding] = {}
        for place, (values, member, listed) in members(design, worst).items():
            controller = written(dtype, values)
            own = findings(member, servo, controller, weights, same and listed, slack)
            for key, finding in own.items():
                if key not in found or finding.rank > found[key].rank:
                    found[key] = finding.at(place)
        return found

    found = judged(float, same, 0.0)
    lost = [x.text for x in found.values() if not x.met]
    if table is not None and table.error > _MOST_ERROR:
        lost.append(f"its gains are only within {table.error:.1g} of the schedule's")
        reach = dict.fromkeys(reach, Reach(LISTED, "it is for the exact schedule"))
    kept = {key: x.text for key, x in found.items() if x.met}
    if coverage:
        reach = {key: reach.get(key, Reach(LISTED)) for key in kept}
        kept = {key: f"{text}; {reach[key].scope}" for key, text in kept.items()}
        doubts = [x.doubt for x in reach.values() if x.scope != PROVED]
        if coverage.proved and doubts:
            ranges = shown_ranges(coverage.ranges)
            lost.append(f"the proof for {ranges} does not carry over: {doubts[0]}")

    refusal = "" if found[STABILITY].met else found[STABILITY].text
    if design is not None and not design.success:
        lost.insert(0, f"the design failed, with the status {design.status.name}")
        refusal = lost[0]
    holds = list(kept.values())
    if single and not refusal:
        rounded = judged(np.float32, False, _SLACK)
        misses = [x for key, x in rounded.items() if key in kept and not x.met]
        holds.append(
            "all that is for the coefficients in double. Rounded to float they keep it"
            + " on the listed and the worst members" * bool(coverage)
            + f", each target to within {DRIFT:.0%}"
            * bool(design and design.targets is not None)
            + f", each limit to within {_SLACK:.2%}" * bool(design and design.limits)
            + "".join(f", but {x.text}" for x in misses)
        )
        if broken := [x.text for x in misses if x.measured]:
            refusal = (
                "rounding the coefficients to float breaks the request: "
                f"{'; '.join(broken)}. Use 'double', or design with more to spare"
            )
    return Check(tuple(holds), tuple(lost), refusal)


def _is_same(design: Design, servo: Servo) -> bool:
    """Whether the loop is the very one that the design's verdict was on."""
    if design.controller.dt is None:
        return False
    pairs = zip(design.controller.matrices, servo.controller.matrices, strict=True)
    equal = design.schedule is not None or all(np.array_equal(*x) for x in pairs)
    return equal and has_its_poles(design, servo.controller)
