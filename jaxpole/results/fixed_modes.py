"""One sentence on why some modes stay put, for the message of a failed design."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..analysis.fixed_modes import fixed_modes, weak_modes
from ..analysis.links import LinkSearch, OutOfEffort
from ..analysis.ranks.matrices import as_subject
from ..analysis.text import format_modes
from ..model.plants.stacks import is_single
from ..model.plants.system import System
from ..model.structures.parametric import Parametric
from ..model.structures.pid import PID
from ..model.structures.static import Affine
from ..model.targets.regions import concrete_excess
from .data import DesignData

# Limits that keep a failure's message from taking longer than the design.
_MAX_STATES, _MAX_STATES_FOR_LINKS, _EFFORT = 300, 100, 4000
_SHOWN_LINKS = 4
# Two computations of one mode agree this well, for the size of the fastest.
_NEAR = 1e-7
_FIXED = "fixed under this structure"


def explain_fixed_modes(
    plant: Any, structure: Any, modes: Complex[np.ndarray, " k"]
) -> str:
    """Say whether `modes` are hidden or structurally fixed, and which links would help.

    The sentence has no capital or full stop. This never raises: what the analysis
    cannot confirm within a fixed amount of work is left unsaid.
    """
    values = np.zeros(0, complex)
    vague = "uncontrollable or unobservable" if structure is None else _FIXED
    try:
        values = np.sort_complex(np.ravel(modes))
        values = values[np.isfinite(values)]
        with np.errstate(all="ignore"):
            if values.size and as_subject(plant).n_states <= _MAX_STATES:
                return _explain(plant, structure, values, vague)
    except Exception:  # The design's own error must reach the caller, not this one.
        pass
    return _clause(values, vague)


def explain_weak_modes(design: DesignData) -> str:
    """Name the modes in a failed design's way that gains hardly move, if there are any."""
    plant, structure = design.plant, design.structure
    if (
        not (isinstance(plant, System) and is_single(plant))
        or plant.n_states > _MAX_STATES
    ):
        return ""
    # What is weak for every gain is weak for these.
    structure = None if isinstance(structure, Parametric | PID) else structure
    try:
        weak = weak_modes(plant, structure, partial(_in_the_way, design))
    except (ValueError, np.linalg.LinAlgError):  # The design's own error comes first.
        return ""
    if not weak:
        return ""
    modes = np.array([*weak, *(z.conjugate() for z in weak if z.imag)])
    return (
        f"{_clause(modes, 'weak')}: every loop has a zero within a relative "
        f"{max(weak.values()):.1e}, which all but cancels {_them(modes)}"
    )


def _in_the_way(design: DesignData, modes: np.ndarray) -> Any:
    if design.region is not None:
        outside = concrete_excess(design.region, design.plant.dt, modes) >= 0
        ignored = np.asarray(design.fixed_modes)
        near = _NEAR * np.abs(modes).max()
        return outside & np.all(np.abs(modes[:, None] - ignored) > near, axis=1)
    targets = np.asarray(design.targets)
    asked = np.isclose(modes[:, None], targets, rtol=1e-3, atol=0).any(axis=1)
    return ~asked & (len(targets) == len(design.poles))


def _them(modes: np.ndarray) -> str:
    return "it" if len(modes) == 1 else "them"


def _explain(plant: Any, structure: Any, modes: np.ndarray, vague: str) -> str:
    clauses, rest = [], modes
    # The modes come from another computation, so one near zero is known only this well.
    A = np.asarray(as_subject(plant).A, float)
    floor = _NEAR * max(
        np.abs(np.linalg.eigvals(A)).max(), np.sqrt(np.abs(A * A.T).max())
    )
    hidden = fixed_modes(plant, None)
    unreached = np.array([bool(x and x.input_stations) for x in hidden.splits], bool)
    for cause, chosen in (("uncontrollable", unreached), ("unobservable", ~unreached)):
        found, rest = _match(rest, hidden.modes[chosen], floor or 1e-7)
        if found.size:
            clauses.append(_clause(found, cause, floor))
    if rest.size:
        clauses.append(_clause(rest, vague, floor) + _remedy(plant, structure, rest))
    return ", and ".join(clauses)


def _match(
    modes: np.ndarray, hidden: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The modes that pair off with a hidden one, and the others."""
    matched = np.zeros(len(modes), bool)
    for mode in hidden:
        gaps = np.where(matched, np.inf, np.abs(modes - mode))
        if gaps.min(initial=np.inf) <= 1e-4 * abs(mode) + 10 * floor:
            matched[gaps.argmin()] = True
    return modes[matched], modes[~matched]


def _clause(modes: np.ndarray, cause: str, floor: float = 0.0) -> str:
    if not modes.size:
        return f"a mode is {cause}"
    listed = format_modes(np.where(np.abs(modes) < floor, 0, modes))
    return (
        f"the mode at {listed} is {cause}"
        if len(modes) == 1
        else f"the modes at {listed} are {cause}"
    )


def _remedy(plant: Any, structure: Any, modes: np.ndarray) -> str:
    if structure is None or isinstance(structure, Affine | Parametric | PID):
        return ""
    if as_subject(plant).n_states > _MAX_STATES_FOR_LINKS:
        return ""
    search = LinkSearch(plant, structure, None)
    try:
        search.restrict(modes)
        links = sorted(search.greedy(_EFFORT))
    except (ValueError, OutOfEffort):
        return ""
    return _advice(links, _them(modes)) if links else ""


def _advice(links: list[tuple[int, int]], them: str) -> str:
    if len(links) > _SHOWN_LINKS:
        return f"; {len(links)} more links would free {them} (see extra_links)"
    routes = " and ".join(f"from output {j} to input {i}" for i, j in links)
    return f"; {'a link' if len(links) == 1 else 'links'} {routes} would free {them}"
