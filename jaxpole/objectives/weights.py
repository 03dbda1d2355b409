"""Weights: stable filters on the outputs of a closed loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.delays.realisation import Delayed
from ..linalg.realisation import Realisation
from ..model.arrays import as_matrix, is_traced
from ..model.plants.system import System, as_system, is_system, static_gain


def as_weight(weight: Any) -> System:
    """A stable `System`, from a system, a matrix or a number."""
    if not (is_system(weight) or isinstance(weight, tuple)):
        if np.ndim(weight) == 1:
            raise ValueError(
                "weight must be a system, a matrix or a number, but it is a flat list: "
                "for a factor on each output, pass np.diag(weight)"
            )
        return static_gain(as_matrix("weight", weight))
    try:
        weight = as_system(weight, "weight")
    except ValueError as error:
        raise ValueError(
            f"weight is not a proper, well-formed system: {error}"
        ) from None
    if weight.n_states and not is_traced(weight.A):
        poles = np.linalg.eigvals(np.asarray(weight.A, float))
        excess = poles.real if weight.dt is None else np.abs(poles) - 1
        if excess.max() >= -4 * np.finfo(float).eps * np.abs(poles).max():
            raise ValueError(
                f"weight is unstable, with a pole at {poles[excess.argmax()]:.6g}: it "
                "must be stable, so move an integrator's pole a little inside"
            )
    return weight


def require_weight_fits(weight: System | None, outputs: int, name: str) -> None:
    if weight is None:
        return
    if weight.D.shape != (1, 1) and weight.n_inputs != outputs:
        raise ValueError(
            f"the weight of {name} must take its {outputs} output(s), or have one input "
            f"and one output, but it has {weight.n_inputs} and {weight.n_outputs}"
        )


def weighted(system: Any, weight: System | None) -> Any:
    """The system, and then the weight."""
    if weight is None:
        return system
    dtype = jax.tree.leaves(system)[0].dtype
    copies = jnp.eye(system.shape[0] if weight.D.shape == (1, 1) else 1, dtype=dtype)
    whole = system.then(
        Realisation(*(jnp.kron(copies, jnp.asarray(X, dtype)) for X in weight.matrices))
    )
    # A stable weight adds no root that matters.
    return (
        whole._replace(spectrum=system.spectrum)
        if isinstance(system, Delayed)
        else whole
    )
