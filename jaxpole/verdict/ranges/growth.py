"""How far a family's ranges may grow before a pole leaves the region."""

import numpy as np

from ...model.plants.family import NoMember, Point, corners, named
from ...results.worst import ParameterMargin
from .proof import NotProved, Proof
from .survey import Survey

# The proof is tried this far inside the nearest failure.
_INSIDE = 0.992
# No failure is looked for beyond this factor, nor placed more finely than by so many cuts.
_FARTHEST, _CUTS = 1024.0, 30
# After each proof that fails, the box shrinks by the next of these factors at least.
_RETREATS = (0.9, 0.5, 0.2)


def margin_of(survey: Survey, max_boxes: int | None) -> ParameterMargin:
    """Search ever larger boxes, draw each failure in to the edge, and prove what is left.

    A point at which the family has no member counts as a failure.
    """
    ranges = survey.family.ranges
    low, high = corners(ranges)
    middle, half = (low + high) / 2, (high - low) / 2
    proofs: list[Proof] = []

    def failure(factor: float, prove: bool) -> Point | None:
        reach = factor * half
        # Rounded outward, so that the proof is for no less than the factor.
        slack = 4 * np.spacing(np.abs(middle) + reach) * (reach > 0)
        survey.confine(middle - reach - slack, middle + reach + slack)
        try:
            survey.search([0])
            if prove and survey.met[0]:
                proofs.append(Proof(survey, max_boxes))
                proofs[-1].region(survey.region, 0, np.inf)
        except NoMember as error:
            return error.point
        except NotProved:
            if survey.met[0]:
                raise
        return None if survey.met[0] else survey.points[0].copy()

    def fails(point: Point) -> bool:
        survey.confine(point, point)
        try:
            survey.measure(point)
        except NoMember:
            return True
        return not survey.met[0]

    def drawn_in(point: Point) -> tuple[float, dict[str, float]]:
        inside = middle
        for _ in range(_CUTS):
            between = (inside + point) / 2
            inside, point = (inside, between) if fails(between) else (between, point)
        return factor_of(point), named(ranges, point)

    def factor_of(point: Point) -> float:
        return float(np.max(np.abs(point - middle) / np.where(half > 0, half, np.inf)))

    if fails(middle):
        reason = "the loop fails in the middle of the ranges"
        return ParameterMargin(0.0, 0.0, named(ranges, middle), reason)
    upper, at, reason, factor, retreats = np.inf, None, "", 1.0, iter(_RETREATS)
    while factor > 0:
        last = at is not None or factor >= _FARTHEST or bool(reason)
        try:
            point = failure(factor, prove=last)
        except NotProved as error:
            reason = reason or f"at {factor:.6g}, {error}"
            # The member with the least room is the likeliest cause, so it is left out.
            factor = max(factor_of(survey.points[0]), factor / 10) * next(retreats, 0)
            continue
        if point is not None:
            upper, at = drawn_in(point)
            factor = _INSIDE * upper
        elif last:
            break
        else:
            factor *= 4
    return ParameterMargin(factor, upper, at, reason, sum(x.boxes for x in proofs))
