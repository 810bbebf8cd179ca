"""How good a set of points is as a front, computed by moocore.

Points are rows of objective values, and objectives are minimised unless `maximize` says otherwise. A row
that holds NaN or an infinity is ignored. Leading axes, such as a result's runs, are kept; the repeated
rows that pad a result change no indicator.
"""

from collections.abc import Callable
from typing import Any

import moocore
import numpy as np


def igd(points: Any, reference: Any) -> Any:
    """The mean distance from each reference point to the nearest of `points`; infinite if there is none."""
    reference = _finite("reference", reference, 2)
    return _each(points, reference, np.inf, lambda rows: moocore.igd(rows, reference))


def igd_plus(points: Any, reference: Any, maximize: Any = False) -> Any:
    """IGD that counts only the objectives in which a point is worse than the reference point."""
    reference = _finite("reference", reference, 2)
    sign = _signs(maximize, reference)
    return _each(points, reference, np.inf, lambda rows: moocore.igd_plus(sign * rows, sign * reference))


def hypervolume(points: Any, reference_point: Any, maximize: Any = False) -> Any:
    """The volume that `points` dominate, up to the reference point. Higher is better."""
    corner = _finite("reference_point", reference_point, 1)
    sign = _signs(maximize, corner)
    return _each(points, corner, 0.0, lambda rows: moocore.hypervolume(sign * rows, ref=sign * corner))


def _finite(name: str, value: Any, axes: int) -> np.ndarray:
    array = np.asarray(value, float)
    if array.ndim != axes or array.size == 0 or not np.isfinite(array).all():
        shape = "(points, objectives)" if axes == 2 else "(objectives,)"
        raise ValueError(f"{name} must be finite numbers of shape {shape}, got {array!r}")
    return array


def _signs(maximize: Any, reference: np.ndarray) -> np.ndarray:
    flags = np.asarray(maximize)
    if flags.dtype != bool or flags.shape not in ((), reference.shape[-1:]):
        raise ValueError(f"maximize must be True or False, or one for each objective, got {maximize!r}")
    return np.where(flags, -1.0, 1.0)


def _each(points: Any, reference: np.ndarray, if_empty: float, measure: Callable[[np.ndarray], Any]) -> Any:
    points, objectives = np.asarray(points, float), reference.shape[-1]
    if points.ndim < 2 or points.shape[-1] != objectives:
        raise ValueError(
            f"points must have shape (..., points, {objectives}) to match the reference, got {points.shape}"
        )
    measured = np.full(points.shape[:-2], if_empty)
    for index in np.ndindex(measured.shape):
        rows = points[index][np.isfinite(points[index]).all(1)]
        if len(rows):
            measured[index] = measure(rows)
    return measured if measured.ndim else float(measured)
