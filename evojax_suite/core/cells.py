"""How the measures of `minimize_diverse` are divided into cells."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core import validation
from evojax_suite.core.aliases import Rows
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.per_run import holds_per_run
from evojax_suite.core.trees import is_traced
from evojax_suite.kernels import tessellation

MOST_CELLS = 2**24
_MOST_CENTRES = 200_000


class Cells:
    """What `Grid` and `Voronoi` share. Each is a pytree, and so in an archive has any axis of runs."""

    FIELDS: ClassVar[tuple[str, ...]]
    lower: Any
    upper: Any

    def __init_subclass__(cls) -> None:
        def flatten(cells: Cells) -> tuple[list[Any], None]:
            return [(jax.tree_util.GetAttrKey(name), getattr(cells, name)) for name in cls.FIELDS], None

        jax.tree_util.register_pytree_with_keys(cls, flatten, cls._of)

    @classmethod
    def _of(cls, _: None, arrays: Any) -> Self:
        cells = object.__new__(cls)
        vars(cells).update(zip(cls.FIELDS, arrays, strict=True))
        return cells

    @property
    def count(self) -> int:
        """How many cells there are."""
        raise NotImplementedError

    @property
    def dim(self) -> int:
        """How many measures a point has."""
        raise NotImplementedError

    @standard_promotion()
    def index(self, measures: Rows) -> Any:
        """The cells of some measures. Those beyond the bounds count as on them.

        Args:
            measures: one point's, or an array whose last axis holds each point's.

        Returns:
            Their places along an archive's axis of cells, or -1 where a measure is NaN or infinite.
        """
        cells = jax.tree.map(lambda leaf: leaf[(0,) * (self.lower.ndim - 1)], self)  # every run's are alike
        xp: Any = jnp if is_traced((cells, measures)) else np
        cells, given = jax.tree.map(xp.asarray, cells), xp.atleast_1d(xp.asarray(measures))
        if given.shape[-1] != self.dim:
            raise ValueError(f"these cells are for {self.dim} measure(s) a point, got shape {given.shape}")
        rows = given.reshape(-1, self.dim)
        rows = rows.astype(xp.result_type(rows, cells.lower))
        inside = xp.minimum(xp.where(rows > cells.lower, rows, cells.lower), cells.upper)
        return xp.where(xp.isfinite(rows).all(1), cells._places(inside, xp), -1).reshape(given.shape[:-1])[()]

    def _places(self, rows: Any, xp: Any) -> Any:
        raise NotImplementedError


class Grid(Cells):
    """Equal boxes, for one to about three measures.

    Cells are numbered row by row, so `archive.fun.reshape(grid.shape)` is the map. A measure on an edge
    belongs to the cell above it, and one beyond a bound to the outermost cell.

    Args:
        lower, upper: each measure's bounds; one number stands for all.
        shape: how many intervals each measure has.

    Example:
        >>> import evojax_suite as ejs
        >>> grid = ejs.Grid([0, -1], [10, 1], (5, 4))
        >>> print(grid.count, grid.index([3.0, 0.7]), grid.centres[7])
        20 7 [3.   0.75]
    """

    FIELDS = ("edges",)

    @standard_promotion()
    def __init__(self, lower: Rows | float, upper: Rows | float, shape: int | Sequence[int]) -> None:
        sizes = [validation.whole_number("each of a grid's shape", size) for size in np.ravel(shape)]
        lower, upper = _bounds(lower, upper, len(sizes) if np.ndim(shape) else None)
        sizes = sizes if np.ndim(shape) else sizes * len(lower)
        if math.prod(sizes) > MOST_CELLS:
            raise ValueError(
                f"a grid of shape {tuple(sizes)} has over {MOST_CELLS:,} cells; use fewer, or Voronoi"
            )
        xp: Any = jnp if is_traced((lower, upper)) else np
        # The product comes first, so that an edge that should be a whole number is one.
        self.edges = tuple(
            xp.append(low + (high - low) * np.arange(size) / size, high)
            for low, high, size in zip(lower, upper, sizes, strict=True)
        )
        """For each measure, those of its intervals."""

    @property
    def shape(self) -> tuple[int, ...]:
        """How many intervals each measure has."""
        return tuple(edges.shape[-1] - 1 for edges in self.edges)

    @property
    def count(self) -> int:
        """How many cells there are."""
        return math.prod(self.shape)

    @property
    def dim(self) -> int:
        """How many measures a point has."""
        return len(self.edges)

    @property
    def lower(self) -> Any:
        """Each measure's lower bound."""
        return self._stacked([edges[..., 0] for edges in self.edges])

    @property
    def upper(self) -> Any:
        """Each measure's upper bound."""
        return self._stacked([edges[..., -1] for edges in self.edges])

    @property
    def centres(self) -> Any:
        """The measures in the middle of each cell."""
        places = zip(self.edges, np.unravel_index(np.arange(self.count), self.shape), strict=True)
        return self._stacked([(edges[..., place] + edges[..., place + 1]) / 2 for edges, place in places])

    def _stacked(self, arrays: list[Any]) -> Any:
        return (jnp if is_traced(self) else np).stack(arrays, -1)

    def _places(self, rows: Any, xp: Any) -> Any:
        places = 0
        for column, edges, size in zip(rows.T, self.edges, self.shape, strict=True):
            # Rounding could cross an edge, so the nearest one has the last word.
            edge = ((column - edges[0]) / (edges[-1] - edges[0]) * size + 0.5).astype(np.int32)
            edge = xp.clip(edge, 0, size - 1)
            places = size * places + xp.maximum(edge - (column < edges[edge]), 0)
        return places

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape})"


