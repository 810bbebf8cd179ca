"""The keyword `carry`: state that a function reads, and that is updated between batches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.aliases import PyTree
from evojax_suite.core.answer import Answer
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.trees import is_numeric, is_traced, select, take


@dataclasses.dataclass(frozen=True)
class Carry:
    """State between batches, such as the mean and spread by which a policy's observations are normalised.

    The function is called as `fun(x, *args, carry=carry)`, and each run has its own carry. Since values then
    drift, the result is audited as under noise. The carry holds still during an audit, and `result.fun` is
    measured under `result.carry`.

    Args:
        initial: a pytree of arrays or numbers, or `per_run` of one.
        update: `update(carry, aux, live)` returns the next carry, with the same shapes and types. `aux` is
            the function's, with a leading axis of rows, of which only those that are `live` count.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> def loss(x, carry):
        ...     return abs(x[0] - carry / 2 - 1), x[0]
        >>> follow = ejs.Carry(0.0, lambda carry, aux, live: jnp.mean(aux, where=live))
        >>> space = ejs.Space.box(-5, 5, dim=1)
        >>> result = ejs.minimize(loss, space, "cmaes", budget=1_000, has_aux=True, carry=follow)
        >>> print(result.x.round(2), f"{result.carry:.2f}")
        [2.] 2.00
    """

    initial: PyTree
    update: Callable[[Any, Any, Any], PyTree]

    def __post_init__(self) -> None:
        if not callable(self.update):
            raise TypeError(f"Carry's update must be a function of (carry, aux, live), got {self.update!r}")
        if not jax.tree.leaves(self.initial):
            raise ValueError(f"Carry's initial must hold at least one number, got {self.initial!r}")
        require_numbers("Carry's initial", self.initial)


def checked(carry: Any) -> Carry:
    """The keyword, if it is a `Carry`."""
    if not isinstance(carry, Carry):
        raise TypeError(f"carry must be a Carry(initial, update), got {carry!r}")
    return carry


def first_of(carry: Any, wide: bool = False) -> Any:
    """Its `initial` as arrays, in JAX's width unless they are for a host function."""

    def as_array(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf.astype(leaf.dtype)  # no weak type
        array = np.array(jax.device_get(leaf))
        return array if wide else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(as_array, checked(carry).initial)


def updated(update: Callable[..., Any], carry: Any, answer: Answer, live: Array) -> Any:
    """After a JAX function's batch. A row that failed is not live, and has a sound row's aux."""
    with standard_promotion():
        live &= jnp.isfinite(answer.value).reshape(len(live), -1).all(1)
        aux = select(live, answer.aux, take(answer.aux, live.argmax()[None]))
    new = like(update(carry, aux, live), carry)
    with standard_promotion():
        return select(live.any(), new, carry)


def like(new: Any, old: Any, xp: Any = jnp) -> Any:
    """What `update` returned, in the carry's types. Floats may change their width, but nothing is rounded."""
    structure: Any = jax.tree.structure(old)
    if structure != jax.tree.structure(new):
        raise TypeError(f"carry's update must return {structure} like initial, got {jax.tree.structure(new)}")

    def cast(path: Any, leaf: Any, first: Any) -> Any:
        leaf = xp.asarray(leaf)
        if leaf.shape != first.shape or _kind(leaf.dtype) > _kind(first.dtype):
            was, now = (f"{array.dtype}{list(array.shape)}" for array in (first, leaf))
            raise TypeError(
                f"carry{jax.tree_util.keystr(path)} went from {was} to {now} in update; "
                "give initial the shapes and types that update returns"
            )
        return leaf.astype(first.dtype)

    return jax.tree.map_with_path(cast, new, old)


def require_numbers(name: str, tree: Any, advice: str = "") -> None:
    """Refuse what a state cannot hold."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not is_numeric(leaf) or jax.dtypes.issubdtype(getattr(leaf, "dtype", int), jax.dtypes.prng_key):
            where = f" at {jax.tree_util.keystr(path)}" if path else ""
            raise TypeError(f"{name} must be a pytree of numeric arrays, got {leaf!r}{where}{advice}")


def _kind(dtype: Any) -> int:
    kinds = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)
    return next((place for place, kind in enumerate(kinds) if jnp.issubdtype(dtype, kind)), len(kinds))
