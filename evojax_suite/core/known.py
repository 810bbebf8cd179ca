"""Reading the earlier evaluations that a user gives as `known`."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core import objective
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.result import column_names
from evojax_suite.core.space import Space
from evojax_suite.core.trees import is_traced, pytree, take
from evojax_suite.core.variables import index_of

# A search is given the best so many. Their number is rounded up, so that most calls share a program.
_FEWEST_SLOTS, _MOST_SLOTS = 64, 1024


@pytree
class Evaluations:
    """Points with what the functions returned for them, a row each."""

    x: Any
    """The variables' own values, flat."""
    values: Any
    constraints: Any = None
    equalities: Any = None

    @standard_promotion()
    def within(self, space: Space) -> Self:
        """Those that are points of the space, at its resolution. The others may come from a wider one."""
        if is_traced((self, space)):
            return self
        space = jax.device_get(space)
        lower, upper = (space.layout.flatten("bound", bound, float) for bound in (space.lower, space.upper))
        # Bounds are rounded inwards, which must not lose a point that lies on one.
        inside = (self.x >= lower - space.eps * abs(lower)) & (self.x <= upper + space.eps * abs(upper))
        inside &= np.isfinite(self.x) & (space.integer is None or ~space.integer | (self.x == self.x.round()))
        if len(inside) and not inside.all(1).any():
            name = space.layout.names()[np.argmin(inside[0])]
            raise ValueError(f"none of the known points lies in the space; the first one's {name} does not")
        x = np.clip(self.x, lower, upper).astype(space.point_dtype).astype(float)
        return take(dataclasses.replace(self, x=x), inside.all(1))


@pytree
class Seeds:
    """What a search begins with: rows in search coordinates, best first."""

    x: Any
    values: Any
    constraints: Any
    """With equalities as pairs of inequalities, or None."""
    count: Any
    """The rows after so many are padding."""


def read(known: Any, space: Space) -> Evaluations:
    """From `(points, values[, constraints[, equalities]])`, or from rows such as `Result.calls` gives."""
    if hasattr(known, "to_dict") and hasattr(known, "columns"):
        known = known.to_dict("records")
    if isinstance(known, list) and all(isinstance(row, dict) for row in known):
        return _from_rows(known, space)
    if not (isinstance(known, tuple | list) and 2 <= len(known) <= 4):
        raise TypeError(
            "known must be (points, values), with their constraint values as a third item, or rows such "
            f"as result.calls(); got {type(known).__name__}"
        )
    x, (values, *limits) = _points(known[0], space), known[1:]
    values, limits = (
        _table("values", values, len(x)),
        [_table("constraints", each, len(x)) for each in limits],
    )
    if values is None:
        raise TypeError("known needs a value for each point, got None")
    return Evaluations(x=x, values=values, **dict(zip(objective.KINDS, limits, strict=False)))


@standard_promotion()
def seeds(known: Evaluations, space: Space, maximize: Any, objectives: int, tolerance: float) -> Seeds | None:
    """The best of them, for `Optimizer.init`; None if there are none."""
    if not (count := len(known.x)):
        return None
    if known.values.shape[1] != objectives:
        raise ValueError(f"known has {known.values.shape[1]} value(s) a point, but fun has {objectives}")
    xp: Any = jnp if is_traced((known, space, maximize)) else np
    log = False if space.log is None else space.log if xp is jnp else jax.device_get(space.log)
    limits = objective.as_inequalities(known.constraints, known.equalities, tolerance, xp)
    violation = xp.zeros(count) if limits is None else xp.maximum(limits, 0).sum(1)
    values = xp.where(maximize, -known.values, known.values)
    failed = ~(values < np.inf).all(1)
    keys = values[:, 0]
    if objectives > 1 and xp is np:
        import moocore

        # Within a front any order will do that is not along it, since a cut would take one end off.
        keys = moocore.pareto_rank(np.nan_to_num(values, nan=np.inf)) + np.arange(count) * 0.618 % 1
    slots = min(max(_FEWEST_SLOTS, 1 << (count - 1).bit_length()), _MOST_SLOTS)
    order = xp.lexsort((keys, violation, failed))[np.minimum(np.arange(slots), count - 1)]
    x = xp.where(log, xp.log(xp.where(log, known.x, 1)), known.x)
    with np.errstate(over="ignore"):
        rows = jax.tree.map(lambda a: xp.asarray(a)[order].astype(space.dtype), (x, known.values, limits))
    values = rows[1][:, 0] if objectives == 1 else rows[1]
    return Seeds(x=rows[0], values=values, constraints=rows[2], count=np.int32(min(count, slots)))


