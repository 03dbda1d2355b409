"""A script's statements, followed in turn. What is not understood becomes `Unreadable`."""

from collections.abc import Collection
from itertools import takewhile
from typing import Any

from ..contents import Unreadable
from . import effects
from .expressions import Evaluator
from .flow import Block, Program
from .functions import CONSTANTS, FUNCTIONS
from .history import History
from .models import Model, Models, Value, in_place_of, models_in
from .syntax import Node, parse
from .tokens import Statement, Token

_BUILT_IN = {*FUNCTIONS, *CONSTANTS, *Models.NAMES, *effects.HARMLESS}


def _places(tree: "Node | None") -> list[Node]:
    """What an assignment that is understood assigns to."""
    if tree is None or tree.children[1] is None:
        return []
    left: Any = tree.children[0]
    listed = left.data == "matrix" and len(left.children) == 1
    places = left.children[0].children if listed else [left]
    return places if {x.data for x in places} <= {"reference", "ignored"} else []


class Assignments(Evaluator):
    def __init__(self, program: Program):
        super().__init__(program.functions)
        self.meddlers = effects.MEDDLERS.union(program.meddlers)
        self.globals: set[str] = set()
        self.history = History()
        if header := program.header:
            inputs = header.names[len(effects.targets(header)) + 1 :]
            self.forget(inputs, f"{header.where}: the function's input has no value")
        for step in program.steps:
            if isinstance(step, Block):
                self.follow_block(step)
            else:
                self.follow(self.as_assignment(step))

    def forget(self, names: Collection[str], cause: str) -> None:
        # A script can forget everything on every line, so the time counts.
        self.budget.spend(10 * len(names))
        self.history.results.difference_update(names)
        for name in list(names):
            self.variables[name] = in_place_of(
                self.variables.get(name), Unreadable(cause)
            )

    def typed(self, value: Value, statement: Statement) -> Value:
        """What is not understood may still be known to be a model."""
        if not isinstance(value, Unreadable):
            return value
        is_model = effects.gives_model(statement, self.history.models)
        return Model(value) if is_model else value

    def store(self, values: dict[str, Value], statement: Statement) -> None:
        values = {k: in_place_of(self.variables.get(k), x) for k, x in values.items()}
        self.history.note_assignments(self.variables, values, statement)
        self.variables |= values
        self.variables.pop("ans", None)  # Any statement may change it.

    def follow_block(self, block: Block) -> None:
        opening = block.statements[0].where.partition(",")[0]
        for statement in map(self.as_assignment, block.statements):
            self.side_effects(statement, sure=False)
            cause = f"{statement.where}: the block from {opening} is not followed"
            unknown = self.typed(Unreadable(cause), statement)
            self.store(dict.fromkeys(effects.targets(statement), unknown), statement)
        # What is still known holds throughout, so the block's models count.
        for statement in block.statements:
            self.history.note_uses(statement)
            if not set(statement.names).isdisjoint(Models.NAMES):
                self.evaluate(statement, parse(statement.tokens))

    def as_assignment(self, statement: Statement) -> Statement:
        """set(G, ...) changes G, as G = set(G, ...) would."""
        first, *rest = statement.tokens
        place = list(takewhile(lambda x: x.kind in ("NAME", "FIELD"), rest[1:]))
        if (
            first.text == "set"
            and place
            and models_in(self.variables.get(place[0].text))
        ):
            return statement._replace(tokens=[*place, Token("=", "="), first, *rest])
        return statement

    def follow(self, statement: Statement) -> None:
        self.side_effects(statement, sure=True)
        self.history.note_uses(statement)
        tree = parse(statement.tokens)
        places = _places(tree)
        values = self.evaluate(statement, tree, len(places))
        new: dict[str, Value] = {}
        for place, value in zip(places, values, strict=False):
            if place.data == "reference":
                name, *steps = place.children
                old = new.get(name := str(name), self.variables.get(name, self.unseen))
                new[name] = self.attempt(
                    self.changed, old, steps, self.typed(value, statement)
                )
        if not places:
            # In C [1 0] or C 1, the = has been lost.
            first = statement.tokens[0].text
            slip = tree is None and [x.kind for x in statement.tokens[1:2]] != ["("]
            slip |= first in {*"ABCD"} and first not in self.variables
            cause = f"{statement.where}: this statement is not understood"
            names = effects.targets(statement) or statement.names[:slip]
            new = dict.fromkeys(names, self.typed(Unreadable(cause), statement))
        self.store(new, statement)

    def evaluate(
        self, statement: Statement, tree: "Node | None", count: int = 1
    ) -> list[Value]:
        """The values of its right side."""
        self.where, start = statement.where, len(self.built)
        values = self.attempt(self.right_side, count, *tree.children) if tree else []
        called = [x for x in statement.names if x not in self.variables]
        if self.history.uses_a_gain(statement):
            del self.built[start:]
        elif len(self.built) - start < sum(x in effects.CONSTRUCTORS for x in called):
            self.built.append(Model(Unreadable(f"{self.where}: its model is not read")))
        return [values] * count if isinstance(values, Unreadable) else values

    def right_side(
        self, count: int, left: Node, mark: str | None, right: Node
    ) -> list[Value]:
        if mark is None:
            return [self.value(left)]
        if mark != "=":
            values = [self.operate(mark[0], self.value(left), self.value(right))]
        else:
            values = self.outputs(right) if count > 1 else [self.value(right)]
        if len(values) < count:
            raise ValueError(f"it does not give {count} values")
        return values

    def side_effects(self, statement: Statement, sure: bool) -> None:
        """On variables that no = names."""
        where, targets = statement.where, set(effects.targets(statement))
        called = {x for x in statement.names if x not in self.variables} - targets
        first, words = statement.tokens[0].text, effects.words(statement)
        command = first if first in called and not targets else ""
        if command == "load" and words and words[1:]:
            self.forget(words[1:], f"{where}: other files are not opened")
        elif (
            command == "load"
            or called & self.meddlers
            or (command and effects.may_be_script(statement, self.own_functions))
        ):
            self.unseen = Unreadable(f"{where}: it may assign any variable")
            self.forget([*self.variables], self.unseen)
        elif command in ("clear", "clearvars"):
            self.clear(words, sure, where)
        elif command in ("syms", "global", "persistent"):
            names = effects.declared(statement)
            self.forget(names, f"{where}: it gives no number")
            self.globals.update(names if command == "global" else ())
        elif called - _BUILT_IN:
            self.forget(self.globals, f"{where}: its call may change a global variable")

    def clear(self, words: list[str] | None, sure: bool, where: str) -> None:
        if not words or words[0] in ("all", "variables", "classes", "global"):
            names, unseen = [*self.variables], None
        else:
            names, unseen = {*words} & self.variables.keys(), self.unseen
        if not sure or words is None or "global" in words:
            return self.forget(names, f"{where}: it may clear this variable")
        self.unseen = unseen
        for name in names:
            del self.variables[name]
