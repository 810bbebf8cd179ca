"""Objectives that change during a run: when they do, and how an algorithm's rows move if they move."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import validation
from evojax_suite.core.aliases import Count
from evojax_suite.core.guest import isolated, standard_promotion
from evojax_suite.core.layers.changes import Following, TrackingState
from evojax_suite.core.layers.layer import Steps
from evojax_suite.core.optimizer import Optimizer, task_of
from evojax_suite.core.options import Options, static, tunable
from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run, State, as_count
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced


class Move(Protocol):
    """A pytree that displaces the individuals at each change."""

    def moved(self, key: Array, x: Array, space: Space) -> Array:
        """The new place of each row, in search coordinates."""


def _period(name: str, value: Any) -> Any:
    def whole(leaf: Any) -> Any:
        counts = [validation.whole_number(name, count) for count in np.ravel(leaf).tolist()]
        return np.array(counts, np.int32).reshape(np.shape(leaf))

    if is_traced(value):
        return jax.tree.map(lambda count: as_count(name, count), value)
    if isinstance(value, list | tuple) or np.ndim(value):
        raise TypeError(f"{name} must be one whole number, or per_run(...) of them, got {value!r}")
    return jax.tree.map(whole, value)


class Tracking(Optimizer[TrackingState]):
    """What `Changes.wrap` returns."""

    algorithm: Optimizer[Any]
    changes: Any
    """The `Changes` that made it."""

    @property
    def reads_constraints(self) -> bool:  # type: ignore[override]
        return self.algorithm.reads_constraints

    @property
    def _layer(self) -> Following:
        return Following(Steps(self.algorithm), self.changes)

    def change(self, state: State) -> State:
        """Announce that the objective has changed. Ask again: rows asked before this are put off."""
        if state.x.ndim != 2:
            raise ValueError("state holds several runs; call the method under jax.vmap")
        return _change(self, state)

    def bind(self, task: Task) -> "Tracking":
        if task.is_audited:
            raise ValueError(
                "an estimate needs an objective that holds still; give noisy=True to step, not to init"
            )
        return dataclasses.replace(self, algorithm=self.algorithm.bind(task))

    def start(self, key: Array, run: Run) -> tuple[TrackingState, Array]:
        return self._layer.start(key, run)

    def wanted(self, state: TrackingState, run: Run) -> Array:
        """Asked of the first rows only: `advance` sees to the others."""
        return self._layer.within_environment(state.wrapped.wanted, state.clock)

    def advance(self, state: State, score: Score) -> State:
        return self._layer.tell(state, score)

    def objective_args(self, state: TrackingState) -> tuple[Array, ...]:
        return (state.clock.time, *self.algorithm.objective_args(state.wrapped.inner))

    @standard_promotion()
    def traces(self, state: TrackingState, run: Run) -> dict[str, Array]:
        wrapped, clock, best = state.wrapped, state.clock, run.best.score
        means = {"before_change": clock.before_change.including(best.value, best.feasible)}
        means |= {"offline": clock.offline} if self.changes.offline else {}
        return (
            self.algorithm.traces(wrapped.inner, dataclasses.replace(run, generation=wrapped.generation))
            | {
                name: jnp.where(mean.count > 0, clock.sign * mean.value, jnp.nan)
                for name, mean in means.items()
            }
            | {"time": clock.time - clock.fresh}
        )


@jax.jit
@isolated
def _change(tracking: Tracking, state: State) -> State:
    return task_of(tracking, state).optimizer._layer.changed(state)


class Changes(Options):
    """Says that the objective is `fun(x, time, *args)`, where `time` counts the changes so far.

    After a change, the points that the algorithm has stored are evaluated again, at the budget's expense. An
    algorithm that converges starts afresh round the best point. The result is the best point of the last
    environment that was evaluated.

    Args:
        every: how long an environment lasts. Without it, only `change` on the wrapped optimizer ends one.
        unit: "evaluations", or "generations", which leave out the first population and the re-evaluations.
        collapse: at a change, start afresh if the next rows span less than this share of every range. 0 never
            does.
        move: displaces the individuals at each change. An algorithm that searches from a mean starts afresh.
        offline: whether to keep the trace "offline", which takes a little time at every evaluation.

    Example:
        >>> import evojax_suite as ejs
        >>> def drifting(x, time):
        ...     return abs(x[0] - time)
        >>> space, changes = ejs.Space.box(-5, 5, dim=1), ejs.Changes(every=1_000)
        >>> print(ejs.minimize(drifting, space, "cmaes", budget=2_900, changes=changes).x.round(2))
        [2.]
    """

    every: Count | None = dataclasses.field(default=None, metadata={"check": _period})
    unit: str = static("evaluations", choices=("evaluations", "generations"))
    collapse: Any = tunable(1e-3, 0)
    move: Move | None = None
    offline: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.move is not None and not hasattr(self.move, "moved"):
            raise TypeError(f"Changes's move must have a method moved(key, x, space), got {self.move!r}")

    def wrap(self, optimizer: Optimizer[Any]) -> Tracking:
        """Prepare an algorithm for a changing objective, in a loop of your own.

        Args:
            optimizer: any algorithm for one objective.

        Returns:
            An optimizer with the usual methods, and `change(state)`, which ends an environment.
        """
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"wrap takes an optimizer such as algorithms.make('de'), got {optimizer!r}")
        if isinstance(optimizer, Tracking):
            raise ValueError("the algorithm is wrapped for changes already; pass the plain algorithm")
        if optimizer.multi:
            raise ValueError(f"changes are for one objective, but {type(optimizer).__name__} is for several")
        return Tracking(algorithm=optimizer, changes=self)
