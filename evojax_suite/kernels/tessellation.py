"""Centres that divide the unit cube evenly, and finding the nearest."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.fusion import rounded_once
from evojax_suite.kernels.linalg import matmul

_ROUNDS, _SAMPLES_A_CENTRE, _FEWEST_SAMPLES = 12, 32, 20_000
# Up to so many axes a tree beats comparing all pairs, and up to so many squares are summed one by one.
_FEW_AXES, _WRITTEN_OUT = 6, 16
_BLOCK = 128


@functools.lru_cache(maxsize=8)
def centroids(count: int, axes: int) -> np.ndarray:
    """Lloyd's k-means on uniform points. Checkpoints rely on these being the same in every release."""
    from scipy.cluster.vq import vq
    from scipy.spatial import KDTree

    if axes == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    samples = np.random.RandomState(0).rand(max(_FEWEST_SAMPLES, _SAMPLES_A_CENTRE * count), axes)
    centres = samples[:count]
    for _ in range(_ROUNDS):
        owners = KDTree(centres).query(samples)[1] if axes <= _FEW_AXES else vq(samples, centres)[0]
        sizes = np.bincount(owners, minlength=count)[:, None]
        sums = np.stack([np.bincount(owners, column, count) for column in samples.T], 1)
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return centres


def nearest(points: Array, centres: Array) -> Array:
    """For each row of `points`, the index of a centre.

    XLA vectorises a minimum but not its index, so that is sought only in the block that holds the minimum.
    """
    count, axes = centres.shape
    if axes > _WRITTEN_OUT:
        middle = centres.mean(0, keepdims=True)  # or centres that lie close together would lose their digits
        points, centres = points - middle, centres - middle
        gaps = jnp.sum(centres**2, 1)[None] - 2 * matmul(points, centres.T)
        return lax.argmin(gaps, 1, np.int32)
    columns = jnp.pad(centres.T, ((0, 0), (0, -count % _BLOCK)), "edge").reshape(axes, -1, _BLOCK)
    columns, points = rounded_once((columns, points))

    def squares(columns: Array) -> Array:
        return sum((columns[axis] - points[:, axis, None, None]) ** 2 for axis in range(axes))  # type: ignore[return-value]

    block = lax.argmin(rounded_once(squares(columns[:, None]).min(2)), 1, np.int32)
    within = lax.argmin(squares(columns[:, block, None])[:, 0], 1, np.int32)
    return jnp.minimum(block * _BLOCK + within, count - 1)
