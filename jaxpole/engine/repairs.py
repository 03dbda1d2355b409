"""What the verdict tells a search whose answer has just missed a limit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linalg.basics import select
from ..linalg.tolerances import half_digits
from ..model.status import Status
from ..request.task import Task
from ..solvers.base import Attempt, Start
from ..verdict.judging import Measurement

_MOST_REPAIRS = 3
# The gap between the search and the verdict changes a little as the gain steps back.
_SPARE = 1.25


class Repair(NamedTuple):
    """Go on from these parameters, with the limits tighter by the share `room`."""

    params: Float[Array, " q"]
    room: Float[Array, ""]
    judged: Int[Array, ""]
    """How many answers have been judged."""
    resumes: Bool[Array, ""]
    """If not, the start is made as it is, and so nears the tighter limits from inside."""

    @classmethod
    def none(cls, like: Float[Array, " q"]) -> "Repair":
        zero, count = jnp.zeros((), like.dtype), jnp.zeros((), int)
        return cls(jnp.zeros_like(like), zero, count, jnp.array(False))

    def resumed(self, start: Start) -> Start:
        yes = jnp.array(True)
        again = 0 * start.number, self.params, yes, yes
        own = start.number, start.params, start.given, start.may_stay
        number, params, given, may_stay = select(self.resumes, again, own)
        return Start(number, params, start.key, given, may_stay, self.room)

    def after(
        self, task: Task, answer: Attempt, measured: Measurement, status: Array
    ) -> tuple["Repair", Bool[Array, ""]]:
        """The next repair, and whether to make it."""
        if measured.limited is None:
            return self._replace(judged=self.judged + 1), jnp.array(False)
        misses = task.overshoots(measured.limited)
        # A value too near its bound to be confirmed is NaN, and its miss is unknown.
        hair = 10 * half_digits(self.room)
        miss = jnp.max(jnp.where(jnp.isnan(misses), hair + 10 * self.room, misses))
        misled = (answer.status == Status.SUCCESS) & (miss > 0) & (miss < 1)
        stuck = self.resumes & (answer.status != Status.SUCCESS)
        again = (
            (misled | stuck)
            & (status != Status.SUCCESS)
            & (self.judged < _MOST_REPAIRS)
        )
        # With less than the whole gap, the same answer would still seem to be inside.
        room = (2 * self.room + _SPARE * miss + answer.slack).astype(self.room.dtype)
        room = jnp.where(misled, room, self.room)
        return Repair(answer.params, room, self.judged + 1, misled), again
