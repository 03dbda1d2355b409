"""Which of a script's statements are sure to run, once and in order."""

from dataclasses import dataclass, field

from .effects import MEDDLERS, targets
from .tokens import CLOSERS, OPENERS, Statement


@dataclass
class Block:
    """All of its statements, from the one that opens it, with those of inner blocks."""

    statements: list[Statement]


@dataclass
class Program:
    steps: list[Statement | Block] = field(default_factory=list)
    header: Statement | None = None
    """The `function` line that wraps it, if any."""
    functions: set[str] = field(default_factory=set)
    """The others that the file defines."""
    meddlers: set[str] = field(default_factory=set)
    """All of those, if any can change its variables."""


def program_of(statements: list[Statement]) -> Program:
    """A file of nothing but functions is read as the body of its first."""
    steps = _grouped(statements)
    functions = [x for x in steps if isinstance(x, Block) and _is_function(x)]
    program, meddling = Program(), False
    if functions and len(functions) == len(steps):
        program.header, *body = functions.pop(0).statements
        steps = _grouped(body[:-1] if _is_closed(steps[0]) else body)
        inner = [x for x in steps if isinstance(x, Block) and _is_function(x)]
        # One that ends inside the first is nested, and shares its variables.
        meddling = any(map(_is_closed, inner))
        functions += inner
    for statement in (x for function in functions for x in function.statements):
        meddling |= not MEDDLERS.isdisjoint(statement.names)
        if statement.keyword == "function":
            program.functions.update(statement.names[len(targets(statement)) :][:1])
    program.meddlers = program.functions if meddling else set()
    steps = [x for x in steps if not (isinstance(x, Block) and _is_function(x))]
    for k, step in enumerate(steps):
        if isinstance(step, Statement) and _stops(step):
            break
        if isinstance(step, Block) and any(map(_stops, step.statements)):
            rest = [x for later in steps[k:] for x in _statements(later)]
            program.steps.append(Block(rest))
            break
        program.steps.append(step)
    return program


def _statements(step: Statement | Block) -> list[Statement]:
    return step.statements if isinstance(step, Block) else [step]


def _is_function(block: Block) -> bool:
    return block.statements[0].keyword == "function"


def _stops(statement: Statement) -> bool:
    ends = statement.tokens[0].text in ("return", "exit", "quit")
    return ends and not targets(statement)


def _nesting(statement: Statement) -> int:
    return (statement.keyword in OPENERS) - (statement.keyword in CLOSERS)


def _is_closed(step: Statement | Block) -> bool:
    return sum(map(_nesting, _statements(step))) == 0


def _grouped(statements: list[Statement]) -> list[Statement | Block]:
    steps: list[Statement | Block] = []
    opened: list[Statement] = []
    for statement in statements:
        if opened:
            _statements(steps[-1]).append(statement)
        elif statement.keyword and _nesting(statement) < 1 and not _stops(statement):
            raise ValueError(f"{statement.where}: {statement.keyword} is in no block")
        else:
            steps.append(Block([statement]) if _nesting(statement) else statement)
        if _nesting(statement) > 0:
            opened.append(statement)
        elif _nesting(statement) < 0:
            opened.pop()
    # A function needs no end.
    for statement in opened:
        if statement.keyword != "function":
            raise ValueError(f"{statement.where}: the block has no end")
    return steps
