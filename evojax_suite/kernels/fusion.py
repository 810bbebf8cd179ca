"""Keeping XLA from fusing what runs faster apart."""

from typing import TypeVar

import numpy as np
from jax import lax

T = TypeVar("T")


def fusion_barrier(arrays: T) -> T:
    """The same arrays, but written out whole before anything reads them.

    On a CPU, XLA drops `optimization_barrier` before it fuses, and a loop that takes in a gather or has
    short rows is not vectorised. Nothing is fused across a branch whose outcome is hidden. Both branches
    only pass arrays on, so neither needs compiling.
    """

    def behind_a_branch(arrays: T) -> T:
        always, twins = lax.optimization_barrier((np.True_, arrays))
        return lax.cond(always, lambda: arrays, lambda: twins)

    return lax.platform_dependent(arrays, cpu=behind_a_branch, default=lambda same: same)
