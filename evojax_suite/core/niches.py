"""Telling the different optima among many runs."""

import numbers
from typing import Any

import jax
import numpy as np

from evojax_suite.core.layout import name_of
from evojax_suite.core.legend import Legend


def distinct(result: Any, radius: Any) -> np.ndarray:
    """The runs for `Result.distinct`, from a result of NumPy's arrays with one axis of runs."""
    radius = radius.item() if getattr(radius, "shape", None) == () else radius
    if isinstance(radius, bool) or not isinstance(radius, numbers.Real) or not float(radius) >= 0:
        raise ValueError(f"radius must be a distance of at least 0, got {radius!r}")
    choices, runs = Legend(result.labels).labels, len(result.status)
    x, options = np.zeros((2, runs, 0))
    for path, leaf in jax.tree.leaves_with_path(result.x):
        columns = leaf.reshape(runs, np.prod(leaf.shape[1:], dtype=int))
        if name_of(path) in choices:
            options = np.hstack([options, columns])
        else:
            x = np.hstack([x, columns])

    losses = np.where(result.maximize, -result.fun, result.fun)
    left, kept = np.argsort(losses, kind="stable"), []
    left = left[(losses[left] < np.inf) & (result.violation[left] <= 0)]
    while len(left):
        kept.append(first := left[0])
        is_far = np.linalg.norm(x[left] - x[first], axis=1) > radius
        left = left[is_far | (options[left] != options[first]).any(1)]
    return np.array(kept, int)
