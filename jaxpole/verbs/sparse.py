"""Which links are worth having."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Int

from ..engine.pipeline import Plan
from ..engine.pruning import Links, Pruning, Trial, sketch, worth_of_entries
from ..model.arrays import MatrixLike, as_count, as_gain, as_tolerance, is_traced
from ..model.plants.family import Family
from ..model.plants.stacks import as_plants
from ..model.structures.static import Decentralized, Pattern
from ..model.targets.regions import Disc, Region, as_region
from ..model.types import ControllerLike, PlantLike
from ..objectives import Limit
from ..objectives.base import ObjectiveLike
from ..request.freezing import prepared
from ..request.goals import RegionGoal
from ..request.making import make_task
from ..request.starts import is_earlier_result
from ..request.task import Task
from ..results.design import Design, checked
from ..runtime.compiling import compiled
from ..runtime.progress import working
from ..solvers.base import RegionSolver
from ..solvers.region.smooth import SmoothDescent
from .delivery import run
from .place_region import planned

if TYPE_CHECKING:
    import optax

# How many counts are spread between all the links and one.
_SPREAD = 12
# The share of the cost to which sets of links are compared.
_ROUGH = 1e-5


def find_sparse(
    plant: PlantLike,
    region: Region | Disc | None = None,
    links: Literal["inputs", "outputs"] | MatrixLike | None = None,
    counts: Sequence[int] | int | None = None,
    *,
    structure: Pattern | Decentralized | None = None,
    relax: bool = False,
    ignore_fixed: bool = False,
    objective: ObjectiveLike | None = None,
    limits: Sequence[Limit] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    aggregate: str = "mean",
    solver: RegionSolver | None = None,
    init: ControllerLike | None = None,
    starts: int | None = None,
    seed: int | Array = 0,
    rtol: float = 1e-3,
    throw: bool = True,
) -> list[Design]:
    """Static gains with ever fewer links, whose other entries are exactly zero.

    A link is a set of entries that come and go together. `links` is None for each free
    entry of `structure`; "inputs" or "outputs" for whole actuators or sensors; or integer
    labels in the gain's shape, where entries labelled 0 are always kept.

    There is one design for each of `counts`, in that order, and a failed one where the
    request was not met. By default they spread from all links to the fewest that meet it.
    `Design.links` has the labels that were kept, the indices of the inputs or outputs, or
    the mask. With `throw` it raises only if the request fails with every link.

    The keywords are those of `place_region`. The search is local, so other links may do
    better. It runs in Python, and so not under `jit`, `vmap` or `grad`.
    """
    if isinstance(plant, Family):
        raise TypeError(
            "find_sparse takes a list of a Family's members, not the Family: then pass "
            "a design's structure to place_region, to tune and prove it for them all"
        )
    if not isinstance(structure, Pattern | Decentralized | None):
        raise TypeError(
            "links are entries of a static gain, so structure must be a Pattern or a "
            f"Decentralized, but it is a {type(structure).__name__}"
        )
    plants = as_plants(plant)
    goal = RegionGoal(as_region(region), np.bool_(relax), as_tolerance("rtol", rtol))
    request: Any = dict(
        objective=objective, limits=limits, aggregate=aggregate, seed=seed
    )
    task = make_task(plants, goal, structure=structure, init=init, **request)
    if is_traced(task, links):
        raise TypeError(
            "find_sparse searches in Python, so not under jit, vmap or grad: there, pass "
            "a design's structure to place_region"
        )
    whole = task.structure
    whole = whole if isinstance(whole, Pattern) else Pattern(np.ones(whole.shape))
    names, owners = _as_links(links, np.asarray(whole.mask))
    wanted = _as_counts(counts, len(names))

    with working(concrete=True):
        task, near = replace(task, structure=whole), is_earlier_result(init)
        task, plan = planned(task, solver, starts, optimizer, ignore_fixed, near)
        if task.init is None:
            # So that the first search is of the same kind as the others.
            task = replace(task, init=np.zeros(whole.shape))
        designer = _Designer(
            _with_units(task), plan, plants, owners, len(names), starts
        )

        def shown(trial: Trial) -> Design:
            design = trial.design or designer.judged(trial.links, trial).design
            mask, kept = np.asarray(design.structure.mask), names[sorted(trial.links)]
            pattern = (
                Pattern(mask, design.structure.fixed)
                if mask.any()
                else design.structure
            )
            return replace(
                design, structure=pattern, links=mask if links is None else kept
            )

        every = designer.judged(Links(range(len(names))), None)
        if not every.met:
            checked(every.design, throw)
            wanted = [len(names)] if counts is None else wanted
        pruning, fewest = Pruning(designer.trial, every), len(names)
        for count in sorted(set(wanted), reverse=True) if every.met else ():
            if (fewest := pruning.descend_to(count)) > count:
                break
        if counts is None:
            wanted = [*(k for k in wanted if k > fewest), fewest]
        return [shown(pruning.nearest(count)) for count in wanted]


class _Designer(NamedTuple):
    """Designs for sets of links, all by the same programs."""

    task: Task
    plan: Plan
    plants: Any
    owners: Int[np.ndarray, "m p"]
    always: int
    """The owner of the entries that belong to no link."""
    starts: int | None

    def trial(self, kept: Links, start: Trial) -> Trial:
        """A smooth descent is quicker than its verdict, so only the best is judged."""
        if isinstance(solver := self.plan.solvers[0], SmoothDescent):
            with prepared(self._asked(kept, start)) as (_, ready):
                K, cost = map(
                    np.asarray, sketch(replace(solver, tolerance=_ROUGH), ready)
                )
            if np.isfinite(cost):
                return Trial(kept, K, True, float(cost), self._worth(kept, K))
        return self.judged(kept, start)

    def judged(self, kept: Links, start: Trial | None) -> Trial:
        task, plan = self._asked(kept, start), self.plan
        if start is not None and self.starts is None:
            plan = replace(plan, starts=(1, *[0] * len(plan.starts[1:])))
        design = run(task, plan, self.plants, task.structure)
        met, K = bool(design.success), np.asarray(design.K)
        value = (design.cost or 0) if met else -np.min(np.asarray(design.margin))
        return Trial(kept, K, met, float(value), self._worth(kept, K), design)

    def _asked(self, kept: Links, start: Trial | None) -> Task:
        whole = cast(Pattern, self.task.structure)
        pattern = whole.within(np.isin(self.owners, [self.always, *kept]))
        init = self.task.init if start is None else start.K
        return replace(self.task, structure=pattern, init=init)

    def _worth(self, kept: Links, K: np.ndarray) -> np.ndarray:
        task = replace(self._asked(kept, None), limits=(), init=K)
        with prepared(task) as (_, ready):
            worth = np.asarray(worth_of_entries(ready, ready.init))
        return np.bincount(self.owners.ravel(), worth.ravel())


def _as_links(
    links: Any, free: Bool[np.ndarray, "m p"]
) -> tuple[Int[np.ndarray, " links"], Int[np.ndarray, "m p"]]:
    """Each link's name, and each entry's link: one past the last if it has none."""
    if links is None:
        labels: Any = np.arange(free.size).reshape(free.shape)
    elif isinstance(links, str):
        if links not in ("inputs", "outputs"):
            raise ValueError(
                f'links must be "inputs", "outputs" or labels, not {links!r}'
            )
        labels = np.indices(free.shape)[int(links == "outputs")]
    else:
        labels = np.asarray(as_gain("links", links, free.shape))
        if np.any((labels != np.round(labels)) | (labels < 0)):
            raise ValueError("links must hold whole numbers from 0 up, as its labels")
        labels, free = labels.astype(int), free & (labels != 0)
    if not free.any():
        raise ValueError("links labels no free entry, so there is nothing to choose")
    names = np.unique(labels[free])
    return names, np.where(free, np.searchsorted(names, labels), len(names))


def _as_counts(counts: Any, most: int) -> list[int]:
    if counts is None:
        spread = (
            np.geomspace(1, most, _SPREAD).round() if most > _SPREAD else range(most)
        )
        return sorted({0, most, *map(int, spread)}, reverse=True)
    listed = counts if np.iterable(counts) else [counts]
    wanted = [as_count("each of counts", count, least=0) for count in listed]
    if not wanted or max(wanted) > most:
        raise ValueError(
            f"counts must list numbers from 0 to {most}, the number of links, but it is "
            f"{wanted!r:.60}"
        )
    return wanted


def _with_units(task: Task) -> Task:
    """They are dear, and serve the whole path."""
    bare = replace(task, objective=None, limits=(), init=None, seed=None)
    with prepared(bare) as (precision, ready):
        return replace(task, units=task.units or precision.deliver(_units(ready)))


@compiled()
def _units(task: Task) -> Any:
    return task.scaled().units
