"""Calling a user's function on the rows of a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.space import Space

Function = Callable[..., Any]

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Constrained:
    """A function that brings its own constraints and says whether it is noisy, as a problem does."""

    noisy: bool | str

    @property
    def constraints(self) -> Function | None:
        """The function of x whose values are <= 0 when feasible, or None."""
        raise NotImplementedError


def evaluate(
    fun: Function, constraints: Function | bool | None, x: Any, args: tuple[Any, ...], keys: Array | None
) -> tuple[Array, Array | None]:
    """`evaluate_point` for each row of `x`."""
    return jax.vmap(lambda point, key: evaluate_point(fun, constraints, point, args, key))(x, keys)


def evaluate_point(
    fun: Function, constraints: Function | bool | None, x: Any, args: tuple[Any, ...], key: Array | None
) -> tuple[Array, Array | None]:
    """The value at one point, and a vector with each constraint's value if there are any.

    `constraints=True` says that `fun` returns the constraint values beside its own.
    """
    noise = {} if key is None else {"key": jax.random.wrap_key_data(key, impl="threefry2x32")}
    value, limits = _call("fun", fun, x, *args, **noise), None
    if constraints is True:
        value, limits = split_pair(value)
    elif callable(constraints):
        limits = _call("constraints", constraints, x)
    with standard_promotion():
        return as_values("fun", value, jnp), constraint_values(limits, jnp) if constraints else None


def count_values(fun: Function, space: Space) -> int:
    """How many numbers `fun(x)` returns, found without computing them."""
    values, _ = jax.eval_shape(lambda x: evaluate(fun, None, space.decode(x), (), None), space.centre[None])
    return values.size


def split_pair(returned: Any) -> tuple[Any, Any]:
    """The value and the constraint values that a function returned together."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            f"with constraints=True, fun must return (value, constraint values), got {returned!r}"
        )
    return returned[0], returned[1]


def as_values(name: str, returned: Any, xp: Any) -> Any:
    """What a function returned for one point, as a real array: a scalar if it holds one number."""
    try:
        values = None if returned is None or isinstance(returned, str | dict) else xp.asarray(returned)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype.kind not in "biufV":
        raise TypeError(f"{name} must return real numbers, got {returned!r}")
    return values.reshape(()) if values.size == 1 else values


def check_shape(shape: tuple[int, ...], objectives: int) -> None:
    """Refuse an objective that returns the wrong number of values."""
    if objectives == 1 and shape != ():
        raise ValueError(
            f"fun must return one number for a point, got shape {shape}; sum it, or use minimize_pareto"
        )
    if objectives > 1 and shape != (objectives,):
        raise ValueError(f"fun must return a vector of {objectives} values for a point, got shape {shape}")


def constraint_values(limits: Any, xp: Any) -> Any:
    """What the constraints returned for one point, as a vector."""
    leaves = [
        as_values("constraints", leaf, xp) for leaf in jax.tree.leaves(limits, lambda node: node is None)
    ]
    if any(leaf.dtype == bool for leaf in leaves):
        raise TypeError("constraints must return numbers that are <= 0 when feasible, got True or False")
    return xp.concatenate([leaf.ravel() for leaf in leaves]) if leaves else xp.zeros(0)


def _call(name: str, function: Function, *args: Any, **keywords: Any) -> Any:
    try:
        return function(*args, **keywords)
    except (TypeError, ValueError, IndexError) as error:
        # NumPy and item assignment hide the tracer behind errors of their own.
        hidden = isinstance(error.__cause__, _UNTRACEABLE) or "JAX arrays are immutable" in str(error)
        if not isinstance(error, _UNTRACEABLE) and not hidden:
            raise
        raise TypeError(
            f"JAX cannot trace {name} ({type(error).__name__}): write it with jax.numpy, or pass "
            f"evojax_suite.host({name}) to call it as Python (or use --host, or host = true in a study)"
            + ("; numbers in args are traced too, so bind sizes with functools.partial" if args[1:] else "")
        ) from error
