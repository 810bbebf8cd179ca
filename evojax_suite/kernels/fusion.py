"""Keeping XLA from fusing what runs faster apart."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.platforms import by_platform, for_cpu

T = TypeVar("T")

_MANY = 10_000


def fusion_barrier(arrays: T) -> T:
    """The same arrays, but written out whole before anything reads them.

    On a CPU, XLA drops `optimization_barrier` before it fuses, and a loop that takes in a gather or has
    short rows is not vectorised. Nothing is fused across a branch whose outcome is hidden. Both branches
    only pass arrays on, so neither needs compiling.
    """
    return by_platform(arrays, cpu=_behind_a_branch, default=lambda same: same)


def joined(leaves: list[Array]) -> Array:
    """As one flat vector. Fused with what makes or reads them, many numbers take a CPU five times as long."""
    flat = [leaf.ravel() for leaf in leaves]
    if len(flat) == 1 or sum(map(len, flat)) < _MANY:
        return jnp.concatenate(flat)
    return fusion_barrier(jnp.concatenate(fusion_barrier(flat)))


def rounded_once(arrays: T) -> T:
    """A `fusion_barrier` on every platform, for arrays that are compared with themselves.

    Worked out anew inside each reader, a value could round differently, and a row could precede itself.
    """
    if for_cpu.value:
        return _behind_a_branch(arrays)
    return lax.platform_dependent(arrays, cpu=_behind_a_branch, default=lax.optimization_barrier)


def in_place(state: T) -> T:
    """For a new state from which rows are gathered. A GPU would gather from the old one, and so copy it."""
    return by_platform(state, cpu=lambda same: same, default=lax.optimization_barrier)


def _behind_a_branch(arrays: T) -> T:
    always, twins = lax.optimization_barrier((np.True_, arrays))
    return lax.cond(always, lambda: arrays, lambda: twins)