class Voronoi(Cells):
    """A given number of cells of about equal volume, for any number of measures.

    A point's cell is that of the nearest centre, with each measure scaled by its range. Measures beyond the
    bounds count as on them.

    Args:
        lower, upper: each measure's bounds. At least one must be a list, unless `count` is an array.
        count: how many cells. Their centres are found by k-means, and are always the same. Or else the
            centres themselves, a row each, such as typical measures from data.

    References:
        Vassiliades, Chatzilygeroudis and Mouret (2018), "Using centroidal Voronoi tessellations to scale up
        the multidimensional archive of phenotypic elites algorithm".

    Example:
        >>> import evojax_suite as ejs
        >>> cells = ejs.Voronoi([0, 0, 0, 0], 1, 50)
        >>> print(cells.centres.shape, cells.index(cells.centres[7]))
        (50, 4) 7
    """

    FIELDS = ("lower", "upper", "shares")

    @standard_promotion()
    def __init__(self, lower: Rows | float, upper: Rows | float, count: int | ArrayLike | Rows) -> None:
        if np.ndim(count) == 0:
            self.lower, self.upper = _bounds(lower, upper, None)
            count = validation.whole_number("count", count, maximum=_MOST_CENTRES)
            self.shares = tessellation.centroids(count, self.dim).copy()
            """The centres, with each measure scaled to lie between 0 and 1."""
            return
        centres = _numbers("the centres", count)
        if centres.ndim != 2 or not centres.size:
            raise ValueError(f"count must be a number, or centres with a row each, got shape {centres.shape}")
        self.lower, self.upper = _bounds(lower, upper, centres.shape[1])
        self.shares = self._scaled(centres)
        if not is_traced(self) and (abs(self.shares - 0.5) > 0.5 + 1e-6).any():
            raise ValueError("the centres must lie between lower and upper")

    @property
    def count(self) -> int:
        """How many cells there are."""
        return self.shares.shape[-2]

    @property
    def dim(self) -> int:
        """How many measures a point has."""
        return self.lower.shape[-1]

    @property
    @standard_promotion()
    def centres(self) -> Any:
        """The measures at each cell's centre."""
        return self.lower[..., None, :] + self.shares * (self.upper - self.lower)[..., None, :]

    def _scaled(self, rows: Any) -> Any:
        return (rows - self.lower) / (self.upper - self.lower)

    def _places(self, rows: Any, xp: Any) -> Any:
        if xp is jnp:
            return tessellation.nearest(self._scaled(rows), jnp.asarray(self.shares))
        from scipy.spatial import KDTree

        return KDTree(self.shares).query(self._scaled(rows))[1]

    def __repr__(self) -> str:
        return f"Voronoi(dim={self.dim}, count={self.count})"


