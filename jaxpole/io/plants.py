"""A plant, from the variables of a file as people save them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.dead_times import delayed
from ..model.arrays import as_numbers
from ..model.plants.system import System
from ..model.plants.transfer.functions import Ratios
from ..model.structures.static import Structure
from ..model.targets.regions import Region
from .contents import OBJECT, Unreadable
from .leftovers import require_none_missed
from .requests import NOTES, request_of
from .sampling import TIMES, as_sampling_time, sampling_time
from .variables import (
    Variables,
    agreed,
    is_empty,
    is_square,
    plants_in,
    several_plants,
    shape_of,
)

# MATLAB's names, each with the shape in which it adds to the entries' dead times.
_DELAYS = {"InputDelay": (1, -1), "OutputDelay": (-1, 1), "IODelay": None}


@dataclass(frozen=True, eq=False)
class Case:
    """A plant, with the structure, poles, region or order that come with it, if any."""

    plant: Any
    structure: Structure | None = None
    poles: np.ndarray | None = None
    region: Region | None = None
    order: Any = 0
    source: str = ""
    notes: str = ""


def as_case(
    content: dict[str, Any],
    dt: Any = None,
    variable: str | None = None,
    strict: bool = False,
    plant_only: bool = False,
) -> Case:
    """`dt` takes the place of the file's, and `variable` names the plant.

    A `strict` file was written for the purpose. Any other is a workspace.
    """
    variables = _one_plant(content, variable, strict)
    matrices = _matrices(variables, strict) if "A" in variables.parts else None
    delays = {name: x for name in _DELAYS if (x := variables.take(name)) is not None}
    times = variables.find(*TIMES)
    dt = sampling_time(variables, times, strict) if dt is None else as_sampling_time(dt)
    A, B, C, D = matrices or _realised(variables, dt is not None)
    request = request_of(variables, strict) if strict or not plant_only else {}
    if strict:
        notes = variables.find(*NOTES).values()
        request["notes"] = "\n".join(str(note) for note in notes if note)
        request["source"] = str(variables.take("source") or "")
    if variable is None:
        require_none_missed(variables, strict, plant_only)
    return Case(_with_dead_time(System(A, B, C, D, dt), delays), **request)


def _one_plant(
    content: dict[str, Any], variable: str | None, strict: bool
) -> Variables:
    if not (plants := plants_in(content, variable)):
        pairs = {"a": "the matrix B", "num": "den", "den": "num"}
        missing = next((pairs[k] for k in map(str.lower, content) if k in pairs), None)
        missing = f"the plant {variable!r}" if variable else missing or "the matrix A"
        # The plant may be in what could not be read.
        unread = [f"; {x}" for x in content.values() if isinstance(x, Unreadable)]
        found = ", ".join(content) or "nothing"
        raise ValueError(f"{missing} is missing; found {found}{''.join(unread[:1])}")
    first, *others = plants
    if strict and first.inner is content:
        others = [x for x in others if x.inner is content]
    if rivals := [x.name for x in others if not _is_conversion(x, first)]:
        raise several_plants([first.name, *rivals])
    first.used.update(key for x in others for key in x.used)
    if variable is None and first.is_mere_numbers:
        larger = [k for k, x in first.inner.items() if is_square(x) or x is OBJECT]
        if larger:
            raise ValueError(
                f"the plant may be the numbers a and b, or be in {larger[0]}: save its "
                f"matrices as A and B, or pass variable={first.name!r}"
            )
    return first


def _is_conversion(ratio: Variables, plant: Variables) -> bool:
    """Whether num and den are what ss2tf makes of the plant's matrices."""
    if "num" not in ratio.parts or ratio.inner is not plant.inner:
        return False
    if isinstance(ratio.dynamics, Unreadable):
        return True
    G, H = _response(*_matrices(plant, False)), _response(*_realised(ratio, False))
    return G.shape == H.shape and np.allclose(G, H, 1e-6, 1e-9 * np.median(abs(G)))


def _response(*matrices: Any) -> np.ndarray:
    A, B, C, D = map(np.asarray, System(*matrices).matrices)
    points = np.geomspace(1e-6, 1e6, 13) * (0.3 + 1j)
    return C @ [np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points] + D


def _with_dead_time(plant: System, delays: dict[str, Any]) -> Any:
    """As in MATLAB, a discrete plant's is counted in samples."""
    total = np.zeros((plant.n_outputs, plant.n_inputs))
    for name, value in delays.items():
        times = np.asarray(as_numbers(name, value))
        try:
            total += times.reshape(_DELAYS[name] or times.shape)
        except ValueError:
            raise ValueError(f"{name} does not fit the inputs and outputs") from None
    return delayed(plant, total * (plant.dt or 1)) if total.any() else plant


