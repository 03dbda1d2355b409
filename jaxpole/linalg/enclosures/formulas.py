"""Traced JAX code, run on enclosures in place of numbers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from ..exponential import jaxpole_hold
from . import functions as f
from .arithmetic import EPS, Enclosure
from .matrices import exponential, solve

# The parameter under which each kind of call holds its code.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "each_member": "code",
}
# Operations that only copy entries, and which of their operands are indices.
_MOVES = dict.fromkeys(
    "broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack "
    "stop_gradient tile transpose unstack".split(),
    slice(0),
) | {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(1),
}


class Unsupported(Exception):
    """The code does something that has no enclosure. The message names it."""


def _inexact(value: float, like: Enclosure) -> Enclosure:
    return like.lifted(np.full(like.shape, value)).widened(EPS * abs(value))


def _above(x: Enclosure, y: Enclosure) -> Enclosure:
    """A truth value, as 1 or 0."""
    return (f.sign(x - y) + 1) * 0.5


_ENTRYWISE: dict[str, Callable[..., Enclosure]] = {
    "add": lambda x, y: x + y,
    "add_any": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x * f.reciprocal(y),
    "neg": lambda x: -x,
    "square": partial(f.integer_power, n=2),
    "pow": lambda x, y: f.exp(y * f.log(x)),
    "sqrt": f.sqrt,
    "rsqrt": lambda x: f.reciprocal(f.sqrt(x)),
    "cbrt": lambda x: f.sign(x) * f.exp(f.log(f.absolute(x)) * _inexact(1 / 3, x)),
    "exp": f.exp,
    "exp2": lambda x: f.exp(x * _inexact(np.log(2), x)),
    "expm1": lambda x: f.exp(x) - 1,
    "log": f.log,
    "log1p": lambda x: f.log(x + 1),
    "sin": f.sin,
    "cos": f.cos,
    "tan": lambda x: f.sin(x) * f.reciprocal(f.cos(x)),
    "asin": f.asin,
    "acos": lambda x: _inexact(np.pi / 2, x) - f.asin(x),
    "atan": f.atan,
    "sinh": lambda x: (f.exp(x) - f.exp(-x)) * 0.5,
    "cosh": lambda x: (f.exp(x) + f.exp(-x)) * 0.5,
    "tanh": f.tanh,
    "logistic": lambda x: (f.tanh(x * 0.5) + 1) * 0.5,
    "abs": f.absolute,
    "max": lambda x, y: (x + y + f.absolute(x - y)) * 0.5,
    "min": lambda x, y: (x + y - f.absolute(x - y)) * 0.5,
    "sign": f.sign,
    # A sign is bounded only away from a tie, so ties need no rule.
    "gt": _above,
    "ge": _above,
    "lt": lambda x, y: _above(y, x),
    "le": lambda x, y: _above(y, x),
    "eq": lambda x, y: 0 * _above(x, y),
    "ne": lambda x, y: 0 * _above(x, y) + 1,
    "not": lambda x: 1 - x,
    "and": lambda x, y: x * y,
    "or": lambda x, y: x + y - x * y,
    "select_n": lambda which, no, yes: (1 - which) * no + which * yes,
}


class _Step:
    """An array that depends on the parameters: `rule` of its operands.

    An operand is another step, or the number of a constant. `rule` takes the enclosure of
    the parameters first.
    """

    def __init__(self, rule: Callable[..., Any], operands: Sequence["_Step | int"]):
        self.rule, self.operands = rule, operands


class Formula:
    """`function(vector)`, as a map from the vector's enclosure to those of its results.

    It encloses the function in exact arithmetic. What does not depend on the vector is
    computed once by JAX, and counts as the double that it comes to. An operation that
    has no rule here raises `Unsupported`, if a result needs it. Build it in float64.
    """

    def __init__(self, function: Callable[[Any], Any], size: int):
        code = jax.make_jaxpr(function)(np.zeros(size))
        self._constants: list[Any] = []

        def constants() -> list[Any]:
            found = self._run(code, [_Step(lambda x: x, ())])
            self._results = list(map(self._operand, found))
            return self._constants

        self._constants = [np.asarray(x, float) for x in jax.jit(constants)()]
        # In the order of their use, and without those that no result needs.
        self._steps: dict[_Step, None] = {}
        waiting = [x for x in self._results if isinstance(x, _Step)]
        while waiting:
            steps = (x for x in waiting[-1].operands if isinstance(x, _Step))
            if needed := [x for x in steps if x not in self._steps]:
                waiting += needed
            else:
                self._steps[waiting.pop()] = None

    def __call__(self, vector: Enclosure) -> list[Enclosure | np.ndarray]:
        known: dict[Any, Any] = dict(enumerate(self._constants))
        for step in self._steps:
            known[step] = step.rule(vector, *(known[x] for x in step.operands))
        return [known[x] for x in self._results]

    def _operand(self, value: Any) -> _Step | int:
        if isinstance(value, _Step):
            return value
        if jnp.iscomplexobj(value):
            return _refusal("complex numbers")
        self._constants.append(value)
        return len(self._constants) - 1

    def _step(self, rule: Callable[..., Any], *operands: Any) -> _Step:
        return _Step(rule, list(map(self._operand, operands)))

    def _run(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        code = getattr(closed, "jaxpr", closed)
        known = dict(zip(code.constvars, getattr(closed, "consts", ()), strict=True))
        known |= zip(code.invars, arguments, strict=True)

        def read(x: Any) -> Any:
            return x.val if isinstance(x, Literal) else known[x]

        for operation in code.eqns:
            results = self._apply(operation, list(map(read, operation.invars)))
            known |= zip(operation.outvars, results, strict=True)
        return list(map(read, code.outvars))

    def _apply(self, operation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, varies = (
            operation.primitive.name,
            [isinstance(x, _Step) for x in operands],
        )
        if name in _CALLS:
            code = operation.params[_CALLS[name]]
            if any(varies) and _is_hold(operation):
                both, n = self._step(_hold, *operands), _shape(operation)[0]
                return [
                    _Step(lambda _, x, part=part: x[:n, part], [both])
                    for part in (slice(n), slice(n, None))
                ]
            inner = getattr(code, "jaxpr", code).invars
            # Under vmap, `each_member` keeps the code of one member.
            if [x.aval.shape for x in inner] == _shapes(operation.invars):
                return self._run(code, operands)
        if not any(varies):
            return _bound(operation, operands)
        if any(x.aval.dtype not in (float, bool) for x in operation.outvars):  # pyright: ignore
            name = f"{name} in {_first(operation).dtype}"
        elif name in _MOVES and not any(varies[_MOVES[name]]):
            return self._moved(operation, operands)
        elif (step := self._computed(operation, operands)) is not None:
            return [step]
        return [_refusal(name)] * len(operation.outvars)

    def _moved(self, operation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """The operation runs on the entries' numbers, which shows where each one goes."""
        indices = range(len(operands))[_MOVES[operation.primitive.name]]
        numbered, moving, count = list(operands), [], 1
        for k, shape in enumerate(_shapes(operation.invars)):
            if k not in indices:
                numbered[k] = count + np.arange(math.prod(shape), dtype=float).reshape(
                    shape
                )
                moving.append(operands[k])
                count += numbered[k].size
        if operation.params.get("fill_value") is not None:
            # No entry has the number 0, which an index out of range then gives.
            operation = operation.replace(params=operation.params | {"fill_value": 0})
        return [self._step(_picked, x, *moving) for x in _bound(operation, numbered)]

    def _computed(self, operation: JaxprEqn, operands: list[Any]) -> _Step | None:
        name, given, shape = (
            operation.primitive.name,
            operation.params,
            _shape(operation),
        )
        match name:
            case "convert_element_type" if _first(operation).dtype == float:
                return operands[0]
            case "integer_pow":
                return _Step(lambda _, x: f.integer_power(x, given["y"]), operands)
            case "pow" if not isinstance(operands[1], _Step):
                return self._step(partial(_power, shape), *operands)
            case "dot_general" if _first(operation).dtype == float:
                rule = partial(_contracted, given["dimension_numbers"], shape)
                return self._step(rule, *operands)
            case "reduce_sum" | "cumsum":
                return self._linear(
                    lambda x: _bound(operation, [x])[0], operation, operands[0], 0
                )
            case "scatter-add" if not isinstance(operands[1], _Step):
                zeros = jnp.zeros(shape)
                added = self._linear(
                    lambda x: _bound(operation, [zeros, operands[1], x])[0],
                    operation,
                    operands[2],
                    2,
                )
                return self._step(partial(_entrywise, "add", shape), operands[0], added)
            case "custom_linear_solve" if len(operation.outvars) == 1:
                # Its `matvec` defines the solution, whatever method finds it.
                product = jaxpr_as_fun(given["jaxprs"].matvec)
                count = given["const_lengths"].matvec
                matrix = jax.jacfwd(lambda x, *known: product(*known, x)[0])
                types = [x.aval for x in operation.invars[:count]]
                code = jax.make_jaxpr(partial(matrix, np.zeros(shape)))(*types)
                return self._step(
                    _solved, *self._run(code, operands[:count]), operands[-1]
                )
            case _ if name in _ENTRYWISE and len(operands) <= 3:
                return self._step(partial(_entrywise, name, shape), *operands)
        return None

    def _linear(
        self, sums: Any, operation: JaxprEqn, operand: Any, place: int
    ) -> _Step:
        """Sums of the entries of the operand in this place, as a matrix of counts."""
        zeros, shape = np.zeros(_shapes(operation.invars)[place]), _shape(operation)
        counts = jax.jacfwd(sums)(zeros).reshape(-1, zeros.size)

        def rule(like: Enclosure, counts: np.ndarray, x: Any) -> Enclosure:
            return _shaped(counts @ _shaped(like.lifted(x), (zeros.size, 1)), shape)

        return self._step(rule, counts, operand)


