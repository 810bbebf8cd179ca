"""Between rows of arrays and a host function's own arguments and answers."""

from typing import Any

import numpy as np

from evojax_suite.core import conditions
from evojax_suite.core.answer import KINDS, as_part, parts_of, unmasked
from evojax_suite.core.space import Space, typed
from evojax_suite.evaluate.host import Host

Call = tuple[tuple[Any, ...], dict[str, Any]]


def calls_of(
    host: Host, space: Space, places: list[int], x: np.ndarray, args: Any = (), keys: Any = None, **given: Any
) -> tuple[list[Any], list[Call]]:
    """The calls for these rows of `x`, after the place or the list of places that each answers.

    `given` are keywords for all of them.
    """
    rows = x.take(places, 0).astype(space.point_dtype, copy=False)  # a copy, which fun may keep or change
    is_flat = space.layout.shapes == (x.shape[1:],)
    leaves = [rows] if is_flat else [*map(np.ascontiguousarray, space.layout.split(rows))]
    structure = space.layout.structure
    if space.kinds is not None:
        structure, leaves = _as_declared(space, leaves, bool(host.batched))
    arrays: list[Any] = [*leaves] if keys is None else [*leaves, keys.take(places, 0)]
    answered: Any = places
    if host.batched:
        size = max(-(-len(places) // (host.workers or 1)), 1) if host.batched is True else host.batched
        answered, *arrays = ([a[i : i + size] for i in range(0, len(a), size)] for a in (places, *arrays))
    points = arrays[0]
    if structure.num_nodes > 1:
        points = map(structure.unflatten, zip(*arrays[: len(leaves)], strict=True))
    if keys is None:
        return answered, [((point, *args), given) for point in points]
    return answered, [
        ((point, *args), {"key": key} | given) for point, key in zip(points, arrays[-1], strict=True)
    ]


def _as_declared(space: Space, leaves: list[Any], is_batched: bool) -> tuple[Any, list[Any]]:
    """The structure of the variables, and a column of each one's values."""
    kinds: Any = space.kinds
    columns = typed(space, leaves, np.float64)  # a step's value has all its digits
    for leaf, (column, options) in enumerate(zip(columns, kinds.options, strict=True)):
        if options:
            columns[leaf] = [options[index] for index in column.tolist()]
        elif column.ndim == 1 and not is_batched:
            columns[leaf] = column.tolist()
    if kinds.declared is None:
        return space.layout.structure, columns
    (structure, variables), rows = kinds.declared, range(len(leaves[0]))
    parts = zip(variables, structure.flatten_up_to(space.layout.structure.unflatten(columns)), strict=True)
    return structure, [
        [conditions.filled(each, part, row) for row in rows] if conditions.branches_of(each) else part
        for each, part in parts
    ]


def rows_of(host: Host, names: list[str], returned: Any, count: int) -> list[dict[str, Any]]:
    """For each point of a call, the parts of an `Answer` that its function gives. If it failed, none."""
    if returned is None:
        return [{}] * count
    parts = parts_of(returned, names[1:], names[0]) if names[0] not in KINDS else {names[0]: returned}

    def column(name: str, part: Any) -> list[Any]:
        if name == "aux":
            return _each_aux(part, count) if host.batched else [part]
        each: Any = [part]
        if host.batched and name == "measures":
            each = _each(_in_rows(part), count)
        elif host.batched:
            each = (
                _each_aux(part, count)
                if name == "residuals" and isinstance(part, dict)
                else _each(unmasked(part), count)
            )
        return [as_part(name, one, np).astype(float) for one in each]

    columns = [column(name, part) for name, part in parts.items()]
    return [dict(zip(parts, row, strict=True)) for row in zip(*columns, strict=True)]


def _each_aux(aux: Any, count: int) -> list[Any]:
    """A list or an array has an item for each point. A dict or a tuple holds such."""
    if aux is None:
        return [None] * count
    if isinstance(aux, dict | tuple):
        members = [_each_aux(member, count) for member in (aux.values() if isinstance(aux, dict) else aux)]
        rows = [[member[row] for member in members] for row in range(count)]
        if isinstance(aux, dict):
            return [dict(zip(aux, row, strict=True)) for row in rows]
        return [*map(getattr(aux, "_make", tuple), rows)]
    if ((len(aux),) if isinstance(aux, list) else np.shape(aux)[:1]) != (count,):
        raise ValueError(
            f"a batched function's aux must have an item for each of {count} points, got {aux!r}"
        )
    return [*(aux if isinstance(aux, list) else np.asarray(aux))]


def _in_rows(measures: Any) -> Any:
    """A list could hold the points or the measures, and there may be as many of both."""
    if isinstance(measures, list) and np.ndim(measures) > 1:
        raise TypeError(
            "a batched function's measures must be an array with a row for each point, or a tuple with an "
            "array for each measure; got a list"
        )
    return np.transpose(unmasked(measures)) if isinstance(measures, tuple) else unmasked(measures)


def _each(part: Any, count: int) -> np.ndarray:
    if np.shape(part)[:1] != (count,):
        raise ValueError(
            f"a batched function must return {count} rows for {count} points, got shape {np.shape(part)}"
        )
    return np.asarray(part)
