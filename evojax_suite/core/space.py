"""Where to search.

Users see points shaped like their bounds. Algorithms see flat *search coordinates*: a variable's own
units, except that a log-scaled one is its logarithm and an integer is a real that gets rounded. Between the
two are flat *own values*, in which a choice or a step is its number. encoding.py has the other kinds.
"""

import dataclasses
import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from evojax_suite.core import bounds, encoding, memory
from evojax_suite.core.aliases import PyTree
from evojax_suite.core.bounds import FIRST_STEP as FIRST_STEP
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.layout import Layout
from evojax_suite.core.run_spaces import each_runs
from evojax_suite.core.trees import is_traced, static_field
from evojax_suite.core.variables import Kinds
from evojax_suite.jax_private import inside_a_trace
from evojax_suite.kernels import random, ranges, ranking
from evojax_suite.kernels.minima import at_most


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Space:
    """A search space: make one with `Space.box`, `Space.of` or `Space.around`.

    The function gets points shaped like the bounds. An algorithm sees flat rows of search coordinates, in
    which a log-scaled variable is its logarithm; the other methods here are for algorithms.

    Example:
        >>> import evojax_suite as ejs
        >>> ejs.Space.box(lower={"mass": 1.0, "angles": [0, 0]}, upper={"mass": 9.0, "angles": [90, 90]})
        Space.box(dim=3, float32)
    """

    low: Array
    """Limits in search coordinates. Without bounds they are vast, but finite."""
    high: Array
    width: Array
    """The range of the starting region, to which default steps are relative. 0 for a fixed variable."""
    start: Array | None
    """The starting point in search coordinates, if one was given."""
    limits: Array | None
    """The user's flat bounds as two rows, where they differ from `low` and `high`."""
    log: Array | None
    """Mask of the log-scaled variables, if any."""
    integer: Array | None
    """Mask of the integer variables, if any."""
    layout: Layout = static_field()
    bounded: bool = static_field()
    """False for `Space.around`."""
    corner: Array | None = None
    """The low corner of the starting region, where that is not the whole box."""
    choice: Array | None = None
    """Mask of the integers that index options without an order, if any."""
    kinds: Kinds | None = static_field(default=None)
    """For `Space.of`."""
    narrow: bool = static_field(default=False)
    """Whether points are float32 although the search is in float64."""
    uneven: tuple[int, ...] = static_field(default=())
    """For `Space.around`, the places of the matrices whose `scale` is not one number."""
    permutations: tuple[tuple[int, int], ...] = static_field(default=())
    """Where each one's keys start and stop. They count as integers."""
    conditions: tuple[tuple[int, int, int, int], ...] = static_field(default=())
    """Where some variables start and stop, and a choice's place and the index that it must have for them."""
    own: Any = None
    """If runs have bounds or starts of their own, `per_run` of those arrays. The others then span all."""

    @classmethod
    @standard_promotion()
    def box(
        cls,
        lower: PyTree,
        upper: PyTree,
        *,
        log: PyTree = False,
        integer: PyTree = False,
        x0: PyTree = None,
        scale: PyTree = None,
        dim: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> Self:
        """Variables between inclusive bounds.

        Args:
            lower, upper: arrays or matching pytrees; a scalar stands for every variable beneath it. A
                variable with `lower == upper` is fixed. Either bound may be infinite. Labelled arrays, such
                as pandas' Series, are matched by label, in the order of `lower`. These two, `x0` and
                `scale` may be `per_run`.
            log: which variables to search on a logarithmic scale.
            integer: which variables take whole values (handed over as floats). In these two masks, keys that
                are left out count as False.
            x0: a first point to evaluate, and to search from.
            scale: about how long the first steps are. By default it follows the range or, where that is
                infinite or reaches beyond ±1e15, the distance from `x0` to a near bound or to 0.
            dim: the number of variables, when both bounds are scalars.
            dtype: float32 or float64; by default that of the arrays given, else JAX's default. A host
                function can have float64 whatever JAX's mode.

        Returns:
            A space whose points are shaped like the bounds.

        Example:
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.box([1e-5, 1], [1, 12], log=[True, False], integer=[False, True])
            >>> space.dim
            2
        """
        given = {"lower": lower, "upper": upper, "log": log, "integer": integer, "x0": x0, "scale": scale}
        return _as_jax(cls(**each_runs(lambda given: bounds.box(given, dim, dtype), given)))

    @classmethod
    @standard_promotion()
    def of(cls, variables: PyTree, *, dtype: DTypeLike | None = None) -> Self:
        """Named variables of any kind.

        Args:
            variables: a `Real`, an `Integer`, a `Choice` or a `Permutation`, or a pytree of them. If only
                some have an `x0`, the others begin in the middle of their ranges. A bound, `x0` or `scale`
                may be `per_run`, but not a choice's, or the bound that steps count from.
            dtype: as for `Space.box`.

        Returns:
            A space whose points have that structure. A host function gets Python's `float` and `int` and the
            option itself; a JAX function gets arrays, with integers for integers and for indices.

        Example:
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.of({"kernel": ejs.Choice(["poly", "rbf"]), "degree": ejs.Integer(1, 6)})
            >>> loss = ejs.host(lambda p: abs(p["degree"] - 3) + (p["kernel"] != "rbf"))
            >>> row = ejs.minimize(loss, space, "random-search", budget=100).rows()[0]
            >>> row["kernel"], row["degree"]
            ('rbf', 3)
        """
        return _as_jax(cls(**encoding.of(variables, dtype)))

    @classmethod
    @standard_promotion()
    def around(cls, x0: PyTree, scale: PyTree = 1.0, *, dtype: DTypeLike | None = None) -> Self:
        """Variables without bounds, such as a network's weights.

        Where an option is a share of a variable's range, that range is `scale / 0.3` here. So the usual
        `sigma` of 0.3 gives steps of `scale`.

        Args:
            x0: the first point: an array, or any pytree of arrays.
            scale: about how long the first steps are. It broadcasts like a bound, and 0 fixes a variable.
                Either may be `per_run`.
            dtype: as for `Space.box`.

        Returns:
            A space whose points are shaped like `x0`.

        Example:
            >>> import numpy as np
            >>> import evojax_suite as ejs
            >>> ejs.Space.around({"w": np.zeros((4, 2), np.float32), "b": 0.0}, scale=0.1).dim
            9
        """
        given = {"x0": x0, "scale": scale}
        return _as_jax(cls(**each_runs(lambda given: bounds.around(**given, dtype=dtype), given)))

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.layout.size

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float width of search coordinates, values and states."""
        return self.low.dtype

    @property
    def point_dtype(self) -> np.dtype[Any]:
        """The float width of the points that the function gets."""
        return np.dtype(np.float32) if self.narrow else self.dtype

    @property
    def eps(self) -> float:
        """The points' relative resolution."""
        return float(np.finfo(self.point_dtype).eps)

    @property
    def is_box(self) -> bool:
        """Whether the starting region is the whole space."""
        return self.bounded and self.corner is None

    @property
    def lower(self) -> PyTree:
        """The lower bounds, shaped like a point."""
        return self._bound(0)

    @property
    def upper(self) -> PyTree:
        """The upper bounds, shaped like a point."""
        return self._bound(1)

    @property
    def centre(self) -> Array:
        """The middle of the starting region, in search coordinates."""
        if self.corner is not None:
            return self.corner + self.width / 2
        return self.low + self.width / 2 if self.bounded or self.start is None else self.start

    @standard_promotion()
    def sample(self, key: Array, rows: int) -> Array:
        """Uniform rows from the starting region, in search coordinates."""
        corner = self.low if self.bounded else self.centre - self.width / 2
        corner, dtype = corner if self.corner is None else self.corner, self.point_dtype
        x = corner.astype(dtype) + self.width.astype(dtype) * random.uniform(key, (rows, self.dim), dtype)
        return x.astype(self.dtype)

    def first_point(self, key: Array) -> Array:
        """Where a search from one point begins: the given start, or else a uniform point."""
        return self.sample(key, 1)[0] if self.start is None else self.start

    @standard_promotion()
    def clip(self, x: Array) -> Array:
        """Move search coordinates into the limits; NaN goes to the lower one."""
        return at_most(jnp.where(x > self.low, x, self.low), self.high)

    def rounded(self, x: Array) -> Array:
        """The nearest search coordinates that the points' float width can hold."""
        return lax.reduce_precision(x, 8, 23) if self.narrow else x

    @standard_promotion()
    def settled(self, x: Array) -> Array:
        """Search coordinates within the limits, with each integer on its value. A permutation's keys are
        its items' places, and what is switched off is at the centre."""
        x = _by_permutation(self, self.clip(x), jnp, inverse=True)
        if self.integer is None or self.limits is None:
            return self.rounded(x)
        log = False if self.log is None else self.log
        whole = jnp.clip(jnp.floor(jnp.where(log, jnp.exp(jnp.where(log, x, 0)), x) + 0.5), *self.limits)
        x = jnp.where(self.integer, jnp.where(log, jnp.log(jnp.where(log, whole, 1)), whole), self.rounded(x))
        return jnp.where(switched_on(self, x), x, self.centre) if self.conditions else x

    @standard_promotion()
    def grain(self, x: Array) -> Array:
        """The distance between neighbouring integers near `x`; 0 for real and fixed variables."""
        if self.integer is None:
            return jnp.zeros_like(x)
        step = 1 if self.log is None else jnp.where(self.log, jnp.exp(-self.clip(x)), 1)
        return jnp.where(self.integer & (self.width > 0), step, jnp.zeros_like(x))

    @standard_promotion()
    def decode(self, x: Array) -> PyTree:
        """The user's points for search coordinates within the limits; leading axes are kept."""
        return self.as_points(own_values(self, x))

    def as_points(self, flat: Any) -> Any:
        """Rows of the variables' own values, in the structure and the types of points."""
        leaves = self.layout.split(flat.astype(self.point_dtype) if self.narrow or self.kinds else flat)
        if self.kinds is not None:
            leaves = typed(self, leaves, self.point_dtype)
        return self.layout.structure.unflatten(leaves)

    def point_shapes(self) -> Any:
        """A point's arrays, without numbers."""
        whole = self.kinds.whole if self.kinds else [False] * len(self.layout.shapes)
        return self.layout.structure.unflatten(
            jax.ShapeDtypeStruct(shape, f"i{self.point_dtype.itemsize}" if is_whole else self.point_dtype)
            for shape, is_whole in zip(self.layout.shapes, whole, strict=True)
        )

    def of_its_run(self) -> Self:
        """Once `share_of` has picked a run's arrays."""
        return self if self.own is None else dataclasses.replace(self, own=None, **self.own)

    def widened(self) -> Self:
        """The same points, searched in float64 so that their values can keep all their digits."""
        if self.dtype == np.float64:
            return self
        wide = jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, jax.device_get(self))
        return dataclasses.replace(wide, narrow=True)

    @standard_promotion()
    def _bound(self, side: int) -> Any:
        leaves = self.layout.split(own_bounds(self)[side])
        pairs = itertools.zip_longest(leaves, self.kinds.steps if self.kinds else ())
        return self.layout.structure.unflatten(s.values(leaf, leaf.dtype) if s else leaf for leaf, s in pairs)

    def __repr__(self) -> str:
        kind = "of" if self.kinds else "box" if self.bounded else "around"
        return f"Space.{kind}(dim={self.dim}, {getattr(self.low, 'dtype', None)})"


