"""Gauss-Newton descents, begun again from uniform points. marquardt.py has the method."""

from functools import partial
from typing import Any

from jax import Array

from evojax_suite.algorithms.local import marquardt
from evojax_suite.algorithms.local.bfgs import sized_by_start
from evojax_suite.algorithms.local.marquardt import Descent
from evojax_suite.algorithms.local.sqp import SQP
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.evaluate.host import Host
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import cond_any


class GaussNewton(SQP):
    """The quickest way to a fit's nearest minimum, within bounds: for `least_squares`.

    It takes trust-region steps on a linear model of the residuals. Where it is given no residuals, or there
    are constraints, it is `SQP`. Integers keep the values that a descent begins with.

    Its name is "gauss-newton". `record` can keep "iterations".

    Args:
        restarts: begin again from a uniform point when a descent ends, until the budget is spent.
        interpolate: save evaluations, by correcting the model from each trial for as long as that works. If
            not, save generations, by measuring it anew with each trial. By default a host function does,
            unless it is batched or has `workers`; and a JAX function, unless its budget is from about 12 to
            100 times D + 1.

    References:
        Moré (1978), "The Levenberg-Marquardt algorithm: implementation and theory".

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> def rosenbrock(x):
        ...     return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], 1 - x[1]])
        >>> fit = ejs.least_squares(rosenbrock, ejs.Space.around([-1.2, 1.0]), "gauss-newton", budget=50)
        >>> print(fit.x.round(3))
        [1. 1.]
    """

    interpolate: bool | None = static(None, choices=(True, False))

    def bind(self, task: Task) -> Optimizer[Any]:
        if task.loss is None or task.limits:
            return SQP(restarts=self.restarts).bind(task)
        chosen = interpolates(task) if self.interpolate is None else self.interpolate
        return _OnResiduals(restarts=self.restarts, interpolate=chosen)


def interpolates(task: Task) -> bool | None:
    """Whether a job waits for each evaluation, and not for each generation. None for a JAX function."""
    return task.workers <= 1 and not task.fun.batched if isinstance(task.fun, Host) else None


class _OnResiduals(Optimizer[Descent]):
    restarts: bool = static(True)
    interpolate: bool | None = static(None)

    def start(self, key: Array, run: Run) -> tuple[Descent, Array]:
        return self.propose(key, marquardt.begin(run.space.first_point(key), sized_by_start(run)), run)

    def propose(self, key: Array, state: Descent, run: Run) -> tuple[Descent, Array]:
        def anew() -> Descent:
            point_key, size_key = random.split(key)
            return marquardt.begin(
                marquardt.restart(size_key, run.space.sample(point_key, 1)[0], run.space), sized_by_start(run)
            )

        if self.restarts:
            is_over = state.finished | marquardt.is_outclassed(state, run)
            state = cond_any(is_over, anew, state)
        return state, marquardt.asked(state, run.space.dim + 1, run.space)[0]

    def wanted(self, state: Descent, run: Run) -> Array:
        return marquardt.asked(state, run.space.dim + 1, run.space)[1]

    def update(self, key: Array, state: Descent, told: Population, run: Run) -> Descent:
        run = sized_by_start(run)
        now = marquardt.told(state, told, run)
        return cond_any(now.turns, partial(marquardt.turned, now, self.interpolate, run, now.turns), now)

    def converged(self, state: Descent, run: Run) -> Array | bool:
        return False if self.restarts else state.finished

    def traces(self, state: Descent, run: Run) -> dict[str, Array]:
        return {"iterations": state.iterations}
