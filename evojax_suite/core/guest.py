"""Running the library's array code inside a caller's program, whatever that has set up.

The algorithms are written in NumPy's rules of promotion, for arrays that are neither sharded by type nor
marked as varying over a `shard_map`. This is the one place that bridges to callers with other rules.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from evojax_suite import jax_private
from evojax_suite.core.trees import flattened

T = TypeVar("T")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting and JAX's usual promotion of types. Also a decorator."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def nans_allowed() -> Iterator[None]:
    """For work in which NaN and infinity are answers, and no faults. Also a decorator."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def isolated(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function of pytrees of arrays work under any promotion rules, mesh and `shard_map`."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        with standard_promotion(), jax.default_prng_impl("threefry2x32"):  # whose keys are two words, as ours
            mesh = jax.sharding.get_abstract_mesh()
            if not (mesh.explicit_axes or mesh.manual_axes):
                return function(*args)
            inner, leaves = flattened(function, *args)
            if mesh.explicit_axes:
                inner = jax.sharding.auto_axes(inner, axes=mesh.explicit_axes, out_sharding=jax.P())
            if not (axes := varying_axes(leaves)):
                return inner(*leaves)
            # One program, since an eager `shard_map` would keep a single copy of what it takes to be uniform.
            return jax.jit(lambda leaves: as_varying(inner(*as_uniform(leaves)), axes))(leaves)

    return call


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which any of the arrays differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def as_varying(tree: T, axes: frozenset[Any]) -> T:
    """The same arrays, all marked as differing over these axes."""

    def mark(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def as_uniform(tree: T) -> T:
    """The same arrays without that mark, which every loop and branch of an algorithm would have to match."""
    return jax.tree.map(lambda leaf: jax_private.unmarked(leaf) if varying_axes(leaf) else leaf, tree)
