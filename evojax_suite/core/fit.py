"""The result of `least_squares`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.aliases import PyTree
from evojax_suite.core.layout import Layout
from evojax_suite.core.result import Result
from evojax_suite.core.trees import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """A `Result` of `least_squares`, whose `fun` is the sum of squares, or of a robust `loss`.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> measured = jnp.array([9.0, 11.0, 8.0, 12.0])
        >>> fit = ejs.least_squares(lambda mean: mean - measured, ejs.Space.box(0, 20), budget=50)
        >>> print(f"{fit.x:.2f} +- {fit.x_std:.2f}, with squares of {fit.fun:.2f}")
        10.00 +- 0.91, with squares of 10.00
    """

    residuals: Array
    """Those at `x`, as one vector."""
    covariance: Array | None
    """Of the variables, in the order of `x`'s flattened leaves, and scaled by the residuals' variance. See
    `x_std` for what is not a number. None above 2,000 variables, and with `eggroll`."""

    @property
    def x_std(self) -> PyTree:
        """Each variable's standard deviation, shaped like `x`.

        It is inf where the data cannot tell the variable, and 0 where it is fixed. It is NaN for one that is
        on a bound or an integer, which the others' then take as given; and for all if the job was stopped, or
        had no evaluations left to measure them.
        """
        if self.covariance is None:
            return None
        xp: Any = np if isinstance(self.covariance, np.ndarray) and not is_traced(self) else jnp
        leaves, structure = jax.tree.flatten(self.x)
        layout = Layout(structure, tuple(np.shape(leaf)[self.covariance.ndim - 2 :] for leaf in leaves))
        return layout.unflatten(xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1)))
