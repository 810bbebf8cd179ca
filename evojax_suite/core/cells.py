"""How the measures of `minimize_diverse` are divided into cells."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evojax_suite.core import validation
from evojax_suite.core.aliases import Rows
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.per_run import holds_per_run
from evojax_suite.core.trees import is_traced
from evojax_suite.kernels import tessellation

MOST_CELLS = 2**24
_MOST_CENTRES = 200_000
# So little below an edge counts as on it: as a share of the bounds' size, and at most of an interval.
_ROUNDING, _MOST_ROUNDING = 2.0**-22, 1e-3


class Cells:
    """What `Grid` and `Voronoi` share. Each is a pytree, and so in an archive has any axis of runs."""

    FIELDS: ClassVar[tuple[str, ...]]
    lower: Any
    upper: Any
    shares: Any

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
        return self.lower.shape[-1]

    @property
    @standard_promotion()
    def centres(self) -> Any:
        """The measures at each cell's centre."""
        return self.lower[..., None, :] + self.shares * (self.upper - self.lower)[..., None, :]

    @standard_promotion()
    def index(self, measures: Rows) -> Any:
        """The cells of some measures. Those beyond the bounds count as on them.

        Args:
            measures: one point's, or an array whose last axis holds each point's.

        Returns:
            Their places along an archive's axis of cells, or -1 where a measure is NaN or infinite.
        """
        cells = checked(self)
        xp: Any = jnp if is_traced((cells, measures)) else np
        cells, given = jax.tree.map(xp.asarray, cells), xp.atleast_1d(xp.asarray(measures))
        if given.shape[-1] != self.dim:
            raise ValueError(f"these cells are for {self.dim} measure(s) a point, got shape {given.shape}")
        rows = given.reshape(-1, self.dim)
        rows = rows.astype(xp.result_type(rows, cells.lower))
        inside = xp.minimum(xp.where(rows > cells.lower, rows, cells.lower), cells.upper)
        return xp.where(xp.isfinite(rows).all(1), cells._places(inside, xp), -1).reshape(given.shape[:-1])[()]

    def _scaled(self, rows: Any) -> Any:
        return (rows - self.lower) / (self.upper - self.lower)

    def _places(self, rows: Any, xp: Any) -> Any:
        raise NotImplementedError


class Grid(Cells):
    """Equal boxes, for one to about three measures.

    Cells are numbered row by row, so `archive.fun.reshape(grid.shape)` is the map. A measure on an edge,
    to within float32's rounding, belongs to the cell above it, and one beyond a bound to the outermost cell.

    Args:
        lower, upper: each measure's bounds; one number stands for all.
        shape: how many intervals each measure has.

    Example:
        >>> import evojax_suite as ejs
        >>> grid = ejs.Grid([0, -1], [10, 1], (5, 4))
        >>> print(grid.count, grid.index([3.0, 0.7]), grid.centres[7])
        20 7 [3.   0.75]
    """

    FIELDS = ("lower", "upper", "cuts")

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
        slack = _ROUNDING * xp.maximum(abs(lower), abs(upper))
        slack = xp.minimum(slack, _MOST_ROUNDING * (upper - lower) / np.array(sizes))
        self.lower, self.upper = lower, upper
        self.cuts = tuple(
            low + (high - low) * (np.arange(size) / size) - less
            for low, high, size, less in zip(lower, upper, sizes, slack, strict=True)
        )
        """For each measure, the least value of each of its intervals."""

    @property
    def shape(self) -> tuple[int, ...]:
        """How many intervals each measure has."""
        return tuple(cuts.shape[-1] for cuts in self.cuts)

    @property
    def count(self) -> int:
        """How many cells there are."""
        return math.prod(self.shape)

    @property
    def shares(self) -> np.ndarray:
        """The centres, with each measure scaled to lie between 0 and 1."""
        return (np.indices(self.shape).reshape(self.dim, -1).T + 0.5) / self.shape

    def _places(self, rows: Any, xp: Any) -> Any:
        places = 0
        for share, column, cuts in zip(self._scaled(rows).T, rows.T, self.cuts, strict=True):
            # Rounding could cross a cut, so the nearest one has the last word.
            cut = xp.clip((share * len(cuts) + 0.5).astype(np.int32), 0, len(cuts) - 1)
            places = len(cuts) * places + xp.maximum(cut - (column < cuts[cut]), 0)
        return places

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape})"


class Voronoi(Cells):
    """A given number of cells of about equal volume, for any number of measures.

    A point's cell is that of the nearest centre, with each measure scaled by its range. Measures beyond the
    bounds count as on them.

    Args:
        lower, upper: each measure's bounds; one number stands for all. Two numbers are for one measure.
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

    def _places(self, rows: Any, xp: Any) -> Any:
        if xp is jnp:
            return tessellation.nearest(self._scaled(rows), jnp.asarray(self.shares))
        from scipy.spatial import KDTree

        return KDTree(self.shares).query(self._scaled(rows))[1]

    def __repr__(self) -> str:
        return f"Voronoi(dim={self.dim}, count={self.count})"


def checked(cells: Any) -> Cells:
    """The keyword `cells`. An archive's have an axis of runs, which goes."""
    if not isinstance(cells, Cells):
        raise TypeError(
            f"cells must be a Grid(lower, upper, shape) or a Voronoi(lower, upper, count), got {cells!r}"
        )
    cells = cells if is_traced(cells) else jax.device_get(cells)
    first = jax.tree.map(lambda leaf: leaf[(0,) * (cells.lower.ndim - 1)], cells)
    if not is_traced(cells) and not jax.tree.all(jax.tree.map(lambda a, b: np.all(a == b), cells, first)):
        raise ValueError("these runs have different cells; take one's, with archive.run(i)")
    return first


def in_width(cells: Cells, dtype: Any) -> Cells:
    """Rounded up, so that a measure of this type lies on the same side of a cut as it did."""
    if is_traced(cells):
        return jax.tree.map(lambda array: jnp.asarray(array, dtype), cells)

    def cast(array: np.ndarray) -> np.ndarray:
        near = array.astype(dtype)
        return np.where(near < array, np.nextafter(near, near.dtype.type(np.inf)), near)

    with np.errstate(over="ignore", invalid="ignore"):
        near = jax.tree.map(cast, cells)
        steps = np.hstack([near.upper - near.lower, *map(np.diff, getattr(near, "cuts", ()))])
    if not np.all((steps > 0) & (steps < np.inf)):
        raise ValueError(
            f"{np.dtype(dtype)} cannot tell cells from {cells.lower} to {cells.upper} apart; shift and scale "
            "the measures, or use float64"
        )
    return near


def as_stored(cells: Cells) -> dict[str, Any]:
    """Their arrays, under the names that files have for them."""
    arrays = dict(vars(cells))
    cuts = arrays.pop("cuts", ())
    return arrays | {f"cuts{measure}": each for measure, each in enumerate(cuts)}


def from_stored(arrays: dict[str, Any]) -> Cells:
    """The reverse."""
    bounds = arrays["lower"], arrays["upper"]
    if "shares" in arrays:
        return Voronoi._of(None, [*bounds, arrays["shares"]])
    return Grid._of(None, [*bounds, tuple(arrays[f"cuts{measure}"] for measure in range(len(arrays) - 2))])


def require_measures(cells: Cells, count: int) -> None:
    """Refuse a function that returns another number of measures than the cells have."""
    if count != cells.dim:
        advice = "; give their lower or upper as a list, with a bound for each" * (cells.dim == 1)
        raise ValueError(
            f"fun returns {count} measure(s) for a point, but the cells are for {cells.dim}{advice}"
        )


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
