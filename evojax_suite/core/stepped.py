"""Variables that come in steps. A search sees the number of the step, its *place*, as an integer."""

import dataclasses
import math
from fractions import Fraction
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core.trees import is_traced

_FINEST = 10**9


@dataclasses.dataclass(frozen=True, eq=False)
class Steps:
    """A value is (start + place * stride) / divisor. These are whole where they can be, so 3 * 0.1 is 0.3."""

    start: np.ndarray
    stride: np.ndarray
    divisor: np.ndarray

    @classmethod
    def of(cls, lower: Any, upper: Any, step: Any, log: Any) -> Self:
        """They count from the lower bound; without one, from the upper bound or from 0."""
        anchor = as_typed(lower)
        if not np.isfinite(anchor).all():
            anchor = np.where(np.isfinite(anchor), anchor, np.nan_to_num(as_typed(upper), posinf=0))
        return cls(*np.vectorize(_as_ratios, [float] * 3)(anchor, as_typed(step), log))

    def values(self, places: Any, dtype: Any) -> Any:
        """Those of these places."""
        xp: Any = np if isinstance(places, np.ndarray | np.generic) else jnp
        start, stride, divisor = (part.astype(dtype) for part in vars(self).values())
        if np.dtype(dtype).kind == "i":
            room = np.iinfo(dtype).max * (1 - 1e-9)
            ends = ((np.trunc((side - self.start) / self.stride)).astype(dtype) for side in (-room, room))
            return start + xp.clip(places.astype(dtype), *ends) * stride
        whole = start + places.astype(dtype) * stride
        # XLA would multiply by a constant's inverse, and so round otherwise than NumPy.
        return whole / xp.where(whole == whole, divisor, whole)

    def places(self, values: Any, eps: float) -> Any:
        """Those of values with this resolution. They are whole only for values on a step."""
        xp: Any = jnp if is_traced(values) else np
        with np.errstate(invalid="ignore"):
            scaled = values * self.divisor
            places = (scaled - self.start) / self.stride
            slack = xp.minimum(4 * eps * (abs(scaled) + abs(self.start) + self.stride) / self.stride, 0.3)
            return xp.where(abs(places - xp.round(places)) <= slack, xp.round(places), places)

    def at(self, index: tuple[int, ...], shape: tuple[int, ...]) -> Self:
        """Those of one variable of an array."""
        return type(self)(*(np.asarray(np.broadcast_to(part, shape)[index]) for part in vars(self).values()))

    def described(self) -> list[Any]:
        """As JSON."""
        return [part.tolist() for part in vars(self).values()]


def as_typed(numbers: Any) -> Any:
    """In float64. A float32 counts as the decimal that it is shown as."""
    if is_traced(numbers):
        return numbers
    array = np.asarray(jax.device_get(numbers))
    return (array.astype(str) if array.dtype == np.float32 else array).astype(float)


def _as_ratios(anchor: float, step: float, log: bool) -> tuple[float, float, float]:
    """On a log scale the places are about in proportion to the values."""
    first = max(round(anchor / step), 1) if log else 0
    ratios = [Fraction(number).limit_denominator(_FINEST) for number in (anchor, step)]
    divisor = math.lcm(*(ratio.denominator for ratio in ratios))
    if [*map(float, ratios)] != [anchor, step] or divisor > _FINEST:
        return anchor - first * step, step, 1
    return float((ratios[0] - first * ratios[1]) * divisor), float(ratios[1] * divisor), divisor
