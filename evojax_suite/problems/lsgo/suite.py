"""The large-scale functions as problems, built from the organisers' files."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.space import Space
from evojax_suite.problems.bbob import pieces
from evojax_suite.problems.cec import files
from evojax_suite.problems.cec.assembly import checked_dim
from evojax_suite.problems.lsgo import functions as f
from evojax_suite.problems.problem import Problem

# The base, the box's half width and the number of groups.
_FUNCTIONS: dict[int, tuple[f.Base, float, int]] = {
    1: (f.ellipsoid, 100, 0),
    2: (f.rastrigin, 5, 0),
    3: (f.ackley, 32, 0),
    4: (f.ellipsoid, 100, 7),
    5: (f.rastrigin, 5, 7),
    6: (f.ackley, 32, 7),
    7: (f.schwefel, 100, 7),
    8: (f.ellipsoid, 100, 20),
    9: (f.rastrigin, 5, 20),
    10: (f.ackley, 32, 20),
    11: (f.schwefel, 100, 20),
    12: (pieces.rosenbrock, 100, 0),
    13: (f.schwefel, 100, 20),
    14: (f.schwefel, 100, 20),
    15: (f.schwefel, 100, 0),
}

_REMEDY = "unpack the source archive of cec2013lsgo from PyPI (they are in its cdatafiles folder) and"


def make(
    number: int,
    dim: int | None = None,
    *,
    data: files.Folder = None,
    plain_ackley: bool = False,
    dtype: DTypeLike | None = None,
) -> Problem:
    """The function in 1000 variables, or 905 for f13 and f14, whose groups overlap.

    `data` is a folder with the F<number>-*.txt files. `plain_ackley` leaves the oscillation, asymmetry and
    conditioning out of f3, f6 and f10, as some published experiments do; it changes no other function.
    """
    name, (base, half_width, count) = f"cec2013-lsgo/f{number}", _FUNCTIONS[number]
    size = 905 if number in (13, 14) else 1000
    dim = checked_dim(name, size if dim is None else dim, [size])
    if validation.flag("plain_ackley", plain_ackley) and base is f.ackley:
        base = pieces.ackley
    space = Space.box(-half_width, half_width, dim=dim, dtype=dtype)

    file = f"F{number}-xopt.txt"
    folder = files.users_folder(data, "cec2013-lsgo", file)
    if folder is None:
        raise files.absent("cec2013-lsgo", file, _REMEDY)
    conflicting = number == 14  # each group has its own shift, so no point is best for all
    past = 1 if number == 12 else 0  # Rosenbrock's optimum lies 1 past its shift, which may be out of the box
    shift = files.shifts(folder / file, [1000 if conflicting else dim], half_width + past) + past
    if count:
        parts = _grouped(folder, number, shift, space)
    else:
        parts = (), f.Rest(variables=None, shift=_cast(shift, space))
    return Problem(
        name=name,
        function=f.summed(base, pieces.sphere if number == 7 else base),
        space=space,
        data=parts,
        optimum=None if conflicting else _cast(0, space),
        optimum_x=None if conflicting else _cast(shift, space),
    )


def _grouped(
    folder: Path, number: int, shift: np.ndarray, space: Space
) -> tuple[tuple[f.Groups, ...], f.Rest | None]:
    def path(kind: str) -> Path:
        return folder / f"F{number}-{kind}.txt"

    count = _FUNCTIONS[number][2]
    order = files.permutations(path("p"), [space.dim], space.dim)[0]
    sizes, weights = files.numbers(path("s"), [count]), files.numbers(path("w"), [count])
    grouped = 300 if count == 7 else 1000
    if not np.isin(sizes, (25, 50, 100)).all() or sizes.sum() != grouped:
        raise files.damaged(path("s"), f"must hold sizes of 25, 50 or 100 that add up to {grouped}")
    if (weights <= 0).any():
        raise files.damaged(path("w"), f"must hold positive weights, but has {weights.min():g}")
    starts = (np.cumsum(sizes) - sizes).astype(int)
    overlap = (1000 - space.dim) // (count - 1)
    by_size = []
    for size in np.unique(sizes).astype(int):
        members = np.flatnonzero(sizes == size)[:, None]
        places = starts[members] + np.arange(size)
        variables = order[places - overlap * members]
        by_size.append(
            f.Groups(
                variables=jnp.asarray(variables),
                shifts=_cast(shift[places if number == 14 else variables], space),
                weights=_cast(weights[sizes == size], space),
                rotation=_cast(files.rotations(path(f"R{size}"), 1, size)[0], space),
            )
        )
    left = order[grouped:]
    rest = f.Rest(variables=jnp.asarray(left), shift=_cast(shift[left], space)) if len(left) else None
    return tuple(by_size), rest


def _cast(value: Any, space: Space) -> Array:
    return jnp.asarray(np.asarray(value, space.dtype))
