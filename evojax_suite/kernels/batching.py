"""Rare work under `vmap`, where a `cond` on a per-run predicate would always run both branches."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from evojax_suite.kernels.platforms import on_cpu

T = TypeVar("T")


unbatched = jax.make_user_context(False)
"""Within `with unbatched(True)`, what is traced is one run on a CPU, under no `vmap`."""


def batch_max(value: Array) -> Array:
    """`value` itself; under `vmap`, its maximum over the batch, as one number that the batch shares."""
    return value if unbatched.value else _shared(value)


@custom_vmap
def _shared(value: Array) -> Array:
    return value


@_shared.def_vmap
def _shared_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _shared(value.max(0) if batched[0] else value), False


def cond_any(needed: Array, work: Callable[[], T], otherwise: T, costly: bool = False) -> T:
    """`work()` where needed, else `otherwise`. A CPU skips the work when no run of the batch needs it.

    An accelerator would have to ask the host first, which pays only if the work is rare and `costly`.
    """
    anyone = batch_max(needed) if costly else on_cpu(batch_max(needed), True)
    return lax.cond(anyone, lambda: _where(needed, work(), otherwise), lambda: otherwise)


def update_if(needed: Array, update: Callable[[T], T], state: T) -> T:
    """`cond_any` for large states: a loop of no or one turn works in place, where a `cond` would copy.

    Work that does not depend on `state` is never skipped: XLA moves it out of the loop.
    """
    return repeat(needed.astype(jnp.int32), 1, lambda _, old: _where(needed, update(old), old), state)


def repeat(turns: Array, most: int, body: Callable[[Array, T], T], state: T) -> T:
    """A `fori_loop` whose turns beyond a run's own change nothing.

    A CPU takes as many as any run of the batch needs. An accelerator takes the `most` that there can be.
    """
    turns = batch_max(turns)

    def unfinished(loop: tuple[Array, T]) -> Array:
        return loop[0] < on_cpu(turns, most)

    return lax.while_loop(unfinished, lambda loop: (loop[0] + 1, body(*loop)), (jnp.int32(0), state))[1]


def _where(needed: Array, new: T, old: T) -> T:
    if unbatched.value:  # the work is done only if this run needs it
        return new
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(needed, a, b), new, old)
