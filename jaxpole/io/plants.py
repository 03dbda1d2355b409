"""A plant, from the variables of a file as people save them."""

import difflib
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
from .requests import NOTES, misspelt_constraint, request_of
from .sampling import TIMES, as_sampling_time, may_be_time, sampling_time
from .variables import (
    REQUEST,
    Variables,
    agreed,
    are_mere_numbers,
    is_empty,
    is_square,
    is_text,
    no_plant,
    plants_in,
    several_plants,
    shape_of,
    spelling,
)

# MATLAB's names, each with the shape in which it adds to the entries' dead times.
DELAYS = {"InputDelay": (1, -1), "OutputDelay": (-1, 1), "IODelay": None}
_KNOWN = {spelling(x): x for x in ("num", "den", *TIMES, *DELAYS, *REQUEST)}
_REMARKS = (*NOTES, "source", "author", "date", "version", "id", "units")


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
    variables = _one_plant(content, variable)
    matrices = _matrices(variables, strict) if "A" in variables.parts else None
    delays = {name: variables.take(name) for name in DELAYS}
    variables.find(*TIMES)
    dt = sampling_time(variables, strict) if dt is None else as_sampling_time(dt)
    A, B, C, D = matrices or _realised(variables, dt is not None)
    request = request_of(variables, strict) if strict or not plant_only else {}
    if strict:
        notes = variables.find(*NOTES).values()
        request["notes"] = "\n".join(str(note) for note in notes if note)
        request["source"] = str(variables.take("source") or "")
    for struct in variables.structs if variable is None else ():
        for key, value in variables.beside(struct).items():
            if (
                key not in variables.used
                and spelling(key) not in _REMARKS
                and not may_be_time(key)
            ):
                _require_harmless(variables, key, value, strict, bool(request))
    return Case(_with_dead_time(System(A, B, C, D, dt), delays), **request)


def _one_plant(content: dict[str, Any], variable: str | None) -> Variables:
    if not (plants := plants_in(content, variable)):
        raise no_plant(content, variable)
    first, *others = plants
    if rivals := [x.name for x in others if not _is_conversion(x, first)]:
        raise several_plants([first.name, *rivals])
    first.used.update(key for x in others for key in x.used)
    if variable is None and "A" in first.parts and not shape_of(first.dynamics):
        larger = [k for k, x in first.inner.items() if is_square(x) or x is OBJECT]
        if larger and are_mere_numbers(first):
            raise ValueError(
                f"the plant may be the numbers a and b, or be in {larger[0]}: save its "
                f"matrices as A and B, or pass variable={first.name!r}"
            )
    return first


def _is_conversion(ratio: Variables, plant: Variables) -> bool:
    """Whether num and den are what ss2tf makes of the plant's matrices."""
    if (
        "num" not in ratio.parts
        or "A" not in plant.parts
        or ratio.inner is not plant.inner
    ):
        return False
    if isinstance(ratio.dynamics, Unreadable):
        return True
    systems = System(*_matrices(plant, False)), System(*_realised(ratio, False))
    points = np.geomspace(1e-6, 1e6, 13) * (0.3 + 1j)
    G, H = (
        np.array(
            [
                x.C @ np.linalg.solve(s * np.eye(x.n_states) - x.A, x.B) + x.D
                for s in points
            ]
        )
        for x in systems
    )
    return G.shape == H.shape and np.allclose(G, H, 1e-6, 1e-9 * np.median(abs(G)))


def _require_harmless(
    variables: Variables, key: str, value: Any, strict: bool, with_request: bool
) -> None:
    """Of a variable that is not read, and may have been meant to be."""
    meant = misspelt_constraint(key, value) if with_request else None
    if spelling(key) in ("delay", "deadtime", "timedelay") and np.any(value):
        meant = "InputDelay"
    elif strict and not meant:
        near = difflib.get_close_matches(spelling(key), _KNOWN, 1, cutoff=0.8)
        meant = _KNOWN[near[0]] if near else None
    remark = is_text(value) and not str(value).lower().startswith("discrete")
    if meant or (
        strict and not (remark or is_empty(value) or repr(value) in ("0", "0.0"))
    ):
        advice = (
            f"did you mean {meant!r}? If not, remove it"
            if meant
            else "move it into 'notes'"
        )
        raise ValueError(
            f"the key {key!r} is not read: {advice}, or pass variable={variables.name!r} "
            "to pass over all that is not read"
        )


def _with_dead_time(plant: System, delays: dict[str, Any]) -> Any:
    """As in MATLAB, a discrete plant's is counted in samples."""
    total = np.zeros((plant.n_outputs, plant.n_inputs))
    for name, shape in DELAYS.items():
        times = np.asarray(
            as_numbers(name, 0 if delays[name] is None else delays[name])
        )
        times = times.reshape(shape) if shape else np.atleast_2d(times)
        if times.ndim > 2 or any(
            k not in (1, n) for k, n in zip(times.shape, total.shape, strict=True)
        ):
            raise ValueError(f"{name} does not fit the plant's inputs and outputs")
        total += times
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
    shapes = {
        key.strip(): shape_of(x) for key, x in plant.inner.items() if not is_empty(x)
    }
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
    inner = {key.strip(): x for key, x in plant.inner.items()}
    keys = _matrix_keys(plant, strict)
    found = {name: agreed({key: inner[key.strip()]}) for name, key in keys.items()}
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
    plant.used.update(key for key in plant.inner if key.strip() in keys.values())
    # A MAT file has no flat arrays, so a vector may come as a row or as a column.
    if n > 1 and B.shape == (1, n):
        B = B.T
    if n > 1 and C is not None and C.shape == (n, 1):
        C = C.T
    if D is not None and D.ndim == 2 and 1 in D.shape and D.shape[1:] != B.shape[1:]:
        D = D.ravel()
    return A, B, C, D