def _first(operation: JaxprEqn) -> Any:
    return operation.outvars[0].aval


def _shape(operation: JaxprEqn) -> tuple[int, ...]:
    return _first(operation).shape


def _shapes(variables: Sequence[Any]) -> list[tuple[int, ...]]:
    return [x.aval.shape for x in variables]


def _bound(operation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    results = operation.primitive.bind(*operands, **operation.params)
    return results if operation.primitive.multiple_results else [results]


def _refusal(name: str) -> _Step:
    def refuse(_: Enclosure) -> None:
        raise Unsupported(name)

    return _Step(refuse, ())


def _shaped(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    return x.moved(lambda y: y.reshape(*y.shape[:2], *shape))


def _spread(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    if x.shape == shape:
        return x
    x = _shaped(x, (1,) * (len(shape) - len(x.shape)) + x.shape)
    return x.moved(lambda y: np.broadcast_to(y, (*y.shape[:2], *shape)))


def _entrywise(name: str, shape: tuple[int, ...], like: Enclosure, *operands: Any):
    return _ENTRYWISE[name](*(_spread(like.lifted(x), shape) for x in operands))


def _power(shape: tuple[int, ...], like: Enclosure, x: Enclosure, y: np.ndarray):
    """A whole exponent allows a base of either sign."""
    if y.size and np.ptp(y) == 0 and y.flat[0].is_integer() and abs(y.flat[0]) < 64:
        return f.integer_power(_spread(x, shape), int(y.flat[0]))
    return _entrywise("pow", shape, like, x, y)


def _picked(like: Enclosure, numbers: np.ndarray, *operands: Any) -> Enclosure:
    found, first = like.lifted(np.full(numbers.shape, np.nan)), 1
    for x in operands:
        here = (numbers >= first) & (numbers < first + (size := math.prod(x.shape)))
        index, first = numbers[here].astype(int) - first, first + size
        if isinstance(x, Enclosure):
            flat = _shaped(x, (size,))[index]
            found.terms[:, :, here], found.rest[:, :, here] = flat.terms, flat.rest
        else:
            found.terms[0][:, here] = x.ravel()[index]
    return found


def _contracted(axes: Any, shape: tuple[int, ...], like: Enclosure, *operands: Any):
    """`dot_general`, as a batch of products of matrices."""

    def as_matrices(x: Enclosure, summed: Any, batch: Any) -> Enclosure:
        free = [k for k in range(len(x.shape)) if k not in (*summed, *batch)]
        groups = list(batch), free, list(summed)
        order = [2 + k for group in groups for k in group]
        sizes = tuple(math.prod(x.shape[k] for k in group) for group in groups)
        return _shaped(x.moved(lambda y: y.transpose(0, 1, *order)), sizes)

    x, y = map(as_matrices, map(like.lifted, operands), *axes)
    return _shaped(x @ y.adjoint, shape)


def _solved(like: Enclosure, A: Any, b: Any) -> Enclosure:
    b = like.lifted(b)
    if not (size := math.prod(b.shape)):
        return b
    x = solve(_shaped(like.lifted(A), (size, size)), _shaped(b, (size, 1)))
    return _shaped(x, b.shape)


def _is_hold(operation: JaxprEqn) -> bool:
    """Its derivatives and its batches keep its name, but have other operands."""
    given, results = _shapes(operation.invars), _shapes(operation.outvars)
    plain = given == [*results, ()] and list(map(len, results)) == [2, 2]
    return plain and operation.params.get("name") == jaxpole_hold.__name__


def _hold(like: Enclosure, A: Any, B: Any, dt: Any) -> Enclosure:
    """The exponential of [[A, B], [0, 0]] dt."""
    A, B = like.lifted(A), like.lifted(B)
    n, m = B.shape
    M = A @ np.eye(n, n + m) + B @ np.eye(m, n + m, n)
    M = M.moved(lambda x: np.pad(x, [(0, 0), (0, 0), (0, m), (0, 0)]))
    return exponential(_entrywise("mul", M.shape, like, M, dt))
