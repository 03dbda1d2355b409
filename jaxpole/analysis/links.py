"""The fewest links to add to a structure so that its unwanted fixed modes can move."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Complex

from ..model.arrays import MatrixLike, as_numbers
from ..model.plants.system import SystemLike
from ..model.structures.compensators import AnyStructure
from ..model.structures.static import Pattern
from .ranks.matrices import require_concrete, to_matrices, with_fixed_gain
from .ranks.scaling import scale
from .ranks.splits import Proof, Prover, every_copy
from .ranks.structure import free_links
from .text import format_modes

Links: TypeAlias = frozenset[tuple[int, int]]

# The exact search may test this many modes of a small plant, and fewer of a large one.
_EFFORT = 3000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ExtraLinks:
    """Entries of the gain to set free."""

    links: tuple[tuple[int, int], ...]
    """Each is (input, output), an index into K."""
    exact: bool
    """Whether no smaller set will do. Otherwise the set is a greedy one."""
    structure: Pattern
    """The given structure with the links added."""
    hidden_modes: Complex[np.ndarray, " k"]
    """The unwanted modes that no link frees, being uncontrollable or unobservable."""

    def __repr__(self) -> str:
        return (
            f"ExtraLinks(links={self.links}, exact={self.exact}, "
            f"hidden_modes=[{format_modes(self.hidden_modes)}])"
        )


def extra_links(
    plant: SystemLike,
    structure: AnyStructure | None,
    modes: MatrixLike | None = None,
    rtol: float | None = None,
) -> ExtraLinks:
    """The fewest new links that free `modes`, or all the fixed modes by default.

    `modes` are values from `fixed_modes`, to three digits or more; each stands for all
    its copies and its conjugate. `structure` and `rtol` are as in `fixed_modes`.

    The problem contains set cover. A greedy pass takes the link that frees most modes,
    then drops any that became needless. A search by increasing size, which branches
    only on links that break a mode's split, then looks for a smaller set. It stops
    after a fixed amount of work, and `.exact` says whether it finished.
    """
    search = LinkSearch(plant, structure, rtol)
    if modes is not None:
        search.restrict(modes)
    links, exact = search.fewest()
    hidden = [proof.mode for proof in every_copy(search.hidden)]
    return ExtraLinks(
        links=tuple(sorted(links)),
        exact=exact,
        structure=Pattern(search.mask_with(links), search.offset),
        hidden_modes=search.speed * np.array(hidden, complex),
    )


class OutOfEffort(Exception):
    """The search has done all the work that it was allowed."""


class LinkSearch:
    """Sets of links, judged by the unwanted modes that they leave fixed."""

    def __init__(self, plant: Any, structure: Any, rtol: float | None):
        matrices, _, tolerance = to_matrices(plant, rtol)
        self.mask, self.offset = free_links(matrices, structure)
        scaled = scale(with_fixed_gain(matrices, self.offset))
        self.speed = scaled.speed
        self._prover = Prover(scaled.plant, tolerance, entrywise=rtol is None)
        self._fixed = self._prover.proofs(self.mask)
        self._modes = np.array([proof.mode for proof in self._fixed])
        self._unwanted = set(range(len(self._fixed)))
        self._known = {frozenset(): self._fixed}
        self._unit = 1 + (len(matrices.A) / 20) ** 2
        self._effort = np.inf
        self._hidden = self._prove(np.ones_like(self.mask))

    def restrict(self, modes: Any) -> None:
        """Let every fixed mode stay but these."""
        require_concrete("modes", modes)
        modes = np.ravel(np.asarray(as_numbers("modes", modes, allow_complex=True)))
        self._unwanted = set()
        for mode in modes:
            gaps = np.abs(self._modes - complex(mode.real, abs(mode.imag)) / self.speed)
            if gaps.min(initial=np.inf) > 5e-3 * abs(mode) / self.speed + 1e-6:
                fixed = format_modes(self.speed * self._modes) or "none"
                raise ValueError(
                    f"modes holds {mode:.6g}, which is not fixed under this structure "
                    f"at this rtol; the fixed modes are: {fixed}"
                )
            self._unwanted.add(int(gaps.argmin()))

    @property
    def hidden(self) -> list[Proof]:
        """The unwanted modes that stay fixed with every link."""
        return [p for p in self._hidden if self._index(p) in self._unwanted]

    def mask_with(self, links: Links) -> np.ndarray:
        mask = self.mask.copy()
        for link in links:
            mask[link] = True
        return mask

    def fewest(self) -> tuple[Links, bool]:
        """The best set found, and whether it is proven least."""
        best = self.greedy()
        self._effort = _EFFORT
        try:
            for size in range(1, len(best)):
                if smaller := self._extend(frozenset(), size):
                    return smaller, True
        except OutOfEffort:
            return best, False
        return best, True

    def greedy(self, effort: float = np.inf) -> Links:
        """A set from which no link can be dropped. Raises `OutOfEffort`."""
        self._effort = effort
        links: Links = frozenset()
        while left := self._left(links):
            promise = np.array([proof.promise for proof in left])
            # The most modes first, and among those links the strongest.
            score = np.sum(promise > 0, axis=0) + promise.mean(axis=0) / 4
            score[self.mask_with(links)] = -1
            links |= {divmod(int(score.argmax()), score.shape[1])}
        for link in sorted(links):
            if not self._left(links - {link}):
                links -= {link}
        return links

    def _extend(self, links: Links, spare: int) -> Links | None:
        """A set with at most `spare` more links that frees everything."""
        left = self._left(links)
        if not left or not spare:
            return None if left else links
        absent = ~self.mask_with(links)
        # A mode with a hidden copy keeps a valid split whatever is added.
        telling = [proof for proof in left if not self._hidden_copies(proof)]
        if spare == 1:
            options = np.all([absent, *(p.promise > 0 for p in telling)], axis=0)
        else:
            breaking = (absent & np.outer(p.live, ~p.blind) for p in telling)
            options = min(breaking, key=np.sum, default=absent)
        for i, j in np.argwhere(options).tolist():
            if found := self._extend(links | {(i, j)}, spare - 1):
                return found
        return None

    def _left(self, links: Links) -> list[Proof]:
        """The unwanted modes that are still fixed and need not be."""
        self._effort -= 0.1
        if self._effort < 0:
            raise OutOfEffort
        if links not in self._known:
            self._effort -= self._unit * len(self._unwanted)
            self._known[links] = self._prove(self.mask_with(links))
        return [
            p
            for p in self._known[links]
            if self._index(p) in self._unwanted and p.copies > self._hidden_copies(p)
        ]

    def _prove(self, mask: np.ndarray) -> list[Proof]:
        among = {self._prover.open.nearest(self._modes[k]) for k in self._unwanted}
        return self._prover.proofs(mask, among)

    def _index(self, proof: Proof) -> int:
        return int(np.abs(self._modes - proof.mode).argmin())

    def _hidden_copies(self, proof: Proof) -> int:
        return sum(
            p.copies for p in self._hidden if self._index(p) == self._index(proof)
        )
