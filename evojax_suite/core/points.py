"""Reading the points that a user gives, as flat rows of own values."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core import conditions
from evojax_suite.core.answer import unmasked
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.layout import name_of
from evojax_suite.core.legend import Legend
from evojax_suite.core.space import Space, at_rest, own_bounds
from evojax_suite.core.stepped import Steps
from evojax_suite.core.trees import is_traced
from evojax_suite.core.variables import indices_of, labels_of

_COARSEST = float(np.finfo(np.float32).eps)


def one(given: Any, space: Space) -> np.ndarray:
    """One point's own values, flat, if it is one of the space's."""
    try:
        _declared(space).flatten_up_to(given)
    except (ValueError, TypeError) as error:
        raise ValueError(f"x must have the structure {_declared(space)}: {error}") from None
    leaves = _spread(given, space)
    parts = []
    for name, leaf, shape, options in zip(
        space.layout.leaf_names(), leaves, space.layout.shapes, _options(space), strict=True
    ):
        if leaf is None and space.conditions and not any(each is None for each in options or ()):
            parts.append(np.full(int(np.prod(shape)), np.nan))
        elif options:
            is_array = isinstance(leaf, np.ndarray | jax.Array)
            is_index = is_array and leaf.shape == () and leaf.dtype.kind in "iu"  # as in `result.x`
            index = int(leaf) if is_index else indices_of([leaf], options)[0]
            if index not in range(len(options)):
                raise ValueError(f"{name} must be one of {list(options)!r}, got {leaf!r}")
            parts.append(np.full(1, index, float))
        elif np.shape(leaf) != shape or np.asarray(leaf).dtype.kind not in "iuf":
            raise ValueError(
                f"{name} must be {f'numbers of shape {shape}' if shape else 'a number'}, got {leaf!r}"
            )
        else:
            parts.append(np.ravel(np.asarray(leaf, float)))
    return inside(_with_places(np.concatenate(parts), space), space, space.layout.names(), steps_of(space))


def inside(x: np.ndarray, space: Space, names: list[str], steps: list[Steps | None]) -> np.ndarray:
    """A flat point at the space's resolution, or a refusal that names a variable."""
    is_inside, kept = placed(x[None], space)
    if is_inside.all():
        return kept[0]
    i = int(np.argmin(is_inside[0]))
    for start, stop in space.permutations:
        if start <= i < stop:
            got = ", ".join(f"{each:g}" for each in x[start:stop])
            name = names[i].rpartition("[")[0]
            raise ValueError(f"{name} must hold each of 0 to {stop - start - 1} once, got {got}")
    kind = "a whole number" if space.integer is not None and space.integer[i] else "a number"
    numbers = np.array([*(bound[i] for bound in own_bounds(jax.device_get(space))), x[i]], float)
    if own := steps[i]:
        kind, numbers = f"one of the steps of {own.stride / own.divisor:g}", own.values(numbers, float)
    raise ValueError(
        f"{names[i]} must be {kind} from {numbers[0]:g} to {numbers[1]:g}, got {numbers[2]:.15g}"
    )


