"""BFGS with finite differences, begun again from uniform points. quasi_newton.py has the method."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from jax import Array

from evojax_suite.algorithms.local import quasi_newton
from evojax_suite.algorithms.local.dense import Dense
from evojax_suite.algorithms.local.quasi_newton import Descent
from evojax_suite.core import bounds
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static
from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.fusion import in_place


@pytree
class BFGSState(Descent):
    rows: Array
    wanted: Array


class BFGS(Optimizer[BFGSState]):
    """The quickest way to a smooth function's nearest minimum, within bounds. Not for noise or plateaus.

    A batch holds a gradient, in D + 1 rows, or else one trial of a line search. Integers keep the values that
    a descent begins with. Under constraints it sees only their summed violation: use `SQP`.

    Its name is "bfgs". `record` can keep "iterations".

    Args:
        restarts: begin again from a uniform point when a descent ends, until the budget is spent.

    References:
        Nocedal and Wright (2006), "Numerical optimization", chapters 6 and 8.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.around([-1.2, 1.0])
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = ejs.minimize(rosenbrock, space, "bfgs", budget=300)
        >>> bool(result.fun < 1e-8)
        True
    """

    restarts: bool = static(True)

    _constrained: ClassVar[bool] = True

    def start(self, key: Array, run: Run) -> tuple[BFGSState, Array]:
        state = self._asking(self._begun(run.space.first_point(key), sized_by_start(run)), run.space)
        return state, state.rows

    def propose(self, key: Array, state: BFGSState, run: Run) -> tuple[BFGSState, Array]:
        def anew() -> BFGSState:
            return self._asking(self._begun(run.space.sample(key, 1)[0], sized_by_start(run)), run.space)

        if self.restarts:
            state = cond_any(state.finished | quasi_newton.is_outclassed(state, run), anew, state)
        return state, state.rows

    def wanted(self, state: BFGSState, run: Run) -> Array:
        return state.wanted

    def update(self, key: Array, state: BFGSState, told: Population, run: Run) -> BFGSState:
        run, space, constrained = sized_by_start(run), run.space, self._constrained
        now, turns = select(
            state.searching,
            quasi_newton.searched(state, told, 1, run, constrained),
            quasi_newton.measured(state, told, run, constrained),
        )
        now = in_place(now)
        turned = partial(quasi_newton.turned, now, ~state.searching, run, constrained, turns)
        return self._asking(cond_any(turns, turned, now), space)

    def converged(self, state: BFGSState, run: Run) -> Array | bool:
        return False if self.restarts else state.finished

    def traces(self, state: BFGSState, run: Run) -> dict[str, Array]:
        return {"iterations": state.iterations}

    def bind(self, task: Task) -> Optimizer[Any]:
        is_ours = type(self).__module__.startswith(__package__)
        return _BoundBFGS(**vars(self)) if is_ours and not task.limits else super().bind(task)

    def _begun(self, x: Array, run: Run) -> Descent:
        return quasi_newton.begin(x, Dense.fresh(run.space), run)

    def _rows(self, space: Space) -> int:
        return space.dim + 1

    def _asking(self, descent: Descent, space: Space) -> BFGSState:
        rows, wanted = quasi_newton.asked(descent, self._rows(space), 1, space)
        fields: Any = vars(descent) | {"rows": rows, "wanted": wanted}
        return BFGSState(**fields)


class _BoundBFGS(BFGS):
    """The same state and steps, without the code for constraints."""

    _constrained: ClassVar[bool] = False


def sized_by_start(run: Run) -> Run:
    """With the ranges that suit `x0`, if there is one."""
    if run.space.start is None:
        return run
    return replace(run, space=bounds.sized_at(run.space.start, run.space))
