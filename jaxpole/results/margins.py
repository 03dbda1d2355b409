"""The margins in a design's report. They are computed only when it is shown."""

import numpy as np

from ..analysis.minimal import minimal
from ..analysis.reduction import small_models
from ..analysis.responses.margins import LoopMargins, margins_of
from ..analysis.responses.unstable_loops import describe_unstable
from ..model.plants.stacks import has_kind, is_single, stacks_of, unstack
from ..model.targets.regions import Region
from .data import DesignData

# With more inputs than this, one line gives the worst of them all.
_LISTED = 4
# Margins cost O(n^4) for each input. Above this many states a model stands in, which
# drops no Hankel singular value above this share of the largest.
_MAX_STATES, _TOLERANCE = 100, 1e-8


def margin_rows(design: DesignData) -> list[tuple[str, str]]:
    """A line for each input, with the worst margins over the plants."""
    plants, note = design.plant, "" if is_single(design.plant) else " (worst plant)"
    if design._ignores:
        least = [minimal(plant) for plant in unstack(plants)]
        if all(plant.n_states for plant in least):
            plants = least[0] if is_single(plants) else tuple(least)
            note += " (without hidden modes)"
    stacks = stacks_of(plants)
    if max(stack.n_states for stack in stacks) > _MAX_STATES and not has_kind(stacks):
        models = next(small_models(stacks, Region(), _TOLERANCE), None)
        if models is None or models.size > _MAX_STATES:
            return [("margins", "slow at this size: call loop_margins(design)")]
        plants = [plant for stack in models.stacks for plant in unstack(stack)]
        note += f" (model of {models.size} states)"
    found = margins_of(plants, design.controller)
    table = np.array(found)
    table = table.reshape(len(table), -1, table.shape[-1])
    if np.isinf(table[-1]).any():
        return [("margins", f"none: the closed loop is unstable{_way_back(found)}")]
    if np.isnan(table).any():
        if has_kind(stacks):
            return [("margins", "unknown: the loop cannot be shown to be stable")]
        return [("margins", "unknown: this precision cannot tell them")]
    inputs = table.shape[-1]
    if inputs > _LISTED:
        lines = [f"worst input: {_describe(table)}"]
    elif inputs > 1:
        lines = [f"input {k}: {_describe(table[..., k])}" for k in range(inputs)]
    else:
        lines = [_describe(table)]
    return [("" if k else "margins", line + note) for k, line in enumerate(lines)]


def _describe(table: np.ndarray) -> str:
    down, up, phase, delay, peak = table
    return (
        f"gain x{down.max():.3g} to x{up.min():.3g}, phase {phase.min():.3g} deg, "
        f"delay {delay.min():.3g}, peak sensitivity {peak.max():.3g}"
    )


def _way_back(found: LoopMargins) -> str:
    """For one loop on one plant, the gains that would make it stable."""
    if found.stable_gains is None or np.shape(found.phase) != (1,):
        return ""
    (ranges,), (phase,) = found.stable_gains, np.asarray(found.signed_phase)
    return f"; {describe_unstable(ranges, phase)}"
