"""The moving peaks benchmark (Branke 1999), by default with the settings known as scenario 2.

The value is the highest peak's height less the landscape's, so the optimum is 0 at all times.
"""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from evojax_suite.core import validation
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, take
from evojax_suite.dynamic.changes import Changes
from evojax_suite.problems.problem import Problem

_BOX, _HEIGHTS, _WIDTHS = (0.0, 100.0), (30.0, 70.0), (1.0, 12.0)


@pytree
class Peaks:
    """Each array goes over the environments, then over the peaks."""

    position: Array
    height: Array
    width: Array


def make(
    dim: int = 5,
    *,
    instance: int = 0,
    peaks: int = 10,
    every: Any = 5000,
    shift: float = 1.0,
    correlation: float = 0.0,
    height_severity: float = 7.0,
    width_severity: float = 1.0,
    environments: int = 100,
    dtype: DTypeLike | None = None,
) -> Problem:
    """Cones in [0, 100]^dim that change after `every` evaluations.

    Each then moves by `shift`, in a direction that mixes a random one with its last by `correlation`,
    and its height and width take normal steps with the severities as deviations. `environments` of
    them are drawn from the seed `instance`; a longer run retraces them backwards and forwards.
    """
    shape = (validation.whole_number("peaks", peaks), dim)
    _require("shift", shift)
    _require("correlation", correlation, 1)
    _require("height_severity", height_severity)
    _require("width_severity", width_severity)
    generator = np.random.RandomState(validation.whole_number("instance", instance, 0))

    position, step = generator.uniform(*_BOX, shape), _scaled(generator.uniform(-1, 1, shape), shift)
    height, width = np.full(shape[0], np.mean(_HEIGHTS)), generator.uniform(*_WIDTHS, shape[0])
    history = []
    for _ in range(validation.whole_number("environments", environments, 2)):
        history.append((position, height, width))
        wander = _scaled(generator.uniform(-1, 1, shape), shift)
        step = _scaled((1 - correlation) * wander + correlation * step, shift)
        free = position + step
        position, step = _reflected(free, *_BOX), np.where((free < _BOX[0]) | (free > _BOX[1]), -step, step)
        height = _reflected(height + height_severity * generator.standard_normal(shape[0]), *_HEIGHTS)
        width = _reflected(width + width_severity * generator.standard_normal(shape[0]), *_WIDTHS)

    space = Space.box(*_BOX, dim=dim, dtype=dtype)
    positions, heights, widths = (jnp.asarray(np.stack(h), space.dtype) for h in zip(*history, strict=True))
    return Problem(
        name="moving-peaks",
        function=_depth,
        space=space,
        data=Peaks(position=positions, height=heights, width=widths),
        optimum=jnp.zeros((), space.dtype),
        changes=Changes(every=every),
    )


def _depth(x: Array, peaks: Peaks, time: ArrayLike = 0) -> Array:
    last = len(peaks.height) - 1
    now = take(peaks, last - abs(jnp.asarray(time) % (2 * last) - last))
    distance = jnp.sqrt(jnp.sum((x[None] - now.position) ** 2, 1))
    return jnp.min(now.height.max() - now.height + now.width * distance)


def _scaled(rows: np.ndarray, length: float) -> np.ndarray:
    return rows * length / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return high - abs((values - low) % (2 * (high - low)) - (high - low))


def _require(name: str, value: Any, most: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= most or math.isinf(value):
        limits = "of at least 0" if math.isinf(most) else f"from 0 to {most}"
        raise ValueError(f"{name} must be a finite number {limits}, got {value!r}")
