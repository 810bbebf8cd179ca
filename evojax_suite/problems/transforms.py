"""Shifts, scalings and rotations of a function's argument."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree
from evojax_suite.kernels.linalg import matmul


def random_rotation(generator: np.random.RandomState, dim: int) -> np.ndarray:
    """An orthogonal matrix, uniform over all of them."""
    q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))


@pytree
class Transform:
    """z = rotation @ (scale * (x - shift))."""

    shift: Array
    scale: Array
    rotation: Array | None

    def __call__(self, x: Array) -> Array:
        z = self.scale * (x - self.shift)
        return z if self.rotation is None else matmul(self.rotation, z)

    @classmethod
    def placing(
        cls, best_z: np.ndarray, space: Space, *, seed: int, shift: Any, scale: Any, rotate: Any
    ) -> tuple[Self, np.ndarray]:
        """The transform, and the x that it maps to `best_z`. True draws a shift or rotation from `seed`."""
        dim = space.dim
        generator = np.random.RandomState(seed)  # NumPy keeps this stream fixed across releases
        share = generator.uniform(0.1, 0.9, dim)
        scale = _numbers("scale", scale, (dim,))
        if not scale.all():
            raise ValueError(f"scale must not be 0, got {scale}")
        rotation = None
        if _is(True, rotate):
            rotation = random_rotation(generator, dim)
        elif not _is(False, rotate):
            rotation = _numbers("rotate", rotate, (dim, dim))
            if not np.allclose(rotation @ rotation.T, np.eye(dim), atol=1e-4):
                raise ValueError("rotate must be True, False or an orthogonal matrix, got another matrix")
        offset = (best_z if rotation is None else rotation.T @ best_z) / scale
        if _is(True, shift):
            shift = np.asarray(space.low, float) + share * np.asarray(space.width, float) - offset
        shift = _numbers("shift", shift, (dim,))
        transform = cls(
            shift=jnp.asarray(shift, space.dtype),
            scale=jnp.asarray(scale, space.dtype),
            rotation=None if rotation is None else jnp.asarray(rotation, space.dtype),
        )
        return transform, shift + offset


def _is(flag: bool, option: Any) -> bool:
    """Whether an option is this flag, Python's or NumPy's, rather than numbers."""
    return isinstance(option, bool | np.bool_) and bool(option) == flag


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers that broadcast to shape {shape}, got {value!r}")
    return array
