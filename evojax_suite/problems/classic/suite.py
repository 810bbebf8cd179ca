"""The classic functions as problems: their boxes, optima and transforms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.space import Space
from evojax_suite.kernels import random
from evojax_suite.problems.classic import functions as f
from evojax_suite.problems.problem import Problem
from evojax_suite.problems.transforms import Transform


@dataclasses.dataclass(frozen=True)
class _Classic:
    formula: Callable[[Array], Array]
    half_width: float
    at: float = 0
    """Each coordinate of the optimum."""
    lowest: float = 0
    """The optimum's value, for each variable."""


_CLASSICS = {
    "sphere": _Classic(f.sphere, 100),
    "schwefel-2.22": _Classic(f.schwefel_2_22, 10),
    "schwefel-1.2": _Classic(f.schwefel_1_2, 100),
    "schwefel-2.21": _Classic(f.schwefel_2_21, 100),
    "rosenbrock": _Classic(f.rosenbrock, 30, at=1),
    "step": _Classic(f.step, 100),
    "quartic": _Classic(f.quartic, 1.28),
    "schwefel": _Classic(f.schwefel, 500, at=420.96874635998205, lowest=-418.9828872724337),
    "rastrigin": _Classic(f.rastrigin, 5.12),
    "ackley": _Classic(f.ackley, 32),
    "griewank": _Classic(f.griewank, 600),
    "penalized-1": _Classic(f.penalized_1, 50, at=-1),
    "penalized-2": _Classic(f.penalized_2, 50, at=1),
    "paraboloid": _Classic(f.paraboloid, 5.12),
    "discus": _Classic(f.discus, 100),
    "xin-she-yang": _Classic(f.xin_she_yang, 2 * np.pi),
    "ellipsoid": _Classic(f.ellipsoid, 100),
    "bent-cigar": _Classic(f.bent_cigar, 100),
    "different-powers": _Classic(f.different_powers, 5),
    "zakharov": _Classic(f.zakharov, 10),
    "levy": _Classic(f.levy, 10, at=1),
    "styblinski-tang": _Classic(f.styblinski_tang, 5, at=-2.903534027771177, lowest=-39.16616570377141),
    "salomon": _Classic(f.salomon, 100),
}


def make(
    name: str,
    dim: int = 30,
    *,
    instance: int = 0,
    shift: Any = None,
    scale: Any = 1.0,
    rotate: Any = False,
    dtype: DTypeLike | None = None,
) -> Problem:
    """`formula(rotation @ (scale * (x - shift)))` on the function's usual box.

    Instance 0 is the textbook function. Any other, or `shift=True`, has its optimum drawn uniformly
    from the central 80% of the box. `rotate` is True for the instance's own rotation, or a matrix.
    """
    classic, instance = _CLASSICS[name], validation.whole_number("instance", instance, 0)
    if name == "rosenbrock":
        validation.whole_number("dim", dim, 2)
    space = Space.box(-classic.half_width, classic.half_width, dim=dim, dtype=dtype)
    transform, optimum_x = Transform.placing(
        np.full(dim, classic.at),
        space,
        seed=instance,
        shift=instance > 0 if shift is None else shift,
        scale=scale,
        rotate=rotate,
    )
    known = bool(np.all(abs(optimum_x) <= classic.half_width))
    return Problem(
        name=name,
        function=_function(name),
        space=space,
        data=transform,
        optimum=jnp.asarray(classic.lowest * dim, space.dtype) if known else None,
        optimum_x=jnp.asarray(optimum_x, space.dtype) if known else None,
        noisy=name == "quartic",
    )


@functools.cache
def _function(name: str) -> Callable[..., Array]:
    """One object a name, so that instances share a compiled program."""
    classic = _CLASSICS[name]

    def function(x: Array, transform: Transform, key: Array | None = None) -> Array:
        z = transform(x)
        if name == "schwefel":  # it has deeper troughs beyond its box, which a shift would expose
            inside = jnp.clip(z, -classic.half_width, classic.half_width)
            return classic.formula(inside) + jnp.sum((z - inside) ** 2) / 1e4
        value = classic.formula(z)
        if name == "quartic" and key is not None:
            value += random.uniform(random.as_key(key), (), value.dtype)
        return value

    return function