@standard_promotion()
def own_values(space: Space, x: Any, xp: Any = jnp) -> Any:
    """`Space.decode`, as flat rows. A compiled search stops here, and so does not grow with the leaves."""
    x = _by_permutation(space, x, xp, inverse=False)
    if space.log is not None:
        x = xp.where(space.log, xp.exp(xp.where(space.log, x, 0)), x)
    if space.integer is not None:
        x = xp.where(space.integer, xp.floor(x + 0.5), x)
    if space.limits is not None:
        x = xp.clip(x, space.limits[0], space.limits[1])
    return at_rest(space, x, xp).astype(space.point_dtype)


def at_rest(space: Space, x: Any, xp: Any) -> Any:
    """Own values with a fixed one for each variable that is switched off, so that equal points are equal."""
    if not space.conditions or space.limits is None:
        return x
    resting = np.zeros(space.dim, np.float32)
    for start, stop in space.permutations:
        resting[start:stop] = np.arange(stop - start)
    return xp.where(switched_on(space, x, xp), x, xp.clip(resting, space.limits[0], space.limits[1]))


@standard_promotion()
def switched_on(space: Space, x: Any, xp: Any = jnp) -> Any:
    """Mask of the variables whose options are chosen, in rows of either kind within the limits."""
    options, switches = np.full((1, space.dim), -1), np.zeros((1, space.dim), np.int32)
    for start, stop, switch, option in space.conditions:
        if (depth := np.count_nonzero(options[:, start] >= 0)) == len(options):
            options, switches = (np.pad(a, ((0, 1), (0, 0)), constant_values=-1) for a in (options, switches))
        options[depth, start:stop], switches[depth, start:stop] = option, switch
    indices = xp.floor(xp.minimum(x, space.high - 0.5 * (space.high > space.low))[..., switches] + 0.5)
    return xp.all((indices == options) | (options < 0), -2)


