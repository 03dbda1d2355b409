"""The worst value of an objective over a family, and a proved bound beside it."""

import numpy as np

from ...model.plants.family import named
from ...objectives.measures import abscissa, is_named
from ...results.worst import WorstCase
from .proof import NotProved, Proof
from .survey import Survey

# The bound is within this share of the value.
_GAP = 0.0099


def worst_of(survey: Survey, max_boxes: int | None) -> WorstCase:
    """Search, and prove a level just above. A worse member starts the proof anew."""
    objective, proof = survey.task.objective, Proof(survey, max_boxes)
    assert objective is not None
    number, sign = len(survey.signs) - 1, float(survey.signs[-1])
    survey.search([number])
    bound, reason = None, ""
    while bound is None and not reason:
        badness = survey.badness[number]
        if badness == np.inf:
            known = not np.isnan(survey.values[number])
            reason = (
                f"{objective} {'is infinite' if known else 'cannot be measured'} there"
            )
            reason += "" if survey.met[0] else ", where the loop is not stable"
            break
        gap = _GAP * abs(badness)
        if proof.dt is not None and is_named(objective, abscissa):
            # What counts of a modulus is its distance from 1.
            gap = min(gap, _GAP * abs(1 - badness))
        try:
            bound = sign * proof.bound(
                objective, badness + gap, number, badness + gap / 2
            )
        except NotProved as error:
            reason = "" if survey.badness[number] > badness + gap / 2 else str(error)
    return WorstCase(
        float(survey.values[number]),
        named(survey.family.ranges, survey.points[number]),
        float((np.inf if sign > 0 else 0) if bound is None else bound),
        bound is not None,
        reason,
        proof.boxes,
    )
