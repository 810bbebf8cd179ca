"""A function together with its space and what is known of its optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.objective import Constrained
from evojax_suite.core.space import Space
from evojax_suite.core.trees import static_field


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem(Constrained):
    """An objective with its space and what is known of it. Call it on one point.

    A problem is a pytree whose numbers are leaves, so instances that share `function` share one compiled
    program and can be stacked for `vmap`.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=2)
        >>> bowl = ejs.problems.Problem(name="bowl", function=lambda x, data: x @ x, space=space)
        >>> print(bowl([1, 2]))
        5.0
    """

    name: str = static_field()
    function: Callable[..., Array] = static_field()
    """`function(x, data)`; a noisy one also takes `key`, and is free of noise without it."""
    space: Space
    data: Any = None
    """Shifts, rotations and whatever else tells instances apart."""
    optimum: Array | None = None
    """The lowest value, where known."""
    optimum_x: Array | None = None
    """A point that has it."""
    limits: Callable[..., Array] | None = static_field(default=None)
    """`limits(x, data)`: constraint values, feasible when <= 0."""
    noisy: bool | str = static_field(default=False)
    changes: Any = None
    """For a dynamic problem, when and how it changes."""
    objectives: int = static_field(default=1)
    true_front: Callable[[int], np.ndarray] | None = static_field(default=None)
    """`true_front(objectives)`: points on the Pareto front."""
    cells: Any = None
    """For `minimize_diverse`, a `Grid` or a `Voronoi`. `function` then returns `(value, measures)`."""
    maximize: bool = static_field(default=False)
    """With `cells`, whether higher values are better."""

    @standard_promotion()
    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Array:
        return self.function(self._checked(x), self.data, *args, **keywords)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.space.dim

    @property
    def constraints(self) -> Callable[[Any], Array] | None:
        """The function of x whose values are <= 0 when feasible, or None."""
        return None if self.limits is None else jax.tree_util.Partial(_constraints, self)

    @property
    def front(self) -> np.ndarray | None:
        """Points on the true Pareto front, one a row, where known."""
        return None if self.true_front is None else self.true_front(self.objectives)

    def _checked(self, x: Any) -> Any:
        if self.space.layout.shapes != ((self.dim,),) or self.space.layout.structure.num_nodes > 1:
            return x
        x = jnp.asarray(x, self.space.dtype)
        if x.shape != (self.dim,):
            raise ValueError(
                f"{self.name} takes one point of shape ({self.dim},), got {x.shape}; vmap it for many"
            )
        return x

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"


@standard_promotion()
def _constraints(problem: Problem, x: Any) -> Array:
    assert problem.limits is not None
    return problem.limits(problem._checked(x), problem.data)
