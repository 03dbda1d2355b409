"""Traced JAX code, run on enclosures in place of numbers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jax.ref import AbstractRef

from ..exponential import jaxpole_hold
from ..jaxprs import bound, evaluate, shapes
from . import rules
from .arithmetic import Enclosure
from .functions import integer_power
from .known import MOVES, code_run_by, described, is_from_jax, is_known


class Unsupported(Exception):
    """The code does something that has no enclosure. The message names it."""


class _Step:
    """An array that depends on the parameters: `rule` of its operands.

    An operand is another step, or the number of a constant. `rule` takes the enclosure of
    the parameters first. A step that a later rule must recognise has a `name`.
    """

    def __init__(
        self,
        rule: Callable[..., Any],
        operands: Sequence["_Step | int"],
        name: str = "",
    ):
        self.rule, self.operands, self.name = rule, operands, name


class Formula:
    """`function(vector)`, as a map from the vector's enclosure to those of its results.

    It encloses the function in exact arithmetic. What does not depend on the vector is
    computed once, and counts as the double that it comes to. An operation, a parameter of
    one or an effect that is not known here raises `Unsupported`, if a result needs it.
    Build it in float64. `run` calls the function that gives the constants.
    """

    def __init__(
        self, function: Callable[[Any], Any], size: int, run: Callable[..., Any]
    ):
        code = jax.make_jaxpr(function)(np.zeros(size))
        reader, self._results = _Reader(), []

        def constants() -> list[Any]:
            found = reader.read(code, [_Step(lambda x: x, ())])
            self._results = list(map(reader.operand, found))
            return reader.constants

        found = run(jaxpr_as_fun(jax.make_jaxpr(constants)()))
        self._constants = [np.asarray(x, float) for x in found]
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


class _Reader:
    """Turns code into steps, and traces what does not depend on the parameters."""

    def __init__(self):
        self.constants: list[Any] = []
        self._broadcasts: dict[Any, list[Any]] = {}

    def operand(self, value: Any) -> _Step | int:
        if isinstance(value, _Step):
            return value
        if jnp.iscomplexobj(value):
            return _Step(partial(_refuse, lambda: "complex numbers"), ())
        self.constants.append(value)
        return len(self.constants) - 1

    def _step(self, rule: Callable[..., Any], *operands: Any, name: str = "") -> _Step:
        return _Step(rule, list(map(self.operand, operands)), name)

    def read(
        self,
        code: Any,
        arguments: Sequence[Any],
        call: JaxprEqn | None = None,
        factored: bool = False,
    ) -> list[Any]:
        """`call` is that of JAX's outermost function around the code, if there is one.

        If it is `factored`, the code is `lu_solve`'s, given a matrix for its factors.
        """
        return evaluate(code, arguments, partial(self._apply, call, factored))

    def _apply(
        self, call: JaxprEqn | None, factored: bool, operation: JaxprEqn, operands: Any
    ) -> list[Any]:
        varies = [isinstance(x, _Step) for x in operands]
        if not (any(varies) or operation.effects or _makes_reference(operation)):
            return bound(operation, operands)
        if _is_hold(operation):
            both, n = self._step(rules.held, *operands), _shape(operation)[0]
            return [
                _Step(lambda _, x, part=part: x[:n, part], [both])
                for part in (slice(n), slice(n, None))
            ]
        code, arguments = code_run_by(operation, operands)
        if code is not None:
            call = call or (operation if is_from_jax(code) else None)
            if _is_lu_solve(operation, code, arguments):
                # The pivots change within a box, but the solution does not depend on them.
                factors, _, *b = arguments
                order = np.indices(shapes(operation.invars)[1], np.int32)[-1]
                return self.read(code, [factors.operands[0], order, *b], call, True)
            return self.read(code, arguments, call, factored)

        refuse = partial(_refuse, partial(_cause, operation, call or operation))
        name, kinds = operation.primitive.name, _kinds(operation)
        if operation.effects or not is_known(operation):
            found = None
        elif name == "lu":
            found = [_Step(refuse, operands, x) for x in ("factors", "pivots", "order")]
        elif name == "lu_pivots_to_permutation" and operands[0].name == "pivots":
            found = [_Step(refuse, operands[0].operands, "order")]
        elif name in MOVES and kinds <= _FOLLOWED and not any(varies[MOVES[name]]):
            found = self._moved(operation, operands)
        elif kinds == {"float64"}:
            found = [self._number(operation, operands, factored)]
        else:
            found = [self._truth(operation, operands)] if kinds == {"bool"} else None
        if found is None or found[0] is None:
            return [_Step(refuse, ())] * len(operation.outvars)
        return found

    def _moved(self, operation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """The operation runs on the entries' numbers, which shows where each one goes."""
        name = operation.primitive.name
        indices = range(len(operands))[MOVES[name]]
        numbered, moving, count = list(operands), [], 1
        for k, shape in enumerate(shapes(operation.invars)):
            if k not in indices:
                numbered[k] = count + np.arange(math.prod(shape), dtype=float).reshape(
                    shape
                )
                moving.append(operands[k])
                count += numbered[k].size
        if operation.params.get("fill_value") is not None:
            # No entry has the number 0, which an index out of range then gives.
            operation = operation.replace(params=operation.params | {"fill_value": 0})
        if name == "scatter":
            operation = operation.replace(params=operation.params | _PLAIN_SCATTER)
        found = [
            self._step(rules.picked, x, *moving)
            if x.size
            else np.zeros(x.shape, y.dtype)
            for x, y in zip(bound(operation, numbered), _types(operation), strict=True)
        ]
        if name != "broadcast_in_dim":
            return found
        # `vmap` spreads an operand anew for each use, and `_truth` must know it again.
        key = operands[0], _shape(operation), operation.params["broadcast_dimensions"]
        return self._broadcasts.setdefault(key, found)

    def _number(
        self, operation: JaxprEqn, operands: list[Any], factored: bool
    ) -> _Step | None:
        name, given = operation.primitive.name, operation.params
        shape, sizes = _shape(operation), shapes(operation.invars)
        match name:
            case "convert_element_type":
                return operands[0]
            case "integer_pow":
                return _Step(lambda _, x: integer_power(x, given["y"]), operands)
            case "pow" if not isinstance(operands[1], _Step):
                return self._step(partial(rules.power, shape), *operands)
            case "dot_general":
                rule = partial(rules.contracted, given["dimension_numbers"], shape)
                return self._step(rule, *operands)
            case "reduce_sum" | "cumsum" | "conv_general_dilated":
                return self._sums(
                    lambda *x: bound(operation, x)[0], operands, sizes, shape
                )
            case "scatter-add" | "scatter-sub" if not isinstance(operands[1], _Step):
                into, indices, updates = operands
                added = self._sums(
                    lambda x: bound(operation, [jnp.zeros(shape), indices, x])[0],
                    [updates],
                    sizes[2:],
                    shape,
                )
                return self._step(partial(rules.entrywise, "add", shape), into, added)
            case "triangular_solve" if factored and given["unit_diagonal"]:
                return operands[1]
            case "triangular_solve":
                return self._step(partial(rules.solved, given, factored), *operands)
            case _ if name in rules.FOLDS:
                rule = partial(rules.folded, name, given["axes"], shape)
                return self._step(rule, *operands)
            case _ if name in rules.ENTRYWISE and _is_binary_choice(operation):
                rule = partial(rules.entrywise, name, shape)
                return self._step(rule, *operands, name=name)
        return None

    def _truth(self, operation: JaxprEqn, operands: list[Any]) -> _Step | None:
        name, shape = operation.primitive.name, _shape(operation)
        if name in ("reduce_and", "reduce_or"):
            rule = partial(rules.folded, name, operation.params["axes"], shape)
            return self._step(rule, *operands)
        if name not in rules.LOGIC or not _is_binary_choice(operation):
            return None
        first, last = operands[0], operands[-1]
        if name in ("eq", "ne") and first is last:
            # This is how JAX tests for NaN.
            finite = self._step(partial(rules.entrywise, "is_finite", shape), first)
            negated = _Step(partial(rules.entrywise, "not", shape), [finite])
            return finite if name == "eq" else negated
        if name == "eq" and getattr(last, "name", "") in ("max", "min"):
            # The derivative of max(x, y) asks whether x equals it, which is x >= y.
            others = [x for x in last.operands if x is not first]
            if len(others) == 1:
                name = "ge" if last.name == "max" else "le"
                return _Step(partial(rules.entrywise, name, shape), [first, *others])
        return self._step(partial(rules.entrywise, name, shape), *operands)

    def _sums(self, sums: Any, operands: Any, sizes: Any, shape: Any) -> _Step:
        """For a function linear in each operand, whose derivative counts the terms."""
        for k in range(len(operands)):
            sums = jax.jacfwd(sums, k)
        counts = sums(*map(np.zeros, sizes))
        return self._step(partial(rules.summed, shape), counts, *operands)