def _realised(variables: Variables, discrete: bool) -> Any:
    keys = (variables.parts[x] for x in ("num", "den"))
    num, den = (agreed({key: variables.inner[key]}) for key in keys)
    return Ratios(*_entries(num, den), discrete).realise()


def _entries(num: Any, den: Any) -> tuple[list[Any], list[Any]]:
    """The polynomials by output and input. One den may serve for all."""
    above, below = _polynomials("num", num), _polynomials("den", den)
    shapes = [(len(x), *{len(row) for row in x}) for x in (above, below)]
    if shapes[1] == (1, 1):
        below = [below[0] * len(row) for row in above]
    if len(shapes[0]) != 2 or shapes[1] not in (shapes[0], (1, 1)):
        raise ValueError(
            "num and den must each hold a polynomial for every output and input, but "
            f"they hold {shapes[0]} and {shapes[1]}"
        )
    return above, below


def _polynomials(name: str, value: Any) -> list[list[np.ndarray]]:
    """From one polynomial, a row for each output, nested lists, or MATLAB's cells."""

    def depth(x: Any) -> int:
        listed = isinstance(x, list) or np.ndim(x) > 0
        return 1 + max(map(depth, x), default=0) if listed else 0

    def flat(x: Any) -> np.ndarray:
        return as_numbers(name, x).ravel()

    if value is None or depth(value) > 4:
        raise ValueError(f"{name} must hold coefficients, in falling powers")
    if depth(value) > 2:
        return [[flat(x) for x in (row if depth(row) else [row])] for row in value]
    # A MAT file has no flat arrays, so one polynomial may come as a column.
    if depth(value) < 2 or all(np.size(row) == 1 for row in value):
        return [[flat(value)]]
    return [[flat(row)] for row in value]


def _matrix_keys(plant: Variables, strict: bool) -> dict[str, str]:
    """C and D must be told from a damping c or d. Each follows the case of the matrix
    before it, and a name in the other case must fit as a matrix."""
    keys, shape = dict(plant.parts), shape_of(plant.dynamics)
    shapes = {key: shape_of(x) for key, x in plant.inner.items() if not is_empty(x)}
    ports = np.prod(shapes.get(keys["B"], ())) ** 2
    for before, upper in ("B", "C"), ("C", "D"), ("A", "E"):
        lower = upper.lower()
        usual = lower in shapes and keys.get(before, keys["B"]).islower()
        own = shapes.get(lower, ())
        fits = {"C": bool(set(own) & set(shape)), "D": 1 < np.prod(own) <= ports}
        if usual and (own or not shapes.get(upper)):
            keys[upper] = lower
        elif upper in shapes:
            keys[upper] = upper
        elif fits.get(upper):
            keys[upper] = lower
            if not strict and set(plant.strangers(plant.inner)) - set("CDcd"):
                raise ValueError(
                    f"{lower!r} may or may not be {upper}: save a matrix named {upper}"
                )
    return keys


def _matrices(plant: Variables, strict: bool) -> tuple[Any, Any, Any, Any]:
    keys = _matrix_keys(plant, strict)
    found = {name: agreed({key: plant.inner[key]}) for name, key in keys.items()}
    if empty := [name for name in "AB" if found[name] is None]:
        raise ValueError(f"the matrix {empty[0]} is empty")
    A, B, C, D = (
        np.asarray(as_numbers(x, found[x])) if x in found else None for x in "ABCD"
    )
    assert A is not None and B is not None
    n = len(np.atleast_1d(A))
    if "E" in found and shape_of(found["E"]) != shape_of(A):
        del keys["E"]
    elif "E" in found and not np.array_equal(np.atleast_2d(found["E"]), np.eye(n)):
        raise ValueError(
            "it has a descriptor matrix E: save inv(E) A and inv(E) B, without E"
        )
    plant.used.update(keys.values())
    # A MAT file has no flat arrays, so a vector may come as a row or as a column.
    if n > 1 and B.shape == (1, n):
        B = B.T
    if n > 1 and C is not None and C.shape == (n, 1):
        C = C.T
    if D is not None and D.ndim == 2 and 1 in D.shape and D.shape[1:] != B.shape[1:]:
        D = D.ravel()
    return A, B, C, D
