"""From what a user says about the variables to the arrays of a `Space`, or to a refusal that names one."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.layout import Layout, as_arrays, matched_by_label
from evojax_suite.core.trees import is_traced
from evojax_suite.kernels import ranges

FIRST_STEP = 0.3
"""The usual first step, as a share of `Space.width`. Where a `scale` is given, that step is `scale`."""
# A box is vast if it is so many times as wide as a point is large. Bounds of the second size may stand for
# none, and one of the third is no quantity in any usual unit.
VAST, NO_BOUND, _NO_QUANTITY = 1e6, 1e15, 1e35
_NEEDED = ("lower", "upper", "log", "integer")


def vast(dtype: DTypeLike) -> float:
    """What stands for no bound. Its square is finite, even if the objective falls for ever."""
    return float(np.finfo(dtype).max) ** 0.45


def is_vast(space: Any) -> Any:
    """Mask of a space's real variables whose bounds are finite, and far beyond their starting region."""
    far = ranges.by_range(space.point_dtype, vast(np.float32), vast(space.point_dtype))
    is_open = (abs(abs(space.low) - far) < far / 1000) | (abs(abs(space.high) - far) < far / 1000)
    is_real = True if space.integer is None else ~space.integer
    return (space.high - space.low > VAST / 10 * space.width) & ~is_open & is_real


def sprawls(space: Any) -> Any:
    """Mask of the real variables whose starting region is a vast box that reaches down to ordinary sizes."""
    is_vast = space.width > VAST * jnp.maximum(abs(space.clip(jnp.zeros_like(space.width))), 1)
    return (
        is_vast
        & (space.width == space.high - space.low)
        & (True if space.integer is None else ~space.integer)
    )


def ranges_at(x: Any, space: Any) -> Any:
    """What to size steps from this point by: `space.width`, or its own size where that is tiny beside it."""
    size = jnp.maximum(abs(x), 1)
    return jnp.where(sprawls(space) & (VAST * size < space.width), size / FIRST_STEP, space.width)


def sized_at(x: Any, space: Any) -> Any:
    """The space with those ranges."""
    return dataclasses.replace(space, width=ranges_at(x, space))


def require_width(dtype: DTypeLike) -> None:
    """Refuse a float width that JAX would narrow without a word."""
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError(
            "a float64 space is for a host function, or else needs JAX's 64-bit mode: "
            "jax.config.update('jax_enable_x64', True)"
        )


def box(
    given: dict[str, Any], dim: int | None, dtype: DTypeLike | None, gaps: bool = False
) -> dict[str, Any]:
    """The fields of `Space.box`. With `gaps`, NaN in `x0` or `scale` leaves that variable to the default."""
    given = matched_by_label(
        {name: tree for name, tree in given.items() if name in _NEEDED or tree is not None}
    )
    log, integer = given.pop("log"), given.pop("integer")
    layout, flat, dtype = _read(given, dim, dtype)
    is_log, is_integer = _mask("log", log, layout), _mask("integer", integer, layout)
    xp: Any = jnp if is_traced(flat) else np
    lower, upper, nothing = flat["lower"], flat["upper"], np.full(layout.size, np.nan, flat["lower"].dtype)
    x0, scale = flat.get("x0", nothing), flat.get("scale", nothing)

    def require(holds: Any, message: str) -> None:
        _require(holds, message, layout, flat)

    largest = float(np.finfo(dtype).max)
    require(
        (lower <= largest) & (upper >= -largest),
        f"lower and upper must be numbers with a {dtype} between them",
    )
    require(lower <= upper, "lower must not exceed upper")
    require(~is_log | (lower > 0), "a log-scaled variable needs lower > 0")
    far = np.where(is_integer, 1 / np.finfo(dtype).eps, vast(dtype)).astype(dtype)
    endless = np.where(is_integer, 1e18, np.inf).astype(dtype)
    no_lower, no_upper = lower <= -endless, upper >= endless
    open_below, open_above = _stand_ins(lower, upper, x0)
    is_plain = ~(is_log | is_integer)
    open_below, open_above = no_lower | (open_below & is_plain), no_upper | (open_above & is_plain)
    is_open = open_below | open_above
    has_region = "scale" in flat or (_may_be_open(given) if is_traced(flat) else bool(is_open.any()))
    # Sums and differences of bounds must be finite too.
    reach = xp.where(is_log | (xp.maximum(lower, -upper) > largest / 32), largest, largest / 16)
    lower = xp.where(no_lower, -far, xp.maximum(lower, -reach))
    upper = xp.where(no_upper, far, xp.minimum(upper, reach))
    require(lower <= upper, f"beside an infinite bound, the other must be within ±{vast(dtype):.0e}")
    if "x0" in flat:
        require((gaps & (x0 != x0)) | ((lower <= x0) & (x0 <= upper)), "x0 must lie between lower and upper")
    if "scale" in flat:
        require((gaps & (scale != scale)) | ((scale > 0) & (scale < vast(dtype))), "scale must be above 0")
    lower, upper = xp.where(is_integer, xp.ceil(lower), lower), xp.where(is_integer, xp.floor(upper), upper)
    require(lower <= upper, "an integer variable needs a whole number between lower and upper")
    require(
        ~is_integer | (xp.maximum(-lower, upper) <= far),
        f"{dtype} cannot hold every integer between lower and upper (use float64 or smaller bounds)",
    )
    lower, upper = _round_inwards(lower, upper, dtype)

    def encode(x: Any) -> Any:
        return xp.where(is_log, xp.log(xp.where(is_log, x, 1)), x).astype(dtype)

    # Half a unit on each side gives the end values of an integer as much room as the others.
    room = (0.5 * (is_integer & (lower < upper))).astype(dtype)
    low, high = encode(lower - room), encode(upper + room)
    start, width, corner = xp.where(x0 == x0, encode(x0), low / 2 + high / 2), high - low, None
    if has_region:
        # The one bound, or 0, is all that tells a variable's size, unless x0 does.
        edge = xp.where(open_below, xp.where(open_above, 0, high), low)
        unit = xp.where(is_log, 3, xp.maximum(abs(edge), 1))
        inside = edge + unit * (1.0 * open_above - open_below)
        start = xp.where(is_open & (x0 != x0), inside, start)
        usual = xp.where(is_log | (start == edge), unit, abs(start - edge)) + 4 * room
        step = xp.where(
            scale == scale, scale / xp.where(is_log, xp.exp(xp.where(is_log, start, 0)), 1), usual
        )
        width = xp.where(is_open | (scale == scale), xp.minimum(step / FIRST_STEP, width), width).astype(
            dtype
        )
        corner = xp.maximum(xp.minimum(start - width / 2, high - width), low).astype(dtype)
    return {
        "low": low,
        "high": high,
        "width": width,
        "start": xp.clip(start, low, high).astype(dtype) if "x0" in flat else None,
        "limits": xp.stack([lower, upper]) if is_log.any() or is_integer.any() else None,
        "log": is_log if is_log.any() else None,
        "integer": is_integer if is_integer.any() else None,
        "corner": corner,
        "layout": layout,
        "bounded": True,
    }


