"""A plant and its request, from the variables of a file as people save them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.arrays import as_numbers
from ..model.notices import warn
from ..model.plants.system import System
from ..model.plants.transfer.functions import Ratios
from ..model.structures.static import Affine, Decentralized, Pattern, Structure
from ..model.targets.regions import Region
from .sampling import as_sampling_time, sampling_time
from .variables import NOTES, SAMPLING_TIMES, Variables, ignored, is_empty

_REGION_KEYS = ("min_decay", "max_decay", "min_damping", "max_frequency")
_STATION_KEYS = ("inputs", "outputs")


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
    name: str = "",
    dt: Any = None,
    strict: bool = False,
    plant_only: bool = False,
) -> Case:
    """`dt` takes the place of the file's. If `strict`, each key not read is warned of.

    Otherwise it is a workspace, in which `order` or `mask` may mean something else.
    """
    variables = Variables(content)
    plant, request = _plant(variables, dt, strict), {}
    readers = {
        "structure": lambda: _structure(variables),
        "poles": lambda: _poles(variables.take("poles")),
        "region": lambda: _region(variables.take("region")),
        "order": lambda: (
            _whole_numbers("order", variables.take("order"), 0).squeeze().tolist()
        ),
    }
    for part, read in readers.items() if strict or not plant_only else ():
        try:
            request[part] = read()
        except (ValueError, TypeError) as error:
            if strict:
                raise
            variables.remarks.append(f"no {part} is taken from it: {error}")
    if strict:
        notes = [variables.read(key) for key in variables.keys(*NOTES)]
        request["notes"] = "\n".join(str(note) for note in notes if note)
        request["source"] = str(variables.take("source") or "")
        variables.remarks += variables.complaints()
    for remark in variables.remarks:
        warn(f"{name}: {remark}")
    return Case(plant, **request)


def _whole_numbers(name: str, value: Any, default: Any = ()) -> np.ndarray:
    numbers = as_numbers(name, default if value is None else value)
    if np.any(numbers % 1):
        raise ValueError(f"{name} must be whole numbers, but it is {numbers.squeeze()}")
    return numbers.astype(int)


def _plant(variables: Variables, dt: Any, strict: bool) -> System:
    def timed(dynamics: np.ndarray, poles: Callable[[], np.ndarray]) -> float | None:
        if dt is None:
            return sampling_time(variables, dynamics, poles, strict)
        variables.used.update(variables.keys("dt", "Ts", *SAMPLING_TIMES))
        return as_sampling_time(dt)

    if polynomials := variables.polynomials():
        num, den = _entries(*polynomials)
        every = [x for row in den for x in row]
        step = timed(every[0], lambda: np.concatenate([np.roots(x) for x in every]))
        return System(*Ratios(num, den, step is not None).realise(), step)
    matrices = _matrices(variables, strict)
    A = np.asarray(System(*matrices).A)
    return System(*matrices, timed(A, lambda: np.linalg.eigvals(A)))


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


def _matrices(variables: Variables, strict: bool) -> tuple[Any, Any, Any, Any]:
    keys = variables.matrix_keys()
    found = {k: x for k in keys if (x := variables.read(keys[k])) is not None}
    if keys.get("A") == "A" and not strict:
        variables.remarks += [
            f"{keys[k]!r} is taken as {k}: if it is not, save the file without it"
            for k in "CD"
            if k in found and keys[k] != k
        ]
    for name in "AB":
        if name not in found:
            raise ValueError(f"the matrix {name} is empty")
    A, B, C, D = (
        np.asarray(as_numbers(x, found[x])) if x in found else None for x in "ABCD"
    )
    assert A is not None and B is not None
    n = len(np.atleast_1d(A))
    if n == 1 and not strict and (others := variables.larger_than_numbers()):
        variables.remarks.append(
            f"the numbers {keys['A']} and {keys['B']} are taken as the plant, and not "
            f"{', '.join(others[:5])}: name the plant's matrices A and B"
        )
    if "E" in found and np.shape(found["E"]) != A.shape:
        variables.used.discard(keys["E"])
    elif "E" in found and not np.array_equal(np.atleast_2d(found["E"]), np.eye(n)):
        raise ValueError(
            "it has a descriptor matrix E: save inv(E) A and inv(E) B, without E"
        )
    # A MAT file has no flat arrays, so a vector may come as a row or as a column.
    if n > 1 and B.shape == (1, n):
        B = B.T
    if n > 1 and C is not None and C.shape == (n, 1):
        C = C.T
    if D is not None and D.ndim == 2 and 1 in D.shape and D.shape[1:] != B.shape[1:]:
        D = D.ravel()
    return A, B, C, D


def _structure(variables: Variables) -> Structure | None:
    mask, fixed = variables.take("mask"), variables.take("fixed")
    if mask is not None:
        return Pattern(mask, fixed)
    if fixed is not None:
        raise ValueError("fixed needs a mask that says which entries are free")
    if (basis := variables.take("basis")) is not None:
        basis, offset = as_numbers("basis", basis), variables.take("offset")
        return Affine(np.zeros(basis.shape[1:]) if offset is None else offset, basis)
    if (stations := variables.take("stations")) is None:
        return None
    stations = [stations] if isinstance(stations, dict) else stations
    if not isinstance(stations, list) or not all(
        isinstance(x, dict) and x.keys() >= set(_STATION_KEYS) for x in stations
    ):
        raise ValueError(
            'stations must be a list such as [{"inputs": [0], "outputs": [0, 1]}]'
        )
    others = dict.fromkeys(k for x in stations for k in x if k not in _STATION_KEYS)
    variables.remarks += [
        f"in stations, {ignored(k, _STATION_KEYS)}" for k in others if k not in NOTES
    ]
    return Decentralized(
        [_whole_numbers(key, x[key]).ravel().tolist() for key in _STATION_KEYS]
        for x in stations
    )


def _poles(value: Any) -> np.ndarray | None:
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        return as_numbers("poles", value, allow_complex=True).squeeze() + 0j
    entries = value if isinstance(value, list) else [value]
    pairs = [z if isinstance(z, list) else [z, 0] for z in entries]
    if not pairs or any(len(z) != 2 or isinstance(z[0], str) for z in pairs):
        raise ValueError(
            "poles must be a list of numbers or of [real, imaginary] pairs"
        )
    real, imag = as_numbers("poles", pairs).T
    return real + 1j * imag


def _region(value: Any) -> Region | None:
    if value is None:
        return None
    if not isinstance(value, dict):
        raise ValueError('region must be an object such as {"min_decay": 1}')
    bounds = {name: np.squeeze(x) for name, x in value.items() if not is_empty(x)}
    # Keerthi and Phatak state a region by its real parts and its half angle.
    for theirs, ours, convert in (
        ("max_real", "min_decay", np.negative),
        ("min_real", "max_decay", np.negative),
        ("half_angle_deg", "min_damping", lambda angle: np.cos(np.radians(angle))),
    ):
        if theirs in bounds and ours not in bounds:
            bounds[ours] = convert(as_numbers(theirs, bounds.pop(theirs)))
    for name in bounds:
        if name not in _REGION_KEYS:
            raise ValueError(f"region has {name!r}; use only {', '.join(_REGION_KEYS)}")
    return Region(**bounds)
