"""Whether a region and limits hold on a whole family: by search, and then by proof."""

from typing import NamedTuple

import numpy as np

from ...model.plants.family import Point
from .proof import NotProved, Proof
from .survey import Survey


class Review(NamedTuple):
    wanting: list[Point]
    """The members that miss, or that leave a proof too little room."""
    bounds: tuple[float | None, ...]
    """For each limit, what was proved."""
    doubt: str
    """Why the request is not proved; empty if it is."""

    @classmethod
    def unproved(cls, survey: Survey, doubt: str, wanting: list[Point]) -> "Review":
        return cls(wanting, (None,) * len(survey.task.limits), doubt)


def review(survey: Survey, room: float, cost: float) -> Review:
    """After a search, find what falls short by the share `room`, or else prove it all.

    A member whose objective is above `cost` falls short too.
    """
    limits, proof = survey.task.limits, Proof(survey)
    levels = survey.signs[1 : 1 + len(limits)] * [float(x.bound) for x in limits]
    alarms = np.full(len(survey.signs), cost)
    alarms[0] = np.inf
    alarms[1 : 1 + len(limits)] = levels - room * np.abs(levels)

    def wanting() -> list[Point]:
        return list(
            np.unique(survey.points[~survey.met | (survey.badness > alarms)], axis=0)
        )

    proved: dict[int, float] = {}
    doubts = []
    for number, limit in enumerate((None, *limits)):
        if wanting():
            break
        try:
            if limit is None:
                proof.region(survey.region, 0, np.inf)
            else:
                level, alarm = levels[number - 1], alarms[number]
                proved[number] = proof.bound(limit.objective, level, number, alarm)
        except NotProved as error:
            doubts.append(str(error))
    if wanting():
        return Review.unproved(survey, "a member has too little room", wanting())
    bounds: list[float | None] = [None] * len(limits)
    try:
        # Each later proof has measured more members.
        for number, bound in proved.items():
            bounds[number - 1] = float(
                survey.signs[number] * proof.checked(bound, number)
            )
    except NotProved as error:
        return Review.unproved(survey, str(error), [])
    return Review([], tuple(bounds), "; ".join(dict.fromkeys(doubts)))
