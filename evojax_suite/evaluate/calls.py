"""Between rows of arrays and a host function's own arguments and answers."""

from typing import Any

import numpy as np

from evojax_suite.core.answer import as_part, parts_of, unmasked
from evojax_suite.core.space import Space
from evojax_suite.evaluate.host import Host

Call = tuple[tuple[Any, ...], dict[str, Any]]


def calls_of(
    host: Host, space: Space, places: list[int], x: np.ndarray, args: Any = (), keys: Any = None
) -> tuple[list[Any], list[Call]]:
    """The calls for these rows of `x`, after the place or the list of places that each answers."""
    rows = x.take(places, 0).astype(space.point_dtype, copy=False)  # a copy, which fun may keep or change
    is_flat = space.layout.shapes == (x.shape[1:],)
    leaves = [rows] if is_flat else [*map(np.ascontiguousarray, space.layout.split(rows))]
    arrays: list[Any] = [*leaves] if keys is None else [*leaves, keys.take(places, 0)]
    if space.kinds is not None:
        for leaf, (is_whole, options) in enumerate(zip(space.kinds.whole, space.kinds.options, strict=True)):
            array = arrays[leaf].astype(f"i{space.point_dtype.itemsize}") if is_whole else arrays[leaf]
            if options:
                array = [options[index] for index in array.tolist()]
            elif array.ndim == 1 and not host.batched:
                array = array.tolist()
            arrays[leaf] = array
    answered: Any = places
    if host.batched:
        size = max(-(-len(places) // (host.workers or 1)), 1) if host.batched is True else host.batched
        answered, *arrays = ([a[i : i + size] for i in range(0, len(a), size)] for a in (places, *arrays))
    points, structure = arrays[0], space.layout.structure
    if structure.num_nodes > 1:
        points = map(structure.unflatten, zip(*arrays[: len(leaves)], strict=True))
    if keys is None:
        return answered, [((point, *args), {}) for point in points]
    return answered, [((point, *args), {"key": key}) for point, key in zip(points, arrays[-1], strict=True)]


def rows_of(host: Host, names: list[str], returned: Any, count: int) -> list[dict[str, Any]]:
    """For each point of a call, the parts of an `Answer` that its function gives. If it failed, none."""
    if returned is None:
        return [{}] * count
    parts = parts_of(returned, names[1:]) if names[0] == "value" else {names[0]: returned}
    columns = [_each(unmasked(part), count) if host.batched else [part] for part in parts.values()]
    return [
        {name: as_part(name, part, np).astype(float) for name, part in zip(parts, row, strict=True)}
        for row in zip(*columns, strict=True)
    ]


def _each(part: Any, count: int) -> np.ndarray:
    if np.shape(part)[:1] != (count,):
        raise ValueError(
            f"a batched function must return {count} rows for {count} points, got shape {np.shape(part)}"
        )
    return np.asarray(part)
