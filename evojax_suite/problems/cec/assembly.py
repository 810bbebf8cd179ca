"""What both CEC suites share: placing a basic function, blending several, and making a problem of them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree
from evojax_suite.kernels.linalg import matmul
from evojax_suite.problems.problem import Problem


@pytree
class Placement:
    """A component's centre and its linear maps; a vector stands for a diagonal matrix."""

    shift: Array
    maps: tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Component:
    """One term of a function; a function that is not a composition has just one."""

    formula: Callable[..., Array]
    """`formula(x - shift, *maps)`."""
    height: float = 1
    """The reports' λ."""
    reach: float = 1
    """The reports' σ."""


def apply(linear: Array, z: Array) -> Array:
    """One of a placement's maps."""
    return linear * z if linear.ndim == 1 else matmul(z, linear.T)


def checked_dim(name: str, dim: int, allowed: Sequence[int]) -> int:
    """`dim`, if the organisers publish data for it."""
    if validation.whole_number("dim", dim) not in allowed:
        raise ValueError(f"dim must be {' or '.join(map(str, allowed))} for {name}, got {dim}")
    return int(dim)


def problem(
    name: str,
    components: tuple[Component, ...],
    placements: Sequence[tuple[np.ndarray, Sequence[np.ndarray]]],
    *,
    optimum: float,
    optimum_x: np.ndarray,
    dtype: DTypeLike | None,
) -> Problem:
    """The components, each with its shift and maps, on [-100, 100]^dim."""
    space = Space.box(-100.0, 100.0, dim=len(optimum_x), dtype=dtype)

    def cast(value: Any) -> Array:
        return jnp.asarray(np.asarray(value, space.dtype))

    return Problem(
        name=name,
        function=_function(components, optimum),
        space=space,
        data=tuple(Placement(shift=cast(shift), maps=tuple(map(cast, maps))) for shift, maps in placements),
        optimum=cast(optimum),
        optimum_x=cast(optimum_x),
    )


@functools.cache
def _function(components: tuple[Component, ...], optimum: float) -> Callable[..., Array]:
    """One object a function, so that it compiles once however often it is made."""

    def function(x: Array, placements: tuple[Placement, ...]) -> Array:
        values = [
            component.height * component.formula(x - placement.shift, *placement.maps) + 100 * i
            for i, (component, placement) in enumerate(zip(components, placements, strict=True))
        ]
        if len(values) == 1:
            return values[0] + optimum
        offsets = x - jnp.stack([placement.shift for placement in placements])
        reaches = np.array([component.reach for component in components], x.dtype)
        return jnp.sum(_weights(offsets, reaches) * jnp.stack(values)) + optimum

    return function


def _weights(offsets: Array, reaches: np.ndarray) -> Array:
    """exp(-d² / 2Dσ²) / d, normalised. In logarithms, since all of them can underflow float32 in the box."""
    squares = jnp.sum(offsets**2, axis=1)
    logs = -0.5 * jnp.log(squares) - squares / (2 * offsets.shape[1] * reaches**2)
    # The organisers give weight 1e99 at a centre, and equal weights where all underflow float64.
    logs = jnp.minimum(logs, math.log(1e99))
    return jax.nn.softmax(jnp.where(logs.max() < math.log(math.ulp(0)), 0, logs))
