"""How well an algorithm follows a problem that changes."""

import dataclasses
from typing import Any

import numpy as np

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.record import Record
from evojax_suite.core.result import Result
from evojax_suite.problems.problem import Problem
from evojax_suite.runner.minimize import minimize


@dataclasses.dataclass(frozen=True)
class Measures:
    """Errors above the problem's optimum (values, if that is unknown), one for each run.

    Example:
        >>> import evojax_suite as ejs
        >>> peaks = ejs.problems.make("moving-peaks", every=500)
        >>> measures = ejs.study.dynamic.measure(peaks, "de", budget=2_000, runs=3)
        >>> print(all(measures.best_before_change < measures.offline_error))
        True
    """

    best_before_change: np.ndarray
    """The mean over the environments, the last included, of the best error found in each."""
    offline_error: np.ndarray
    """The mean over all evaluations of the best error since the last change."""
    result: Result
    """Its history has "fun", "time" and both measures so far, as values: "before_change" and "offline"."""


def measure(
    problem: Problem,
    algorithm: str | Optimizer[Any],
    *,
    budget: int,
    record: Record | None = None,
    **options: Any,
) -> Measures:
    """Run an algorithm on a changing problem, and take the field's two usual measures.

    Args:
        problem: a dynamic one, such as "moving-peaks".
        algorithm, budget, record: as in `minimize`.
        options: its other keywords.

    Returns:
        The `Measures`.

    Example:
        >>> import evojax_suite as ejs
        >>> peaks = ejs.problems.make("moving-peaks", every=500)
        >>> measures = ejs.study.dynamic.measure(peaks, "de", budget=2_000, runs=3)
        >>> measures.offline_error.shape
        (3,)
    """
    if not isinstance(problem, Problem) or problem.changes is None:
        raise ValueError(
            f"problem must be a dynamic one, such as 'moving-peaks' from problems.make, got {problem!r}"
        )
    record = Record() if record is None else record
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record, got {record!r}")
    at = record.at
    if at is not None and np.max(at) < budget:  # the measures are read from the last snapshot
        at = np.append(at, budget)
    asked = [record.fields] if isinstance(record.fields, str) else record.fields
    fields = (*asked, "fun", "time", "before_change", "offline")
    result = minimize(
        problem,
        algorithm=algorithm,
        budget=budget,
        changes=dataclasses.replace(problem.changes, offline=True),
        record=dataclasses.replace(record, fields=fields, at=at),
        **options,
    )
    history: Any = result.history
    optimum = 0.0 if problem.optimum is None else np.asarray(problem.optimum, float)
    before_change, offline = (
        np.asarray(history[name], float)[..., -1] - optimum for name in ("before_change", "offline")
    )
    return Measures(best_before_change=before_change, offline_error=offline, result=result)
