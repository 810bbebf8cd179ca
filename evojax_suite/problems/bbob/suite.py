"""The BBOB functions as problems."""

import jax.numpy as jnp
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.space import Space
from evojax_suite.problems.bbob import functions, instances
from evojax_suite.problems.problem import Problem

_LAST_INSTANCE = 200_000
"""COCO's seeds, about 10,000 times the instance, must fit in 31 bits."""


def make(number: int, dim: int = 10, *, instance: int = 1, dtype: DTypeLike | None = None) -> Problem:
    """COCO's instance of this function on [-5, 5]^dim."""
    dim = validation.whole_number("dim", dim, 2)
    instance = validation.whole_number("instance", instance, 0, _LAST_INSTANCE)
    space = Space.box(-5.0, 5.0, dim=dim, dtype=dtype)
    fields = instances.draw(number, dim, instance)
    data = instances.Instance(**{name: jnp.asarray(v.astype(space.dtype)) for name, v in fields.items()})
    return Problem(
        name=f"bbob/f{number}",
        function=functions.numbered(number),
        space=space,
        data=data,
        optimum=data.optimum,
        optimum_x=data.optimum_x,
    )
