"""Arguments that differ between the runs of a job."""

import dataclasses
from typing import Any

import jax
import numpy as np

from evojax_suite.core.trees import take


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerRun:
    """A pytree whose leading axis goes over the runs."""

    values: Any


def per_run(values: Any) -> Any:
    """Give each run its own value: in `args`, as `target` or `Record.targets`, or as a tunable option.

    A space's bounds, `x0` and `scale`, and a `Carry`'s `initial`, take one too.

    Args:
        values: an array, or a pytree of arrays, with a leading axis of length `runs`.

    Returns:
        What to pass in place of one value. Run i gets `values[i]`.

    Example:
        >>> import evojax_suite as ejs
        >>> space, centres = ejs.Space.box(-5, 5, dim=1), (ejs.per_run([1.0, 2.0, 3.0]),)
        >>> result = ejs.minimize(lambda x, c: abs(x[0] - c), space, "de", budget=3_000, runs=3, args=centres)
        >>> print(result.x[:, 0].round(2))
        [1. 2. 3.]
    """
    numbers = isinstance(values, list | tuple) and all(isinstance(value, int | float) for value in values)
    return PerRun(np.asarray(values) if numbers else values)


def is_per_run(node: Any) -> bool:
    """Whether the node came from `per_run`."""
    return isinstance(node, PerRun)


def holds_per_run(tree: Any) -> bool:
    """Whether any part of it did."""
    return any(map(is_per_run, jax.tree.leaves(tree, is_per_run)))


def share_of(tree: Any, index: Any) -> Any:
    """The pytree as run `index` sees it."""
    return jax.tree.map(
        lambda node: take(node.values, index) if is_per_run(node) else node, tree, is_leaf=is_per_run
    )
