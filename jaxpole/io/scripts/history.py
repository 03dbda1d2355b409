"""How a script has used its names, which a saved workspace could not tell."""

import numpy as np

from . import effects
from .models import Value
from .tokens import Statement


class History:
    def __init__(self) -> None:
        self.uses: dict[str, set[str]] = {}
        """For each name or field read since it last changed, what was made from it."""
        self.changes: dict[str, str] = {}
        """For each that changed after use, the line."""
        self.clearings: dict[str, str] = {}
        self.results: set[str] = set()
        """Variables that have held nothing but the results of design and analysis."""

    def note_uses(self, statement: Statement) -> None:
        made, used = effects.targets(statement), effects.used(statement)
        for name in used:
            self.uses.setdefault(name, set()).update(made[:1])
        if "ss" in used:
            self.results -= used

    def note_assignments(
        self, old: dict[str, Value], new: dict[str, Value], statement: Statement
    ) -> None:
        is_design = effects.is_design(statement, old)
        for name, value in new.items():
            if is_design and (name not in old or name in self.results):
                self.results.add(name)
            else:
                self.results.discard(name)
            self._note_change(name, old.get(name), value, statement.where)

    def _note_change(
        self, name: str, old: "Value | None", new: Value, where: str
    ) -> None:
        if isinstance(old, dict) and isinstance(new, dict):
            for key in (key for key in new if old.get(key) is not new[key]):
                self._note_change(key, old.get(key), new[key], where)
            return
        same = old is None or old is new
        if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
            # A capacitance C that gives way to the matrix C was never the plant's.
            same = old.size == 1 < new.size or np.array_equal(old, new)
        if self.uses.pop(name, None) is not None and not same:
            self.changes[name] = where
