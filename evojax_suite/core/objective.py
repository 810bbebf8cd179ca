"""Calling a user's JAX functions on a point, or on the rows of a batch."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from evojax_suite.core.answer import Answer, as_part, parts_of
from evojax_suite.core.carry import require_numbers
from evojax_suite.core.cells import require_measures
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.perturbed import Perturbed, called, joined_row, split_rows
from evojax_suite.core.space import Space
from evojax_suite.core.task import Task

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


def answer_at(task: Task, x: Any, leading: tuple[Any, ...] = (), key: Any = None, **given: Any) -> Answer:
    """At one point. `leading` are the algorithm's arguments for the objective, and `key` is two words.

    `given` are its `carry` and its `data`, if it has them.
    """
    if isinstance(x, Perturbed):
        return called(lambda point: answer_at(task, point, leading, key, **given), x, task.space)[0]
    noise = {} if key is None else {"key": jax.random.wrap_key_data(key, impl="threefry2x32")}
    with _explained(task.space):
        returned = _call("fun", task.fun, x, *leading, *task.args, **noise, **given)
        limits = {kind: _call(kind, limit, x) for kind, limit in task.called.items()}
    parts = parts_of(returned, task.parts, task.lead)
    require_numbers("aux", parts.get("aux"), "; only a host function's may hold other objects")
    parts |= limits
    with standard_promotion():
        parts = {name: as_part(name, part, jnp) for name, part in parts.items()}
        if task.cells is not None:
            require_measures(task.cells, parts["measures"].size)
        if task.loss is not None:
            parts["residuals"] = parts["residuals"].astype(task.space.dtype)
            parts["value"] = task.loss.total(parts["residuals"], jnp)
        if task.keeps_feasible:
            parts["value"] = jnp.where(jnp.all(parts["constraints"] <= 0), parts["value"], jnp.nan)
        return Answer(**parts)


def answers_at(task: Task, x: Any, leading: tuple[Any, ...] = (), keys: Any = None, **given: Any) -> Answer:
    """At each row of `x`."""
    own, shared = split_rows(x)
    return jax.vmap(lambda own, key: answer_at(task, joined_row(own, shared), leading, key, **given))(
        own, keys
    )


def takes(fun: Function, keyword: str) -> bool:
    """Whether it accepts this keyword, or does not say."""
    try:
        parameters = inspect.signature(fun, follow_wrapped=not hasattr(fun, "__code__")).parameters
    except (TypeError, ValueError):  # some built-ins do not say
        return True
    return keyword in parameters or any(each.kind == each.VAR_KEYWORD for each in parameters.values())


def count_values(fun: Function, space: Space) -> int:
    """How many numbers `fun(x)` returns, found without computing them."""
    return jax.eval_shape(lambda x: answer_at(Task(space=space, fun=fun), x), space.point_shapes()).value.size


@contextlib.contextmanager
def _explained(space: Space) -> Iterator[None]:
    """A function may have been written for options with their values filled in, which JAX cannot trace."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        if not space.conditions:
            raise
        raise TypeError(
            f"{type(error).__name__}: {error}. Where options hold variables, a JAX function gets the arrays "
            f'{", ".join(space.layout.leaf_names())}, in which "option" is an index, as for jax.lax.switch. '
            "To get the chosen option with its values filled in, pass evojax_suite.host(fun)"
        ) from error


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
