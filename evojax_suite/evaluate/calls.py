"""Between rows of arrays and a host function's own arguments and answers."""

from typing import Any

import numpy as np

from evojax_suite.core.space import Space
from evojax_suite.evaluate.caller import Call
from evojax_suite.evaluate.host import Host


def calls_of(
    host: Host, space: Space, places: list[Any], x: list[np.ndarray], args: Any = (), keys: Any = None
) -> tuple[list[Any], list[Call]]:
    """The calls for these rows of the leaves `x`, after the place or the list of places that each answers."""
    arrays: Any = [
        a.take(places, 0) for a in (x if keys is None else [*x, keys])
    ]  # fun may keep or change them
    if space.kinds is not None:
        for leaf, options in enumerate(space.kinds.options):
            if options:
                arrays[leaf] = [options[index] for index in arrays[leaf].tolist()]
            elif arrays[leaf].ndim == 1 and not host.batched:
                arrays[leaf] = arrays[leaf].tolist()
    if host.batched:
        size = max(-(-len(places) // (host.workers or 1)), 1) if host.batched is True else host.batched
        places, *arrays = ([a[i : i + size] for i in range(0, len(a), size)] for a in (places, *arrays))
    points, structure = arrays[0], space.layout.structure
    if structure.num_nodes > 1:
        points = map(structure.unflatten, zip(*arrays[: len(x)], strict=True))
    if keys is None:
        return places, [((point, *args), {}) for point in points]
    return places, [((point, *args), {"key": key}) for point, key in zip(points, arrays[-1], strict=True)]


def rows_of(host: Host, answer: Any, count: int) -> Any:
    """An answer for each point of the call."""
    if not host.batched:
        return [answer]
    if np.shape(answer)[:1] != (count,):
        raise ValueError(
            f"a batched function must return {count} rows for {count} points, got shape {np.shape(answer)}"
        )
    return np.asarray(answer)
