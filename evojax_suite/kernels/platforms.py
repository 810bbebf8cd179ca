"""Code for CPUs and for accelerators, and running the latter on a CPU to test it.

A GPU's time goes on launching kernels, and on a round trip to the host at each branch and at each turn of a
loop of unknown length. A CPU's goes on arithmetic, so there it pays to skip work.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")

as_accelerator = jax.make_user_context(os.environ.get("EVOJAX_SUITE_AS_ACCELERATOR", "0") not in ("", "0"))
"""Within `with as_accelerator(True)`, a CPU takes the accelerators' paths."""
for_cpu = jax.make_user_context(False)
"""Within `with for_cpu(True)`, what is traced will run on a CPU, so no other platform's code is."""


def by_platform(
    *args: Any, cpu: Callable[..., T], default: Callable[..., T], **others: Callable[..., T]
) -> T:
    """`lax.platform_dependent`, which traces every branch. Under `as_accelerator` a CPU takes the default."""
    if for_cpu.value:
        return (default if as_accelerator.value else cpu)(*args)
    if not as_accelerator.value:
        others = {"cpu": cpu} | others
    return lax.platform_dependent(*args, default=default, **others) if others else default(*args)


def on_cpu(value: ArrayLike, otherwise: ArrayLike) -> Array:
    """`value` on a CPU, and elsewhere a constant. As a branch's condition or a loop's length, that lets
    XLA take the branch away, or launch the loop's turns without asking, and nothing is traced twice."""
    value = jnp.asarray(value)
    return by_platform(value, cpu=lambda same: same, default=lambda like: jnp.full_like(like, otherwise))