@standard_promotion()
def placed(x: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Which values of these rows the space has, and the rows at its resolution."""
    space = jax.device_get(space)
    (lower, upper), x = (bound.astype(float) for bound in own_bounds(space)), at_rest(space, x, np)
    # Bounds are rounded inwards, which must not lose a point that lies on one.
    is_inside = (x >= lower - space.eps * abs(lower)) & (x <= upper + space.eps * abs(upper))
    is_inside &= np.isfinite(x) & (space.integer is None or ~space.integer | (x == x.round()))
    for start, stop in space.permutations:
        is_inside[:, start:stop] &= np.all(np.sort(x[:, start:stop]) == np.arange(stop - start), 1)[:, None]
    return is_inside, np.clip(x, lower, upper).astype(space.point_dtype).astype(float)


def rows(points: Any, space: Space) -> Any:
    """Flat rows, from arrays with a leading axis, from a list of points, or from a table."""
    layout = space.layout
    if hasattr(points, "to_dict") and hasattr(points, "columns"):
        return of_records(points.to_dict("records"), layout.names(), space)
    try:
        leaves = layout.structure.flatten_up_to(points)
    except ValueError as error:
        try:
            each = _one_by_one(points, space)
        except (ValueError, TypeError):
            raise ValueError(f"known's points must have the structure {_declared(space)}: {error}") from None
        leaves = [*map(list, zip(*(_spread(point, space) for point in each), strict=True))]
    xp: Any = jnp if is_traced(leaves) else np
    parts: list[Any] = []
    leaves = leaves or [[]] * len(layout.shapes)
    for leaf, shape, options in zip(leaves, layout.shapes, _options(space), strict=True):
        if hasattr(leaf, "to_numpy") and leaf.ndim == 1:
            leaf = leaf.tolist()  # a column of a table holds options, as its rows do
        leaf = leaf if xp is jnp else jax.device_get(unmasked(leaf))
        leaf = _with_gaps(leaf, shape) if space.conditions and not options else leaf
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
    return _with_places(xp.concatenate(parts, 1), space)


def _declared(space: Space) -> Any:
    """The structure of what a host function gets."""
    return space.kinds.declared[0] if space.kinds and space.kinds.declared else space.layout.structure


def _one_by_one(points: Any, space: Space) -> list[Any]:
    """From a list of points or, with variables inside options, from a column for each variable."""
    structure = _declared(space)
    if space.conditions and structure.num_nodes > 1:
        with contextlib.suppress(ValueError):
            return [*map(structure.unflatten, zip(*structure.flatten_up_to(points), strict=True))]
    return [structure.unflatten(structure.flatten_up_to(point)) for point in points]


def _spread(point: Any, space: Space) -> list[Any]:
    """A point's values, one for each leaf of the layout."""
    if space.kinds and space.kinds.declared:
        structure, variables = space.kinds.declared
        names = [name_of(path) for path, _ in jax.tree.leaves_with_path(structure.unflatten(variables))]
        point = structure.unflatten(
            map(conditions.unfilled, variables, structure.flatten_up_to(point), names)
        )
    return space.layout.structure.flatten_up_to(point)


def _with_gaps(column: Any, shape: tuple[int, ...]) -> Any:
    is_list = isinstance(column, list)
    return [np.full(shape, np.nan) if each is None else each for each in column] if is_list else column


def _with_places(x: Any, space: Space) -> Any:
    """With each step's number for its value."""
    if not (space.kinds and space.kinds.steps):
        return x
    leaves = zip(space.layout.split(x), space.kinds.steps, space.kinds.whole, strict=True)
    parts = [
        each.places(leaf, 0 if is_whole else _COARSEST) if each else leaf for leaf, each, is_whole in leaves
    ]
    sizes = map(math.prod, space.layout.shapes)
    flat = [part.reshape(*x.shape[:-1], size) for part, size in zip(parts, sizes, strict=True)]
    return (jnp if is_traced(x) else np).concatenate(flat, -1)


def steps_of(space: Space) -> list[Steps | None]:
    """Of each variable."""
    steps = Legend.of(space.kinds).steps
    leaves = zip(space.layout.leaf_names(), space.layout.shapes, strict=True)
    return [
        steps[name].at(index, shape) if name in steps else None
        for name, shape in leaves
        for index in np.ndindex(shape)
    ]


def _options(space: Space) -> tuple[Any, ...]:
    return (space.kinds and space.kinds.options) or (None,) * len(space.layout.shapes)


def _indices(given: Any, options: tuple[Any, ...]) -> np.ndarray:
    """Options or indices. Where both readings work, an array holds indices, as `result.x` does."""
    if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
        return np.zeros(())
    found = np.array(indices_of(given, options), float)
    is_index = all(isinstance(v, int | np.integer) and 0 <= v < len(options) for v in given)
    if is_index and (isinstance(given, np.ndarray) or np.isnan(found).any()):
        return np.array(given, float)
    return found


def _as_read(column: list[Any], options: tuple[Any, ...]) -> list[int | None]:
    """The indices of a table's cells. In a CSV file's column that has any text, numbers are text too."""
    texts = {str(label): index for index, label in enumerate(labels_of(options))}
    found = zip(column, indices_of(column, options), strict=True)
    return [texts.get(cell) if index is None and isinstance(cell, str) else index for cell, index in found]


def of_records(records: list[dict[Any, Any]], names: list[str], space: Space) -> np.ndarray:
    """From dicts that have these names for the variables, or the names of what a host function gets."""
    if space.conditions and records and any(name not in records[0] for name in names):
        structure = _declared(space)
        paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
        if {*(declared := [name_of(path) for path, _ in paths])} <= records[0].keys():
            return rows([structure.unflatten(map(row.get, declared)) for row in records], space)
    each = [
        own
        for own, shape in zip(_options(space), space.layout.shapes, strict=True)
        for _ in np.ndindex(shape)
    ]
    for row in records:
        if missing := [name for name in names if name not in row]:
            raise ValueError(
                f"known has no column {missing[0]!r}, only {list(row)}; name them so, or give arrays"
            )
    columns = [[row[name] for row in records] for name in names]
    table = [
        _as_read(column, own) if own else unmasked(column) for column, own in zip(columns, each, strict=True)
    ]
    return _with_places(np.array(table, float).reshape(len(names), len(records)).T, space)
