"""L-BFGS with finite differences. quasi_newton.py has the descent, and limited.py its Hessian."""

from typing import Any, ClassVar

from jax import Array

from evojax_suite.algorithms.local import limited, quasi_newton
from evojax_suite.algorithms.local.bfgs import BFGS
from evojax_suite.algorithms.local.limited import Limited
from evojax_suite.algorithms.local.quasi_newton import Descent
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task

_USUAL_ROWS = 64


class LBFGS(BFGS):
    """`SQP` for hundreds or thousands of variables: it keeps its last steps in place of a matrix.

    It follows bounds, constraints and equalities, and its memory is linear in D for each constraint. A
    gradient still costs D evaluations.

    Its name is "l-bfgs". `record` can keep "iterations".

    Args:
        restarts: begin again from a uniform point when a descent ends, until the budget is spent.
        memory: how many steps it keeps; by default 26,000 / D, from 8 to 128, or under constraints to 20.
        population: the rows of a batch; by default D + 1, up to 64. A gradient takes as many as it needs.

    References:
        Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization".

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> space, centre = ejs.Space.box(0, 1, dim=500), jnp.linspace(-1, 1, 500)
        >>> result = ejs.minimize(lambda x: ((x - centre) ** 2).sum(), space, "l-bfgs", budget=5_000)
        >>> bool(abs(result.x - centre.clip(0)).max() < 0.02)
        True
    """

    memory: int | None = static(None, minimum=1)
    population: int | None = static(None, minimum=2)

    reads_constraints: ClassVar[bool] = True

    def bind(self, task: Task) -> Optimizer[Any]:
        return _BoundLBFGS(**vars(self)) if type(self) is LBFGS and not task.limits else self

    def _begun(self, x: Array, run: Run) -> Descent:
        memory = self.memory or limited.usual_memory(run.space.dim, run.constraints is not None)
        return quasi_newton.begin(x, Limited.fresh(run.space, memory), run)

    def _rows(self, space: Space) -> int:
        return self.population or min(space.dim + 1, _USUAL_ROWS)


class _BoundLBFGS(LBFGS):
    """The same state and steps, without the code for constraints."""

    _constrained: ClassVar[bool] = False
