"""Which modes the inputs reach, and which the outputs see."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..linalg.realisation import Realisation
from ..model.plants.system import System, SystemLike
from .ranks.decisions import Margin, Ranks
from .ranks.matrices import to_matrices
from .ranks.scaling import scale
from .ranks.staircase import staircase
from .text import format_modes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Decomposition:
    """A plant split into its controllable (or observable) part and the rest."""

    rank: int
    """The size of that part."""
    indices: tuple[int, ...]
    """The controllability (or observability) indices, largest first. They sum to `rank`."""
    hidden_modes: Complex[np.ndarray, " k"]
    """The modes of the rest, with their multiplicity."""
    margin: Margin
    form: System
    """The plant in staircase form, with the hidden states last."""
    blocks: tuple[int, ...]
    """The sizes of the staircase's diagonal blocks."""
    transform: Float[np.ndarray, "n n"]
    """The plant's state is `transform` times the state of `form`."""

    def __repr__(self) -> str:
        return (
            f"Decomposition(rank={self.rank} of {self.form.n_states}, "
            f"indices={self.indices}, hidden_modes=[{format_modes(self.hidden_modes)}], "
            f"{self.margin})"
        )


def controllability(plant: SystemLike, rtol: float | None = None) -> Decomposition:
    """The rank, indices and uncontrollable modes of (A, B), and its staircase form.

    Orthogonal reduction of the balanced pair to block upper Hessenberg form (Misra
    1987, chapter 2). A singular value below `rtol` counts as zero: 1e-10 by default,
    and 1e-5 for float32 JAX arrays. The answer is exact for a pair that near, but a
    wide margin does not prove that no uncontrollable pair is nearer. O(n^3) a block.
    """
    return _decompose(plant, rtol, dual=False)


def observability(plant: SystemLike, rtol: float | None = None) -> Decomposition:
    """The dual of `controllability`, for (A, C). Its form is block lower Hessenberg."""
    return _decompose(plant, rtol, dual=True)


def _decompose(system: Any, rtol: float | None, dual: bool) -> Decomposition:
    plant, dt, rtol = to_matrices(system, rtol)
    plant = plant.dual() if dual else plant
    ranks, scaled = Ranks(rtol), scale(plant.select(slice(None), []))
    reduced, Q, blocks = staircase(scaled.plant, ranks)
    A, B, _, _ = scaled.restore(reduced)
    states, rank = scaled.states[:, None], sum(blocks)
    form = Realisation(A, B, plant.C @ (states * Q), plant.D)
    return Decomposition(
        rank=rank,
        indices=tuple(
            sum(b > k for b in blocks) for k in range(max(blocks, default=0))
        ),
        hidden_modes=np.sort_complex(np.linalg.eigvals(A[rank:, rank:])),
        margin=ranks.margin,
        form=System(*(form.dual() if dual else form), dt=dt),
        blocks=blocks,
        transform=Q / states if dual else states * Q,
    )