def checked(cells: Any) -> Cells:
    """The keyword `cells`. An archive's own are those of its first run."""
    if not isinstance(cells, Cells):
        raise TypeError(
            f"cells must be a Grid(lower, upper, shape) or a Voronoi(lower, upper, count), got {cells!r}"
        )
    cells = cells if is_traced(cells) else jax.device_get(cells)
    return jax.tree.map(lambda leaf: leaf[(0,) * (cells.lower.ndim - 1)], cells)


def in_width(cells: Cells, dtype: Any) -> Cells:
    """Rounded up, so that a measure of this type lies on the same side of an edge as it did."""

    def cast(array: Array) -> Any:
        if is_traced(array):
            return array.astype(dtype)
        with np.errstate(over="ignore"):
            near = np.asarray(array, dtype)
        if not np.isfinite(near).all():
            raise ValueError(f"the bounds of cells are beyond the range of {near.dtype}")
        is_low = (near < array) & (np.asarray(array).itemsize > near.itemsize)
        return np.where(is_low, np.nextafter(near, near.dtype.type(np.inf)), near)

    return jax.tree.map(cast, cells)


def as_stored(cells: Cells) -> dict[str, Any]:
    """Their arrays, under the names that files have for them."""
    if isinstance(cells, Grid):
        return {f"edges{measure}": edges for measure, edges in enumerate(cells.edges)}
    return dict(vars(cells))


def from_stored(arrays: dict[str, Any]) -> Cells:
    """The reverse."""
    if "shares" in arrays:
        return Voronoi._of(None, [arrays[name] for name in Voronoi.FIELDS])
    return Grid._of(None, [tuple(arrays[f"edges{measure}"] for measure in range(len(arrays)))])


def require_measures(cells: Cells, count: int) -> None:
    """Refuse a function that returns another number of measures than the cells have."""
    if count != cells.dim:
        raise ValueError(f"fun returns {count} measure(s) for a point, but the cells are for {cells.dim}")


def _bounds(lower: Any, upper: Any, dim: int | None) -> tuple[Any, Any]:
    lower, upper = _numbers("lower", lower), _numbers("upper", upper)
    lengths = {len(bound) for bound in (lower, upper) if bound.ndim} | ({dim} if dim is not None else set())
    if max(lower.ndim, upper.ndim) > 1 or len(lengths) > 1 or 0 in lengths:
        wanted = "each measure" if dim is None else f"each of {dim} measure(s)"
        raise ValueError(
            f"the cells' lower and upper must be one number, or one for {wanted}; got shapes {lower.shape} "
            f"and {upper.shape}"
        )
    xp: Any = jnp if is_traced((lower, upper)) else np
    if xp is np and not np.all(lower < upper):
        raise ValueError(f"the cells' lower must be below their upper, got {lower} and {upper}")
    zeros = xp.zeros(lengths.pop() if lengths else 1)
    return lower + zeros, upper + zeros


def _numbers(name: str, given: Any) -> Any:
    if holds_per_run(given):
        raise TypeError(f"every run has the same cells, so {name} cannot be per_run")
    if is_traced(given):
        return jnp.asarray(given, float)
    try:
        numbers = np.array(jax.device_get(given), float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} of cells must be numbers, got {given!r}") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} of cells must be finite, got {given!r}")
    return numbers