def _table(name: str, given: Any, count: int) -> Any:
    if given is None:
        return None
    try:
        table = jnp.asarray(given) if is_traced(given) else np.array(jax.device_get(given), float)
    except (TypeError, ValueError):
        raise TypeError(f"known's {name} must be an array of numbers, a row for each point") from None
    if table.shape[:1] != (count,):
        raise ValueError(f"known has {count} points, but its {name} have shape {table.shape}")
    return table.reshape(count, table.size // count if count else 1)


def _points(points: Any, space: Space) -> Any:
    """Flat rows, from arrays with a leading axis, from a list of points, or from a table."""
    layout = space.layout
    if hasattr(points, "to_dict") and hasattr(points, "columns"):
        return _columns(points.to_dict("records"), layout.names(), space)
    try:
        leaves = layout.structure.flatten_up_to(points)
    except ValueError as error:
        try:
            leaves = [*map(list, zip(*map(layout.structure.flatten_up_to, points), strict=True))]
        except (ValueError, TypeError):
            raise ValueError(f"known's points must have the structure {layout.structure}: {error}") from None
    xp: Any = jnp if is_traced(leaves) else np
    parts: list[Any] = []
    leaves = leaves or [[]] * len(layout.shapes)
    for leaf, shape, options in zip(leaves, layout.shapes, _options(space), strict=True):
        leaf = leaf if xp is jnp else jax.device_get(leaf)
        part = (
            xp.asarray(leaf) if xp is jnp else _indices(leaf, options) if options else np.asarray(leaf, float)
        )
        if part.shape == (0,):
            part = part.reshape(0, *shape)
        if part.shape[1:] != shape or not part.ndim or len(part) != len((parts or [part])[0]):
            raise ValueError(
                f"known's points need a leading axis of one length before the shape {shape}, got {part.shape}"
            )
        parts.append(part.reshape(len(part), int(np.prod(shape))))
    return xp.concatenate(parts, 1)


def _options(space: Space) -> tuple[Any, ...]:
    return (space.kinds and space.kinds.options) or (None,) * len(space.layout.shapes)


def _indices(given: Any, options: tuple[Any, ...]) -> np.ndarray:
    """Options or indices. Where both readings work, an array holds indices, as `result.x` does."""
    if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
        return np.zeros(())
    found = np.array([index_of(value, options) for value in given], float)
    is_index = all(isinstance(v, int | np.integer) and 0 <= v < len(options) for v in given)
    if is_index and (isinstance(given, np.ndarray) or np.isnan(found).any()):
        return np.array(given, float)
    return found


def _columns(rows: list[dict[Any, Any]], names: list[str], space: Space) -> np.ndarray:
    each = [
        own
        for own, shape in zip(_options(space), space.layout.shapes, strict=True)
        for _ in np.ndindex(shape)
    ]
    for row in rows:
        if missing := [name for name in names if name not in row]:
            raise ValueError(
                f"known has no column {missing[0]!r}, only {list(row)}; name them so, or give arrays"
            )
    table = [
        [index_of(row[name], own) if own else row[name] for name, own in zip(names, each, strict=True)]
        for row in rows
    ]
    return np.array(table, float).reshape(len(rows), len(names))


def _from_rows(rows: list[dict[Any, Any]], space: Space) -> Evaluations:
    x = _columns(rows, column_names(space.layout.names()), space)

    def numbered(name: str) -> Any:
        keys = [key for key in (rows[0] if rows else ()) if str(key).partition("[")[0] == name]
        return np.array([[row.get(key) for key in keys] for row in rows], float) if keys else None

    values = numbered("fun") if rows else np.zeros((0, 1))
    if values is None:
        raise ValueError(f"known has no column 'fun', only {list(rows[0])}")
    return Evaluations(x=x, values=values, **{kind: numbered(kind) for kind in objective.KINDS})
