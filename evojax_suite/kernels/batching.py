"""Rare work under `vmap`, where a `cond` on a per-run predicate would always run both branches."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def batch_max(value: Array) -> Array:
    """`value` itself; under `vmap`, its maximum over the batch, as one number that the batch shares."""
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(0) if batched[0] else value), False


def cond_any(needed: Array, work: Callable[[], T], otherwise: T) -> T:
    """`work()` where needed, else `otherwise`. The work is skipped when no run of the batch needs it."""
    return lax.cond(batch_max(needed), lambda: _where(needed, work(), otherwise), lambda: otherwise)


def update_if(needed: Array, update: Callable[[T], T], state: T) -> T:
    """`cond_any` for large states: a loop of no or one turn works in place, where a `cond` would copy.

    Work that does not depend on `state` is never skipped: XLA moves it out of the loop.
    """
    turns = batch_max(needed).astype(jnp.int32)
    return lax.fori_loop(0, turns, lambda _, old: _where(needed, update(old), old), state)


def _where(needed: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(needed, a, b), new, old)
