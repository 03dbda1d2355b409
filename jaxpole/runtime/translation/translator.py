"""The walk over traced code, and its loops and branches, which become functions."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ...linalg.jaxprs import called, evaluate, parameters
from ..devices import in_step
from . import entrywise, factorisations, indexing, moves, random, reductions  # noqa: F401
from .arrays import (
    OnXla,
    Untranslatable,
    has_no_values,
    require_values,
    to_numpy,
    type_of,
)
from .entrywise import chosen
from .moves import placed
from .rules import RULES, Type, rule
from .writer import Module, Value, Variable, Writer, listed, passed_shape

# Every function takes this first, and adds to it the calls of NumPy that it makes.
_METER = Variable("meter", (), None)


class Translator(Writer):
    def run(self, code: Any, arguments: Sequence[Value]) -> list[Value]:
        return evaluate(code, arguments, self._apply, self._held)

    def _held(self, value: Any, aval: Any) -> Value:
        if has_no_values(aval):
            return self.filled(aval.shape, False, bool)
        if type(value) in (float, int, bool) and value:
            key = value, aval.dtype
            if (found := self.module.folded.get(key)) is None:
                found = self.module.folded[key] = self.constant(value, aval.dtype)
            return found
        return self.constant(to_numpy(value, type_of(aval).dtype))

    def _apply(self, operation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        known = RULES.get(operation.primitive.name)
        if known is None and (code := called(operation)) is not None:
            return self.run(code, operands)
        types = [type_of(x.aval) for x in operation.outvars]
        if all(0 in x.aval.shape or has_no_values(x.aval) for x in operation.outvars):  # pyright: ignore
            return [self.constant(np.zeros(*x)) for x in types]
        given = parameters(operation) if operation.params else {}
        if known and known.parameters.issuperset(given):
            if known.several:
                found = known.write(self, types, *operands, **given)
            else:
                found = known.write(self, *types, *operands, **given)
                found = found and [found]
            if found is not None:
                return found
        names = "".join(f"{{{k + 1}}}, " for k in range(len(operands)))
        # The meter keeps it from being run now, which a callback would show.
        named = [*self.named([OnXla(operation), *operands]), _METER]
        return list(map(self.value, self.write_all(f"{{0}}({names})", named, types)))

    def outline(
        self,
        write: Callable[["Translator", list[Value]], list[str]],
        key: Hashable,
        operands: Sequence[Value],
        fixed: Iterable[bool],
    ) -> tuple[str, list[Variable]]:
        """A function with the body that `write` gives, as a call's text and operands.

        Of the operands that are `fixed` for a whole call, it knows those that are known.
        """
        pairs = zip(operands, fixed, strict=True)
        known = tuple(x if is_fixed and x.is_known else None for x, is_fixed in pairs)
        if (name := self.module.folded.get((key, known))) is None:
            inner = Translator(self.module)
            pairs = zip(operands, known, strict=True)
            values = [own or inner.received(x.shape, x.dtype) for x, own in pairs]
            taken = [x.base for x, own in zip(values, known, strict=True) if not own]
            body = write(inner, values)
            name = self.module.folded[key, known] = self.module.name("run")
            self.module.source += [f"def {name}{listed([_METER, *taken])}:"]
            self.module.source += _indented(body)
        pairs = zip(operands, known, strict=True)
        return name, [_METER, *(self.passed(x) for x, own in pairs if not own)]

    def results(
        self, function: str, operands: Sequence[Variable], types: Sequence[Type]
    ) -> list[Value]:
        names = ", ".join(f"{{{k}}}" for k in range(len(operands)))
        passed = [(passed_shape(x.shape), x.dtype) for x in types]
        found = self.write_all(f"{function}({names})", operands, passed)
        return [self.value(x, y.shape) for x, y in zip(found, types, strict=True)]

    def returning(self, results: Sequence[Variable]) -> list[str]:
        (lines,), cost = self.lines(results)
        return [*lines, f"meter.spent += {cost}", f"return {listed(results)}"]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {x}" for x in lines]


def _next_round(
    state: Sequence[Value], new: Sequence[Variable], cost: int
) -> list[str]:
    return [
        f"{listed(x.base for x in state)} = {listed(new)}",
        f"meter.spent += {cost + 1}",
        "if meter.spent > meter.limit: meter.look()",
    ]


@rule("while", several=True)
def _while(
    w: Translator,
    types: list[Type],
    *operands: Value,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Value]:
    count = cond_nconsts + body_nconsts

    def write(w: Translator, operands: list[Value]) -> list[str]:
        state = operands[count:]
        (going,) = w.run(cond_jaxpr, operands[:cond_nconsts] + state)
        test = w.call("{0}.any()", [going], (), going.dtype) if going.shape else going
        test, mark = w.whole(test), w.mark()
        new = w.run(body_jaxpr, operands[cond_nconsts:])
        if going.shape:
            # Under `vmap`, a member that has finished keeps its state.
            batch = range(len(going.shape))
            pairs = zip(new, state, strict=True)
            new = [chosen(w, placed(w, going, batch, x.shape), x, y) for x, y in pairs]
        new = list(map(w.passed, new))
        (before, after), cost = w.lines([test, *new], mark)
        leave = f"if not {test.name}: return {listed(x.base for x in state)}"
        one_round = [*before, leave, *after, *_next_round(state, new, cost)]
        return ["while True:", *_indented(one_round)]

    fixed = [k < count for k in range(len(operands))]
    return w.results(
        *w.outline(write, (cond_jaxpr, body_jaxpr), operands, fixed), types
    )


@rule("scan", several=True)
def _scan(
    w: Translator,
    types: list[Type],
    *operands: Value,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: Any,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> list[Value] | None:
    if ft_in is not None:
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    count = num_consts + num_carry
    if length == 1:
        rows = [moves.reshaped(w, x, x.shape[1:]) for x in operands[count:]]
        found = w.run(jaxpr, [*operands[:count], *rows])
        return [
            moves.reshaped(w, x, y.shape) for x, y in zip(found, types, strict=True)
        ]
    if not length:
        empty = [w.constant(np.zeros(*x)) for x in types[num_carry:]]
        return [*operands[num_consts:count], *empty]

    def write(w: Translator, operands: list[Value]) -> list[str]:
        state, tables = operands[num_consts:count], operands[count:]
        rows = [w.received(x.shape[1:], x.dtype) for x in tables]
        found = list(map(w.passed, w.run(jaxpr, operands[:count] + rows)))
        new, made = found[:num_carry], found[num_carry:]
        lists = [w.variable((), None) for _ in made]
        order = "[::-1]" if reverse else ""
        sources = [
            f"{x.base.name}.reshape({(length, *row.base.shape)}){order}"
            for x, row in zip(tables, rows, strict=True)
        ]
        (lines,), cost = w.lines(found)
        one_round = [
            *lines,
            *(f"{x.name}.append({y.name})" for x, y in zip(lists, made, strict=True)),
            *_next_round(state, new, cost),
        ]
        stacked = [
            f"np.array({x.name}{order}).reshape({y.shape})"
            for x, y in zip(lists, types[num_carry:], strict=True)
        ]
        names = "".join(f"{x.base.name}, " for x in rows)
        return [
            *(f"{x.name} = []" for x in lists),
            f"for _, {names} in zip(range({length}), {', '.join(sources)}):",
            *_indented(one_round),
            f"return {', '.join([*(x.base.name for x in state), *stacked])},",
        ]

    fixed = [k < num_consts for k in range(len(operands))]
    key = jaxpr, length, reverse, num_consts, num_carry
    return w.results(*w.outline(write, key, operands, fixed), types)


@rule("cond", several=True)
def _cond(
    w: Translator,
    types: list[Type],
    index: Value,
    *operands: Value,
    branches: Any,
    branches_platforms: Any = None,
) -> list[Value]:
    if index.is_known:
        return w.run(branches[_branch(w.whole(index).known, len(branches))], operands)

    def outline(branch: Any) -> tuple[str, list[Variable]]:
        def write(w: Translator, operands: list[Value]) -> list[str]:
            return w.returning(list(map(w.passed, w.run(branch, operands))))

        return w.outline(write, branch, operands, [True] * len(operands))

    names, (passed, *_) = zip(*map(outline, branches), strict=True)
    which = w.call(f"{{0}}({{1}}, {len(names)})", [_branch, index], (), np.dtype(int))
    expression = f"({', '.join(names)},)[{{0}}]"
    function = w.write(expression, [which.base], (), None)
    arguments = ", ".join(f"{{{k + 1}}}" for k in range(len(passed)))
    passed_types = [(passed_shape(x.shape), x.dtype) for x in types]
    found = w.write_all(f"{{0}}({arguments})", [function, *passed], passed_types)
    return [w.value(x, y.shape) for x, y in zip(found, types, strict=True)]


def _branch(index: Any, count: int) -> int:
    """An index out of range takes the last branch."""
    return int(index) if 0 <= index < count else count - 1


@rule("each_member", several=True)
def _each_member(
    w: Translator, _: list[Type], *operands: Value, code: Any, schedule: Any, x64: bool
) -> list[Value]:
    shapes = [x.shape for x in operands]
    if shapes != [x.shape for x in code.in_avals]:
        code = in_step(code, shapes)
    return w.run(code, operands)


@rule("platform_index")
def _platform_index(w: Writer, type: Type, *, platforms: Any) -> Value | None:
    ours = [k for k, names in enumerate(platforms) if names is None or "cpu" in names]
    return w.constant(ours[0], type.dtype) if ours else None


@rule("custom_linear_solve", several=True)
def _custom_linear_solve(
    w: Translator, _: list[Type], *operands: Value, const_lengths: Any, jaxprs: Any
) -> list[Value]:
    """It runs its `solve`, whose constants come after those of two products."""
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return w.run(jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])


def translate(code: Any) -> Module:
    """A module whose `main(meter, *arguments)` gives the code's results."""
    if code.effects:
        raise Untranslatable(code.effects)
    require_values(code)
    w = Translator(module := Module())
    arguments = [w.variable(*type_of(x)) for x in code.in_avals]
    with np.errstate(all="ignore"):
        results = list(map(w.whole, w.run(code, list(map(w.value, arguments)))))
    module.source += [f"def main{listed([_METER, *arguments])}:"]
    module.source += _indented(w.returning(results))
    return module
