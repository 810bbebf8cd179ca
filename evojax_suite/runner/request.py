"""The arguments of `minimize` and `minimize_pareto`: checked, completed from a problem, and made a job."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite import algorithms
from evojax_suite.core import checks, registry
from evojax_suite.core.optimizer import Optimizer, checked_target
from evojax_suite.core.space import Space
from evojax_suite.core.trees import is_traced
from evojax_suite.kernels import random
from evojax_suite.problems.problem import Problem
from evojax_suite.runner.frozen import freeze
from evojax_suite.runner.history import recorder
from evojax_suite.runner.host import Host
from evojax_suite.runner.job import Job, is_per_run


@dataclasses.dataclass(kw_only=True)
class Request:
    """See `minimize` for the fields."""

    fun: Any
    space: Any
    algorithm: Any
    budget: Any
    runs: int | None
    key: Any
    args: tuple[Any, ...]
    maximize: Any
    constraints: Any
    noisy: bool
    record: Any
    progress: bool | None
    callback: Callable[[Any], Any] | None
    checkpoint: Any
    checkpoint_every: float | None
    devices: Any
    target: Any = None
    changes: Any = None
    objectives: int | None = 1
    """None for several, if only `fun` can tell how many."""

    def __post_init__(self) -> None:
        self._check_functions()
        self._complete_from_problem()
        self._check_settings()

    @property
    def count(self) -> int:
        """The number of runs."""
        return self.runs or 1

    @property
    def hosted(self) -> bool:
        """Whether the objective and constraints are called from Python."""
        return isinstance(self.fun, Host) or isinstance(self.constraints, Host)

    @property
    def constraint_function(self) -> Any:
        """The constraints, if they are a function of their own."""
        return None if self.constraints is True else self.constraints

    def job(self) -> Job:
        """What to run. An unknown number of objectives is taken to be two, until it has been counted."""
        objectives, optimizer = self.objectives or 2, self._optimizer()
        known = (self.space, self.budget, self.constraints is not None)
        job = Job(
            optimizer=optimizer,
            pruned=optimizer if is_traced(self.budget) else optimizer.pruned(*known),
            space=self.space,
            key=random.as_key(self.key),
            budget=jnp.asarray(self.budget, np.int32),
            target=self.target,
            maximize=self.maximize,
            recorder=recorder(self.record, self.budget, multi=objectives > 1),
            call=None if self.hosted else freeze((self.fun, self.constraint_function, self.args)),
            paired=self.constraints is True,
            noisy=self.noisy,
            objectives=objectives,
        )
        for leaf in jax.tree.leaves(list(filter(is_per_run, jax.tree.leaves((job, self.args), is_per_run)))):
            if np.shape(leaf)[:1] != (self.count,):
                raise ValueError(
                    f"per_run needs a leading axis of length runs={self.count}, got shape {np.shape(leaf)}"
                )
        return job

    def _check_functions(self) -> None:
        if not callable(self.fun):
            advice = "; make it with problems.make" if isinstance(self.fun, str) else ""
            raise TypeError(f"fun must be a function or a problem, got {self.fun!r}{advice}")
        if not (self.constraints is None or self.constraints is True or callable(self.constraints)):
            raise TypeError(
                f"constraints must be one function of x that returns them all, got {self.constraints!r}"
            )
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of the result so far, got {self.callback!r}")
        if not isinstance(self.args, tuple | list):
            raise TypeError(
                f"args must be a tuple, got {type(self.args).__name__}; for one argument write args=(value,)"
            )
        self.args, self.noisy = tuple(self.args), checks.flag("noisy", self.noisy)

    def _complete_from_problem(self) -> None:
        problem = self.fun.fun if isinstance(self.fun, Host) else self.fun
        if not isinstance(problem, Problem):
            return
        if (problem.objectives == 1) != (self.objectives == 1):
            entry = "minimize" if problem.objectives == 1 else "minimize_pareto"
            raise ValueError(f"{problem.name} has {problem.objectives} objective(s); use {entry}")
        for name in ("space", "constraints", "changes", "objectives"):
            if getattr(self, name) is None:
                setattr(self, name, getattr(problem, name))
        self.noisy |= problem.noisy

    def _check_settings(self) -> None:
        if not isinstance(self.space, Space):
            raise TypeError(f"space must come from Space.box or Space.around, got {self.space!r}")
        if not is_traced(self.budget):
            self.budget = checks.whole_number("budget", self.budget)
        if self.runs is not None:
            self.runs = checks.whole_number("runs", self.runs)
        if self.target is not None and not is_per_run(self.target):
            self.target = jnp.asarray(checked_target(self.target), self.space.dtype)
        if not is_traced(self.maximize):
            self.maximize = np.asarray(self.maximize)
            if self.maximize.dtype != bool:
                raise TypeError(f"maximize must be True or False, got {self.maximize.tolist()!r}")
        if self.changes is not None and not hasattr(self.changes, "wrap"):
            raise TypeError(f"changes must be a Changes, such as Changes(every=5000), got {self.changes!r}")
        if self.progress is not None:
            self.progress = checks.flag("progress", self.progress)
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise ValueError("checkpoint_every needs a file to save to; give checkpoint=path too")

    def _optimizer(self) -> Optimizer[Any]:
        optimizer = self.algorithm
        if isinstance(optimizer, str):
            by_default = self.objectives != 1 and registry.plain(optimizer) == "auto"
            optimizer = algorithms.make(algorithms.PARETO_DEFAULT if by_default else optimizer)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"algorithm must be a name or an optimizer such as algorithms.DE(), got {optimizer!r}"
            )
        # One type for every number, so that f=1 and f=0.5 share a compiled program.
        optimizer = jax.tree.map(lambda number: jnp.asarray(number, self.space.dtype), optimizer)
        return optimizer if self.changes is None else self.changes.wrap(optimizer)
