"""Noticing that an equality's tolerance is finer than float32 can resolve."""

import warnings

import jax
import numpy as np

from evojax_suite.core.space import Space, own_bounds
from evojax_suite.core.trials import DONE, Trials

_NEAR = 0.05


def nudged(x: np.ndarray, space: Space, seed: int, digits: int = 1) -> np.ndarray:
    """Its real variables moved by so many last digits, within their bounds."""
    space = jax.device_get(space)
    lower, upper = (bound.astype(x.dtype) for bound in own_bounds(space))
    moved = np.nextafter(x, np.where(np.random.default_rng(seed).random(x.shape) < 0.5, lower, upper))
    moved = np.clip(x + digits * (moved - x), lower, upper)
    return np.where(False if space.integer is None else space.integer, x, moved)


def of_batches(batches: list[Trials]) -> float:
    """What a last digit of the points does to the equalities, from the rows that lie near each other."""
    trials = Trials.joined(batches)
    trials = trials[trials.state == DONE]
    trials = trials[np.argsort(trials.run, kind="stable")]
    with np.errstate(all="ignore"):
        x, eps = trials.x.astype(float), np.finfo(np.float32).eps
        moves = np.nansum(abs(np.diff(x, axis=0)) / np.maximum(abs(x[1:]), abs(x[:-1])), 1)
        slopes = abs(np.diff(trials.answer.equalities, axis=0)).max(1, initial=0) / moves
    slopes = slopes[(np.diff(trials.run) == 0) & (moves < _NEAR) & np.isfinite(slopes)]
    return float(eps * np.quantile(slopes, 0.9)) if slopes.size else 0.0


def warn_if_coarse(rounding: float, tolerance: float) -> None:
    """Such an equality is met only by luck, and a lucky point may be far from the best."""
    if rounding > 4 * tolerance:
        warnings.warn(
            f"in float32 the equalities are rounded to about {rounding:.0e}, so equality_tolerance="
            f"{tolerance:g} is met only by luck, and result.x may be far from the best. Divide them by their "
            "terms' size, raise the tolerance, or give the space dtype=float64",
            stacklevel=7,
        )
