"""The entry point for quality-diversity."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from evojax_suite.core import cells as kinds
from evojax_suite.core.aliases import Count, Key
from evojax_suite.core.answer import EQUALITY_TOLERANCE
from evojax_suite.core.archive import Archive
from evojax_suite.core.carry import Carry
from evojax_suite.core.cells import Grid, Voronoi
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.record import Record
from evojax_suite.core.space import Space
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced
from evojax_suite.dynamic.changes import Changes
from evojax_suite.evaluate.host import Host
from evojax_suite.problems.problem import Problem
from evojax_suite.runner.drive import carrying
from evojax_suite.runner.keywords import naming_ours
from evojax_suite.runner.minimize import from_keywords
from evojax_suite.storage.files import PathLike


@naming_ours
def minimize_diverse(
    fun: Callable[..., Any],
    space: Space | None = None,
    algorithm: str | Optimizer[Any] = "auto",
    *,
    cells: Grid | Voronoi | None = None,
    budget: Count,
    runs: int | None = None,
    key: Key = 0,
    args: tuple[Any, ...] = (),
    target: ArrayLike | None = None,
    maximize: bool | None = None,
    constraints: Callable[..., Any] | bool | None = None,
    equalities: Callable[..., Any] | bool | None = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
    keep_feasible: bool = False,
    noisy: bool | str = False,
    changes: Changes | None = None,
    known: Archive | Iterable[Any] | None = None,
    has_aux: bool = False,
    carry: Carry | None = None,
    data: Iterable[Any] | None = None,
    record: bool | int | str | Sequence[str] | Record | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
    callback: Callable[[Archive], Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | None = None,
) -> Archive:
    """Find the best point for every cell of some measures: a map of good solutions that differ.

    A point whose measures lie beyond the cells' bounds goes to the nearest cell. One with a NaN or infinite
    measure counts as a failed evaluation, and goes to none.

    Args:
        fun: takes one point, and returns `(value, measures)`. A JAX function, `host(...)` or a problem.
        algorithm: a name from `algorithms.names(diverse=True)`, or such an optimizer.
        cells: a `Grid` or a `Voronoi`; a problem brings its own.
        target: stop a run once any elite is this good.
        maximize: look for the highest values. By default the lowest, unless a problem says otherwise.
        constraints, equalities: as in `minimize`; with True, `fun` returns their values after the measures.
            Only a feasible point fills a cell.
        noisy: as in `minimize`. Elites are evaluated again, and hold their cells by their mean value and mean
            measures. `archive.fun` is then a mean of fresh draws, with a `standard_error`.
        known: an earlier `Archive`, its `rows()` or `calls()`, or `(points, values, measures)` and then any
            constraint values. They are filed before the search begins.
        record: as in `minimize`. The history has "coverage" and "qd_score" too. Its "fun" and "x" are those
            of the best elite, and the field "map" has every cell's value.
        space, budget, runs, key, args, equality_tolerance, keep_feasible, has_aux, data: as in `minimize`.
        seconds, progress, callback, checkpoint, checkpoint_every, devices: as in `minimize`.
        changes, carry: refused, since elites from different times could not be compared.

    Returns:
        An `Archive`, with each run's elites.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> def arm(angles):
        ...     turned = jnp.cumsum(angles)
        ...     return jnp.var(angles), jnp.stack([jnp.cos(turned).mean(), jnp.sin(turned).mean()])
        >>> space, cells = ejs.Space.box(-3, 3, dim=6), ejs.Grid(-1, 1, (6, 6))
        >>> archive = ejs.minimize_diverse(arm, space, cells=cells, budget=20_000, runs=2)
        >>> print(archive.x.shape, archive.coverage > 0.8)
        (2, 36, 6) [ True  True]
    """
    keywords, problem = dict(locals()), fun.fun if isinstance(fun, Host) else fun
    if isinstance(problem, Problem):
        cells = problem.cells if cells is None else cells
        maximize = problem.maximize if maximize is None else maximize
    keywords |= {"cells": kinds.checked(cells), "maximize": False if maximize is None else maximize}
    archive = from_keywords(**keywords, objectives=1)
    if archive.standard_error is not None and not is_traced(archive):
        with carrying(lambda: archive):
            _warn_if_unmeasured(archive)
    return archive


def _warn_if_unmeasured(archive: Archive) -> None:
    """A job that was stopped says so itself."""
    filled, errors, status = jax.device_get((archive.filled, archive.standard_error, archive.status))
    lacking = np.sum(filled & np.isinf(errors) & (status != Status.INTERRUPTED)[..., None])
    if lacking > filled.sum() / 4:
        warnings.warn(
            f"{lacking} of {filled.sum()} elites had under two fresh draws at the end, so their "
            "standard_error is inf and their fun may flatter them; give fewer cells, or more budget, "
            "time or data",
            stacklevel=4,
        )
