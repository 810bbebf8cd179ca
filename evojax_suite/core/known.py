"""Reading the earlier evaluations that a user gives as `known`."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core import points
from evojax_suite.core.answer import KINDS, Answer, unmasked
from evojax_suite.core.archive import COLUMNS, Archive
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.per_run import PerRun, share_of
from evojax_suite.core.result import column_names
from evojax_suite.core.score import best_first
from evojax_suite.core.space import Space
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced
from evojax_suite.core.trials import BLANK, DONE, NOWHERE, Trials
from evojax_suite.core.validation import MAX_COUNT

# A search is given the best so many. Their number is rounded up, so that most calls share a program.
_FEWEST_SLOTS, _MOST_SLOTS = 64, 1024


def read(known: Any, space: Space, objectives: int | None, cells: Any = None) -> Trials:
    """From `(points, values[, constraints[, equalities]])`, or from rows such as `Result.calls` gives.

    With cells, measures follow the values.
    """
    parts = KINDS if cells is None else ("measures", *KINDS)
    if isinstance(known, Archive):
        known = _of_archive(known)
    if hasattr(known, "to_dict") and hasattr(known, "columns"):
        known = known.to_dict("records")
    if isinstance(known, list) and all(isinstance(row, dict) for row in known):
        x, tables, run = _from_rows(known, space, parts)
    elif isinstance(known, tuple | list) and 2 <= len(known) <= 2 + len(parts):
        x, run = points.rows(known[0], space), NOWHERE
        tables = [
            _table(name, each, len(x)) for name, each in zip(("values", *parts), known[1:], strict=False)
        ]
    else:
        raise TypeError(
            "known must be (points, values), with their constraint values as a third item, or rows such "
            f"as result.calls(); got {type(known).__name__}"
        )
    values, *limits = tables
    if values is None:
        raise TypeError("known needs a value for each point, got None")
    if len(x) and values.shape[1] != (wanted := objectives or max(2, values.shape[1])):
        raise ValueError(f"known has {values.shape[1]} value(s) a point, but fun has {wanted}")
    value = values[:, 0] if objectives == 1 else values
    answer = Answer(value=value, **dict(zip(parts, limits, strict=False)))
    if cells is not None and len(x) and np.shape(answer.measures)[1:] != (cells.dim,):
        raise ValueError(
            f"known needs {cells.dim} measure(s) for each point: give an archive, its rows(), or "
            "(points, values, measures)"
        )
    return _within(Trials.finished(x, answer, run), space)


def seeds(known: Trials, task: Task) -> Any:
    """What a search begins with: the best of them, first, with merged answers and padded. None for none.

    With cells it is all of them.
    """
    if not len(known.x):
        return None
    if not task.is_personal and task.space.own is None:
        return _best(known, task, len(known.x))
    if (known.run == NOWHERE).any():
        raise ValueError(
            "with per_run, known must say whose values it has: give rows with a 'run', as result.calls() does"
        )
    own = [
        _within(known[known.run == run], share_of(task.space, run).of_its_run()) for run in range(task.count)
    ]
    counts = np.array([len(each.x) for each in own])
    if not counts.all():
        raise ValueError(
            f"with per_run, known needs rows for every run, but has none for run {counts.argmin()}"
        )
    each = [_best(rows, task, int(counts.max())) for rows in own]
    return PerRun(jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *each))


@standard_promotion()
def order(known: Trials, task: Task) -> Any:
    """Their indices, best first."""
    xp: Any = jnp if is_traced((known, task.maximize)) else np
    count, answer = len(known.x), known.answer.merged(task.tolerance, xp)
    values, keys = xp.where(task.maximize, -answer.value, answer.value).reshape(count, -1), None
    if values.shape[1] > 1 and xp is np:
        import moocore

        # Within a front any order will do that is not along it, since a cut would take one end off.
        keys = moocore.pareto_rank(np.nan_to_num(values, nan=np.inf)) + np.arange(count) * 0.618 % 1
    return best_first(
        values, xp.zeros(count) if answer.constraints is None else answer.violation(xp), xp, keys
    )


@standard_promotion()
def _best(known: Trials, task: Task, most: int) -> Trials:
    xp: Any = jnp if is_traced((known, task.maximize)) else np
    slots = np.arange(max(_FEWEST_SLOTS, 1 << (most - 1).bit_length()))
    slots = slots[:_MOST_SLOTS] if task.cells is None else slots
    rows = order(known, task)[np.minimum(slots, len(known.x) - 1)]
    with np.errstate(over="ignore"):
        x, answer = jax.tree.map(
            lambda column: xp.asarray(column)[rows].astype(task.space.dtype),
            (known.x, known.answer.merged(task.tolerance, xp)),
        )
    state = np.where(slots < len(known.x), DONE, BLANK).astype(np.int32)
    return dataclasses.replace(Trials.finished(x, answer), state=state)


@standard_promotion()
def _within(known: Trials, space: Space) -> Trials:
    """Those that are points of the space, at its resolution. The others may come from a wider one."""
    if is_traced((known, space)):
        return known
    is_inside, x = points.placed(known.x, space)
    if len(is_inside) and not is_inside.all(1).any():
        name = space.layout.names()[np.argmin(is_inside[0])]
        raise ValueError(f"none of the known points lies in the space; the first one's {name} does not")
    return dataclasses.replace(known, x=x)[is_inside.all(1)]


def _of_archive(archive: Archive) -> Any:
    """Its rows or, if it is traced, all its cells, of which the empty ones then count as failed."""
    if not is_traced(archive):
        return archive.rows()
    parts, axes = (archive.x, archive.fun, archive.measures), archive.fun.ndim
    return jax.tree.map(lambda leaf: leaf.reshape(archive.fun.size, *leaf.shape[axes:]), parts)


def form(cells: Any, *kinds: str) -> str:
    """How to give them with the values of these kinds of constraint, for a message."""
    return f"({', '.join(['points', 'values', *['measures'] * (cells is not None), *kinds])})"


def _table(name: str, given: Any, count: int) -> Any:
    if given is None:
        return None
    try:
        table = jnp.asarray(given) if is_traced(given) else np.array(jax.device_get(unmasked(given)), float)
    except (TypeError, ValueError):
        raise TypeError(f"known's {name} must be an array of numbers, a row for each point") from None
    if table.shape[:1] != (count,):
        raise ValueError(f"known has {count} points, but its {name} have shape {table.shape}")
    return table.reshape(count, table.size // count if count else 1)


def _from_rows(rows: list[Any], space: Space, parts: tuple[str, ...]) -> tuple[np.ndarray, list[Any], Any]:
    """The points, a table for each part of the answers, and the runs."""
    x = points.of_records(
        rows, column_names(space.layout.names(), KINDS if parts == KINDS else COLUMNS), space
    )

    def numbered(name: str) -> Any:
        keys = [key for key in (rows[0] if rows else ()) if str(key).partition("[")[0] == name]
        keys.sort(key=lambda key: (len(key), key))  # by their numbers, whatever the table's order
        return np.array([[unmasked(row.get(key)) for key in keys] for row in rows], float) if keys else None

    values = numbered("fun") if rows else np.zeros((0, 1))
    if values is None:
        raise ValueError(f"known has no column 'fun', only {list(rows[0])}")
    runs = [row.get("run") for row in rows]
    is_numbered = all(isinstance(run, numbers.Real) and 0 <= float(run) <= MAX_COUNT for run in runs)
    return x, [values, *map(numbered, parts)], runs if is_numbered else NOWHERE
