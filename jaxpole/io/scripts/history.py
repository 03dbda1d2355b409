"""How a script has used its names, which a saved workspace could not tell."""

import numpy as np

from . import effects
from .models import Model, Value
from .tokens import Statement


class History:
    def __init__(self) -> None:
        self.uses: dict[str, set[str]] = {}
        """For each name or field read since it last changed, what was made from it."""
        self.changes: dict[str, str] = {}
        """For each that changed after use, the line."""
        self.results: set[str] = set()
        """Variables that have held nothing but the results of design and analysis."""
        self.models: set[str] = set()
        self.designed: set[str] = set()
        """Names and fields that were made from a designed gain."""

    def uses_a_gain(self, statement: Statement) -> bool:
        return any(
            x in effects.GAINS or x in self.designed for x in effects.used(statement)
        )

    def note_uses(self, statement: Statement) -> None:
        made, used = effects.targets(statement), effects.used(statement)
        for name in used:
            self.uses.setdefault(name, set()).update(made[:1])

    def note_assignments(
        self, old: dict[str, Value], new: dict[str, Value], statement: Statement
    ) -> None:
        is_design = effects.is_design(statement, old)
        designed = self.uses_a_gain(statement)
        for name, value in new.items():
            if is_design and (name not in old or name in self.results):
                self.results.add(name)
            else:
                self.results.discard(name)
            self._note_change(name, old.get(name), value, statement.where, designed)

    def _note_change(
        self, name: str, old: "Value | None", new: Value, where: str, designed: bool
    ) -> None:
        if isinstance(new, dict):
            old = old if isinstance(old, dict) else {}
            for key in (key for key in new if old.get(key) is not new[key]):
                self._note_change(key, old.get(key), new[key], where, designed)
            return
        (self.models.add if isinstance(new, Model) else self.models.discard)(name)
        (self.designed.add if designed else self.designed.discard)(name)
        same = old is None or old is new
        if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
            # A capacitance C that gives way to the matrix C was never the plant's.
            same = old.size == 1 < new.size or np.array_equal(old, new)
        if self.uses.pop(name, None) is not None and not same:
            self.changes[name] = where
