"""Refusing what a new algorithm returns by mistake. JAX's own errors would not name the method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def state_and_rows(method: str, returned: Any, dim: int) -> tuple[Any, Array]:
    """What `start` or `propose` returned, if it is those two."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(f"{method} must return a pair: the state and the rows")
    state, x = returned
    if jnp.shape(x)[1:] != (dim,):
        raise ValueError(f"{method} must return rows of {dim} numbers, got {jnp.shape(x)}")
    return state, x


def require_like_start(method: str, name: str, new: Any, old: Any) -> None:
    """A loop needs the same shapes and types throughout."""
    lead = f"{method} must return {name} like start's"
    structure: Any = jax.tree.structure(old)
    if structure != jax.tree.structure(new):
        raise TypeError(f"{lead}, {structure}, got {jax.tree.structure(new)}")
    for (path, leaf), first in zip(jax.tree.leaves_with_path(new), jax.tree.leaves(old), strict=True):
        got, wanted = (f"{jnp.result_type(a)}{list(jnp.shape(a))}" for a in (leaf, first))
        if got != wanted:
            raise TypeError(f"{lead}, but {name}{jax.tree_util.keystr(path)} went from {wanted} to {got}")