def typed(space: Space, leaves: list[Any], floats: Any) -> list[Any]:
    """The leaves of own values of `Space.of`, as integers where they are, and with each step's value."""
    assert space.kinds is not None
    whole, dressed = f"i{space.point_dtype.itemsize}", []
    for leaf, is_whole, steps in itertools.zip_longest(leaves, space.kinds.whole, space.kinds.steps):
        with standard_promotion():
            leaf = steps.values(leaf, whole if is_whole else floats) if steps else leaf
        dressed.append(leaf.astype(whole) if is_whole else leaf)
    return dressed


@standard_promotion()
def own_bounds(space: Space) -> tuple[Any, Any]:
    """The least and the largest own values, which may be infinite."""
    sides = (space.low, space.high) if space.limits is None else (space.limits[..., k, :] for k in (0, 1))
    lower, upper = sides
    if space.is_box:
        return lower, upper
    xp: Any = np if isinstance(lower, np.ndarray) and not is_traced(space) else jnp
    far = bounds.vast(space.point_dtype)
    far = far if space.integer is None else xp.where(space.integer, 1 / space.eps, far)
    is_open = [abs(abs(side) - far) <= far / 1000 for side in (lower, upper)]
    return xp.where(is_open[0], -np.inf, lower), xp.where(is_open[1], np.inf, upper)