def around(x0: Any, scale: Any, dtype: DTypeLike | None) -> dict[str, Any]:
    """The fields of `Space.around`."""
    layout, flat, dtype = _read(matched_by_label({"x0": x0, "scale": scale}), None, dtype)
    far, xp = vast(dtype), jnp if is_traced(flat) else np
    _require(abs(flat["x0"]) < far, f"x0 must be finite and within ±{far:.0e}", layout, flat)
    _require(
        (flat["scale"] >= 0) & (flat["scale"] < far), "scale must be finite and not negative", layout, flat
    )
    start, width = flat["x0"].astype(dtype), (flat["scale"] / FIRST_STEP).astype(dtype)
    return dict.fromkeys(("limits", "log", "integer")) | {
        "low": xp.where(width > 0, -far, start),
        "high": xp.where(width > 0, far, start),
        "width": width,
        "start": start,
        "layout": layout,
        "bounded": False,
        "uneven": layout.uneven("scale", as_arrays("scale", scale)),
    }


def width_of(given: Any) -> np.dtype[Any]:
    """The float width of a pytree's arrays, or else JAX's. Lists and Python numbers have none."""
    typed = [leaf for leaf in jax.tree.leaves(given) if hasattr(leaf, "dtype")]
    floats = [leaf.dtype.itemsize for leaf in typed if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(floats, default=8) == 8 else np.float32)


def _stand_ins(lower: Any, upper: Any, x0: Any) -> tuple[Any, Any]:
    """For each side, whether its bound is too far away to say anything of a variable's size."""
    with np.errstate(over="ignore", invalid="ignore"):
        reach, is_far = VAST / 2 * abs(x0), (lower <= -NO_BOUND, upper >= NO_BOUND)
        below = (x0 != x0) & (is_far[1] | ((lower < -_NO_QUANTITY) & (upper > -NO_BOUND)))
        above = (x0 != x0) & (is_far[0] | ((upper > _NO_QUANTITY) & (lower < NO_BOUND)))
        return is_far[0] & (below | (x0 - lower > reach)), is_far[1] & (above | (upper - x0 > reach))


def _may_be_open(given: dict[str, Any]) -> bool:
    """Under a trace. Traced bounds cannot be seen, so they count as finite unless a scale is given."""
    bounds = [as_arrays(name, given[name]) for name in ("lower", "upper")]
    return not is_traced(bounds) and any(
        (abs(np.asarray(leaf, float)) >= NO_BOUND).any() for leaf in jax.tree.leaves(bounds)
    )


def _read(
    given: dict[str, Any], dim: int | None, dtype: DTypeLike | None
) -> tuple[Layout, dict[str, Any], Any]:
    """The common layout, each argument as a flat vector, and the float width."""
    for name, tree in given.items():
        if tree is None:
            raise TypeError(f"{name} must be a number, an array or a pytree of them, got None")
    trees = {name: as_arrays(name, tree) for name, tree in given.items()}
    layout = Layout.common(trees)
    if "lower" in trees:
        layout.refuse_larger_than({name: trees[name] for name in ("lower", "upper")}, trees)
    if dim is not None:
        dim = validation.whole_number("dim", dim)
        if layout.size == 1 and layout.structure.num_nodes == 1:
            layout = Layout(layout.structure, ((dim,),))
        if layout.size != dim:
            raise ValueError(f"dim is {dim}, but the bounds describe {layout.size} variables; leave dim out")
    if dtype is None:
        dtype = width_of(given)
    elif np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")
    elif is_traced(trees):
        require_width(dtype)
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
