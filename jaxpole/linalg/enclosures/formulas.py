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
from . import rules
from .arithmetic import Enclosure
from .functions import integer_power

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
_MOVES = {
    **dict.fromkeys(("reshape", "squeeze", "transpose", "rev", "slice"), slice(0)),
    **dict.fromkeys(("broadcast_in_dim", "tile", "copy", "stop_gradient"), slice(0)),
    **dict.fromkeys(("concatenate", "stack", "pad", "split", "unstack"), slice(0)),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(1),
}


class Unsupported(Exception):
    """The code does something that has no enclosure. The message names it."""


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
        self._results: list[_Step | int] = []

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
                both, n = self._step(rules.held, *operands), _shape(operation)[0]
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
        return [
            self._step(rules.picked, x, *moving) for x in _bound(operation, numbered)
        ]

    def _computed(self, operation: JaxprEqn, operands: list[Any]) -> _Step | None:
        name, given, shape = (
            operation.primitive.name,
            operation.params,
            _shape(operation),
        )
        shapes, real = _shapes(operation.invars), _first(operation).dtype == float
        match name:
            case "convert_element_type" if real:
                return operands[0]
            case "integer_pow":
                return _Step(lambda _, x: integer_power(x, given["y"]), operands)
            case "pow" if not isinstance(operands[1], _Step):
                return self._step(partial(rules.power, shape), *operands)
            case "dot_general" if real:
                rule = partial(rules.contracted, given["dimension_numbers"], shape)
                return self._step(rule, *operands)
            case "reduce_sum" | "cumsum" | "conv_general_dilated" if real:
                return self._sums(
                    lambda *x: _bound(operation, x)[0], operands, shapes, shape
                )
            case "scatter-add" if real and not isinstance(operands[1], _Step):
                into, indices, updates = operands
                added = self._sums(
                    lambda x: _bound(operation, [jnp.zeros(shape), indices, x])[0],
                    [updates],
                    shapes[2:],
                    shape,
                )
                return self._step(partial(rules.entrywise, "add", shape), into, added)
            case "custom_linear_solve" if len(operation.outvars) == 1:
                # Its `matvec` defines the solution, whatever method finds it.
                product = jaxpr_as_fun(given["jaxprs"].matvec)
                count = given["const_lengths"].matvec
                matrix = jax.jacfwd(lambda x, *known: product(*known, x)[0])
                types = [x.aval for x in operation.invars[:count]]
                code = jax.make_jaxpr(partial(matrix, np.zeros(shape)))(*types)
                return self._step(
                    rules.solved, *self._run(code, operands[:count]), operands[-1]
                )
            case _ if name in rules.ENTRYWISE and len(operands) <= 3:
                return self._step(partial(rules.entrywise, name, shape), *operands)
        return None

    def _sums(self, sums: Any, operands: Any, shapes: Any, shape: Any) -> _Step:
        """For a function linear in each operand, whose derivative counts the terms."""
        for k in range(len(operands)):
            sums = jax.jacfwd(sums, k)
        counts = sums(*map(np.zeros, shapes))
        return self._step(partial(rules.summed, shape), counts, *operands)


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


def _is_hold(operation: JaxprEqn) -> bool:
    """Its derivatives and its batches keep its name, but have other operands."""
    given, results = _shapes(operation.invars), _shapes(operation.outvars)
    plain = given == [*results, ()] and list(map(len, results)) == [2, 2]
    return plain and operation.params.get("name") == jaxpole_hold.__name__