def search_coordinates(space: Space, x: Any, xp: Any = jnp) -> Any:
    """Of rows of the variables' own values."""
    x = _by_permutation(space, x, xp, inverse=False)
    x = x if space.log is None else xp.where(space.log, xp.log(xp.where(space.log, x, 1)), x)
    if not space.conditions:
        return x
    return xp.where(switched_on(space, x, xp), x, space.centre.astype(x.dtype))


def _by_permutation(space: Space, x: Any, xp: Any, inverse: bool) -> Any:
    """With each permutation's keys replaced by their order, or by their ranks."""
    if not space.permutations:
        return x
    parts = xp.split(x, np.ravel(space.permutations), -1)
    for place in range(1, len(parts), 2):
        if xp is np:
            order = parts[place].argsort(-1, "stable")
            parts[place] = (order.argsort(-1) if inverse else order).astype(x.dtype)
        else:
            parts[place] = _sorted(parts[place], inverse)
    return xp.concatenate(parts, -1)


@jax.jit(static_argnums=1)
def _sorted(keys: Array, inverse: bool) -> Array:
    rows = jax.vmap(ranking.ranks if inverse else ranking.order)(keys.reshape(-1, keys.shape[-1]))
    return rows.reshape(keys.shape).astype(keys.dtype)


def within_range(space: Space) -> Space:
    """Under a trace, with what stands for no bound inside the range that the platform's float64 has."""
    if space.is_box or space.point_dtype != np.float64 or not inside_a_trace():
        return space
    far = bounds.vast(np.float64)

    def capped(limit: Any) -> Any:
        if not is_traced(limit):  # as a TPU would read it
            limit = jax.device_get(limit)
            limit = np.where(abs(limit) == far, np.copysign(np.inf, limit), limit)
        cap = ranges.by_range(np.float64, bounds.vast(np.float32), far)
        return jnp.where(jnp.isinf(limit), jnp.sign(limit) * cap, limit)

    low, high, limits = jax.tree.map(capped, (space.low, space.high, space.limits))
    return dataclasses.replace(space, low=low, high=high, limits=limits)


def _as_jax(space: Any) -> Any:
    """A space is worked out in NumPy, which needs no compiling, and then moved in one explicit transfer."""
    if jax.dtypes.canonicalize_dtype(space.dtype) != space.dtype:
        return space  # JAX would narrow it
    if inside_a_trace():
        return jax.tree.map(jnp.asarray, space)
    # The first array on a GPU makes JAX claim most of its memory, which a simulator may need.
    with memory.beside(memory.cpu_device()):
        return jax.device_put(space)
