"""Where to search.

Users see points shaped like their bounds. Algorithms see flat *search coordinates*: a variable's own
units, except that a log-scaled one is its logarithm and an integer is a real that gets rounded.
"""

import copy
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.guest import inside_a_trace, standard_promotion
from evojax_suite.core.layout import Layout, as_arrays
from evojax_suite.core.trees import is_traced, static_field
from evojax_suite.kernels import random

FIRST_STEP = 0.3
"""The usual first step, as a share of `Space.width`. For `Space.around` that step is `scale`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Space:
    """A search space: make one with `Space.box` or `Space.around`."""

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

    @classmethod
    @standard_promotion()
    def box(
        cls,
        lower: Any,
        upper: Any,
        *,
        log: Any = False,
        integer: Any = False,
        x0: Any = None,
        dim: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> Self:
        """Variables between inclusive bounds.

        Args:
            lower, upper: arrays or matching pytrees; a scalar stands for every variable beneath it.
                A variable with `lower == upper` is fixed.
            log: which variables to search on a logarithmic scale.
            integer: which variables take whole values (handed over as floats). In these two masks,
                keys that are left out count as False.
            x0: a first point to evaluate, and to search from.
            dim: the number of variables, when both bounds are scalars.
            dtype: float32 or float64; by default that of the arrays given, else JAX's default.
        """
        given = {"lower": lower, "upper": upper}
        given |= {} if x0 is None else {"x0": x0}
        layout, flat, dtype = _read(given, dim, dtype)
        is_log, is_integer = _mask("log", log, layout), _mask("integer", integer, layout)
        xp = jnp if is_traced(flat) else np
        lower, upper, x0 = flat["lower"], flat["upper"], flat.get("x0")

        def require(holds: Any, message: str) -> None:
            _require(holds, message, layout, flat)

        vast = np.finfo(dtype).max / 16
        require(
            (abs(lower) < vast) & (abs(upper) < vast),
            f"lower and upper must be finite in {dtype} (for no bounds, use Space.around)",
        )
        require(lower <= upper, "lower must not exceed upper")
        require(~is_log | (lower > 0), "a log-scaled variable needs lower > 0")
        if x0 is not None:
            require((lower <= x0) & (x0 <= upper), "x0 must lie between lower and upper")
        lower, upper = (
            xp.where(is_integer, xp.ceil(lower), lower),
            xp.where(is_integer, xp.floor(upper), upper),
        )
        require(lower <= upper, "an integer variable needs a whole number between lower and upper")
        require(
            ~is_integer | (xp.maximum(-lower, upper) <= 1 / np.finfo(dtype).eps),
            f"{dtype} cannot hold every integer between lower and upper (use float64 or smaller bounds)",
        )
        lower, upper = _round_inwards(lower, upper, dtype)

        def encode(x: Any) -> Any:
            return xp.where(is_log, xp.log(xp.where(is_log, x, 1)), x).astype(dtype)

        # Half a unit on each side gives the end values of an integer as much room as the others.
        room = (0.5 * (is_integer & (lower < upper))).astype(dtype)
        low, high = encode(lower - room), encode(upper + room)
        space = cls(
            low=low,
            high=high,
            width=high - low,
            start=None if x0 is None else xp.clip(encode(x0), low, high),
            limits=xp.stack([lower, upper]) if is_log.any() or is_integer.any() else None,
            log=is_log if is_log.any() else None,
            integer=is_integer if is_integer.any() else None,
            layout=layout,
            bounded=True,
        )
        return _as_jax(space)

    @classmethod
    @standard_promotion()
    def around(cls, x0: Any, scale: Any = 1.0, *, dtype: DTypeLike | None = None) -> Self:
        """Variables without bounds, searched from `x0` with first steps of about `scale`.

        `scale` broadcasts like a bound; a variable whose scale is 0 is fixed.
        """
        layout, flat, dtype = _read({"x0": x0, "scale": scale}, None, dtype)
        # Squares of coordinates stay finite, even if the objective falls for ever.
        vast = float(np.finfo(dtype).max) ** 0.45
        _require(abs(flat["x0"]) < vast, f"x0 must be finite and within ±{vast:.0e}", layout, flat)
        _require(
            (flat["scale"] >= 0) & (flat["scale"] < vast),
            "scale must be finite and not negative",
            layout,
            flat,
        )
        xp = jnp if is_traced(flat) else np
        start, width = flat["x0"].astype(dtype), (flat["scale"] / FIRST_STEP).astype(dtype)
        space = cls(
            low=xp.where(width > 0, -vast, start),
            high=xp.where(width > 0, vast, start),
            width=width,
            start=start,
            limits=None,
            log=None,
            integer=None,
            layout=layout,
            bounded=False,
        )
        return _as_jax(space)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.layout.size

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float width of points, values and states."""
        return self.low.dtype

    @property
    def lower(self) -> Any:
        """The lower bounds, shaped like a point."""
        return self._bound(0, self.low, -jnp.inf)

    @property
    def upper(self) -> Any:
        """The upper bounds, shaped like a point."""
        return self._bound(1, self.high, jnp.inf)

    @property
    def centre(self) -> Array:
        """The middle of the starting region, in search coordinates."""
        return self.low + self.width / 2 if self.bounded or self.start is None else self.start

    @standard_promotion()
    def sample(self, key: Array, rows: int) -> Array:
        """Uniform rows from the starting region, in search coordinates."""
        corner = self.low if self.bounded else self.centre - self.width / 2
        return corner + self.width * random.uniform(key, (rows, self.dim), self.dtype)

    def first_point(self, key: Array) -> Array:
        """Where a search from one point begins: the given start, or else a uniform point."""
        return self.sample(key, 1)[0] if self.start is None else self.start

    @standard_promotion()
    def clip(self, x: Array) -> Array:
        """Move search coordinates into the limits; NaN goes to the lower one."""
        return jnp.where(x > self.low, jnp.minimum(x, self.high), self.low)

    @standard_promotion()
    def grain(self, x: Array) -> Array:
        """The distance between neighbouring integers near `x`; 0 for real and fixed variables."""
        if self.integer is None:
            return jnp.zeros_like(x)
        step = 1 if self.log is None else jnp.where(self.log, jnp.exp(-self.clip(x)), 1)
        return jnp.where(self.integer & (self.width > 0), step, jnp.zeros_like(x))

    @standard_promotion()
    def decode(self, x: Array) -> Any:
        """The user's points for search coordinates within the limits; leading axes are kept."""
        if self.log is not None:
            x = jnp.where(self.log, jnp.exp(jnp.where(self.log, x, 0)), x)
        if self.integer is not None:
            x = jnp.where(self.integer, jnp.floor(x + 0.5), x)
        if self.limits is not None:
            x = jnp.clip(x, self.limits[0], self.limits[1])
        return self.layout.unflatten(x)

    @standard_promotion()
    def _bound(self, side: int, limit: Array, none: float) -> Any:
        flat = limit if self.limits is None else self.limits[..., side, :]
        return self.layout.unflatten(flat if self.bounded else jnp.where(self.width > 0, none, flat))

    def __repr__(self) -> str:
        kind = "box" if self.bounded else "around"
        return f"Space.{kind}(dim={self.dim}, {getattr(self.low, 'dtype', None)})"


