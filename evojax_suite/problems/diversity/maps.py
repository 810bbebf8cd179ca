"""The benchmarks of Fontaine and Nikolaidis (2023), "Covariance matrix adaptation MAP-annealing".

Each is maximised, with values of at most 100, from x = 0 and without bounds. `scale` is the published step.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.cells import Grid
from evojax_suite.core.space import Space
from evojax_suite.problems.problem import Problem

_LIMIT = 5.12
_BEST = 0.4 * _LIMIT


def sphere(dim: int = 100, *, side: int = 100, dtype: DTypeLike | None = None) -> Problem:
    """`side` is the number of the grid's intervals along each measure."""
    return _problem("qd/sphere", _sphere, dim, side, 0.5, _LIMIT * dim / 2, dtype)


def rastrigin(dim: int = 100, *, side: int = 100, dtype: DTypeLike | None = None) -> Problem:
    """With the sphere's measures."""
    return _problem("qd/rastrigin", _rastrigin, dim, side, 0.5, _LIMIT * dim / 2, dtype)


def arm(dim: int = 100, *, side: int = 100, dtype: DTypeLike | None = None) -> Problem:
    """x holds the angles between links of length 1. The measures are the position of the tip."""
    return _problem("qd/arm", _arm, dim, side, 0.1, dim, dtype)


def _sphere(x: Array, data: None) -> tuple[Array, Array]:
    return 100 * (1 - jnp.mean((x - _BEST) ** 2) / (_LIMIT + _BEST) ** 2), _projected(x)


def _rastrigin(x: Array, data: None) -> tuple[Array, Array]:
    def terms(u: Any, xp: Any) -> Any:
        return 10 + u**2 - 10 * xp.cos(2 * np.pi * u)

    return 100 * (1 - jnp.mean(terms(x - _BEST, jnp)) / float(terms(_LIMIT + _BEST, np))), _projected(x)


def _projected(x: Array) -> Array:
    """A variable beyond the limit counts for less, so the map's edges are hard to reach."""
    is_inside = abs(x) <= _LIMIT
    clipped = jnp.where(is_inside, x, _LIMIT / jnp.where(is_inside, 1, x))
    return jnp.stack([clipped[: len(x) // 2].sum(), clipped[len(x) // 2 :].sum()])


def _arm(x: Array, data: None) -> tuple[Array, Array]:
    angles = jnp.cumsum(x)
    return 100 * (1 - jnp.var(x)), jnp.stack([jnp.cos(angles).sum(), jnp.sin(angles).sum()])


def _problem(
    name: str, function: Callable[..., Any], dim: int, side: int, scale: float, reach: float, dtype: Any
) -> Problem:
    space = Space.around([0.0] * validation.whole_number(f"{name}'s dim", dim, 2), scale, dtype=dtype)
    cells = Grid(-reach, reach, (validation.whole_number("side", side),) * 2)
    return Problem(name=name, function=function, space=space, cells=cells, maximize=True)