_FOLLOWED = {"float64", "bool"}
# The numbers of entries are doubles, whatever the entries are.
_PLAIN_SCATTER = {"update_jaxpr": None, "update_consts": ()}


def _types(operation: JaxprEqn) -> list[Any]:
    return [x.aval for x in operation.outvars]


def _kinds(operation: JaxprEqn) -> set[str]:
    return {str(getattr(x, "dtype", "")) for x in _types(operation)}


def _shape(operation: JaxprEqn) -> tuple[int, ...]:
    return _types(operation)[0].shape


def _refuse(cause: Callable[[], str], *_: Any) -> None:
    raise Unsupported(cause())


def _cause(operation: JaxprEqn, call: JaxprEqn) -> str:
    if _makes_reference(operation) or any(map(_is_reference, operation.invars)):
        return f"a mutable array, from {described(call)}"
    for kind in sorted(_kinds(operation) - _FOLLOWED):
        if kind.startswith(("complex", "float", "bfloat")):
            kind = "complex numbers" if kind.startswith("complex") else kind
            return f"{kind}, from {described(call)}"
    return described(call)


def _is_reference(variable: Any) -> bool:
    return isinstance(variable.aval, AbstractRef)


def _makes_reference(operation: JaxprEqn) -> bool:
    return any(map(_is_reference, operation.outvars))


def _is_binary_choice(operation: JaxprEqn) -> bool:
    """False only for a `select_n` that is not between two cases, by a truth value."""
    which: Any = operation.invars[0].aval
    two = len(operation.invars) == 3 and which.dtype == bool
    return two or operation.primitive.name != "select_n"


def _is_hold(operation: JaxprEqn) -> bool:
    """Its derivatives and its batches keep its name, but have other operands."""
    if operation.params.get("name") != jaxpole_hold.__name__:
        return False
    given, results = shapes(operation.invars), shapes(operation.outvars)
    plain = given == [*results, ()] and list(map(len, results)) == [2, 2]
    return plain and _kinds(operation) == {"float64"}


def _is_lu_solve(operation: JaxprEqn, code: Any, operands: list[Any]) -> bool:
    """Whether it is JAX's own, on the factors and the rows' order of one matrix."""
    if operation.params.get("name") != "_lu_solve" or not is_from_jax(code):
        return False
    names = [getattr(x, "name", "") for x in operands[:2]]
    return (
        names == ["factors", "order"] and operands[0].operands == operands[1].operands
    )