def _as_jax(space: Any) -> Any:
    """A space is worked out in NumPy, which needs no compiling, and then moved in one explicit transfer."""
    return jax.tree.map(jnp.asarray, space) if inside_a_trace() else jax.device_put(space)


def _read(
    given: dict[str, Any], dim: int | None, dtype: DTypeLike | None
) -> tuple[Layout, dict[str, Any], Any]:
    """The common layout, each argument as a flat vector, and the float width."""
    for name, tree in given.items():
        if tree is None:
            raise TypeError(f"{name} must be a number, an array or a pytree of them, got None")
    trees = {name: as_arrays(name, tree) for name, tree in given.items()}
    layout = Layout.common(trees)
    if dim is not None:
        dim = validation.whole_number("dim", dim)
        if layout.size == 1 and layout.structure.num_nodes == 1:
            layout = Layout(layout.structure, ((dim,),))
        if layout.size != dim:
            raise ValueError(f"dim is {dim}, but the bounds describe {layout.size} variables; leave dim out")
    if dtype is None:
        # Lists and Python numbers have no width of their own.
        typed = [leaf for leaf in jax.tree.leaves(given) if hasattr(leaf, "dtype")]
        floats = [leaf.dtype.itemsize for leaf in typed if jnp.issubdtype(leaf.dtype, jnp.floating)]
        dtype = jax.dtypes.canonicalize_dtype(np.float64 if max(floats, default=8) == 8 else np.float32)
    elif np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")
    elif jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError("dtype=float64 needs JAX's 64-bit mode: jax.config.update('jax_enable_x64', True)")
    exact = dtype if is_traced(trees) else np.float64
    return layout, {name: layout.flatten(name, tree, exact) for name, tree in trees.items()}, np.dtype(dtype)


def _mask(name: str, tree: Any, layout: Layout) -> Any:
    if is_traced(tree):
        raise TypeError(f"{name} cannot be traced; give Python or NumPy booleans")
    tree = as_arrays(name, tree)
    if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(tree)) or tree is None:
        raise TypeError(f"{name} must be True or False for each variable (a mask, not indices), got {tree!r}")
    return layout.flatten(name, _completed(tree, layout.structure.unflatten(range(len(layout.shapes)))), bool)


def _completed(mask: Any, whole: Any) -> Any:
    """The mask with False for each key that it leaves out."""
    if type(mask) in (list, tuple) and type(whole) is type(mask) and len(whole) == len(mask):
        return type(mask)(map(_completed, mask, whole))
    if not (isinstance(mask, dict) and isinstance(whole, dict)):
        return mask
    completed = copy.copy(whole)  # to JAX, an OrderedDict is another structure than a dict
    completed.update({key: _completed(mask.get(key, False), whole.get(key)) for key in (*whole, *mask)})
    return completed


def _require(holds: Any, message: str, layout: Layout, flat: dict[str, Any]) -> None:
    """Refuse the first variable that breaks a rule. Traced values cannot be checked."""
    if not is_traced(flat) and not holds.all():
        index = int(np.argmin(holds))
        got = ", ".join(f"{name}={values[index]:g}" for name, values in flat.items())
        raise ValueError(f"{message}, but {layout.names()[index]} has {got}")


def _round_inwards(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """Cast the bounds so that no point between them lies outside the ones given."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    if is_traced((lower, upper)):
        return low, high
    inner_low = np.where(low < lower, np.nextafter(low, high), low)
    inner_high = np.where(high > upper, np.nextafter(high, inner_low), high)
    return inner_low, inner_high
