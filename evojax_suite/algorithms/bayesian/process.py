"""Regression by a Gaussian process. Equation numbers are those of Rasmussen and Williams (2006).

The covariance is a Matérn kernel with a length for each variable, plus a quadratic trend that sees a bowl
through its ripples. Points are in units of their own spread, about 0. The first output is the value, and the
others are the constraints; they share the kernel, and each has a variance of its own.
"""

import collections
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import ranges
from evojax_suite.kernels.batching import repeat
from evojax_suite.kernels.linalg import matmul

TERMS = 5
"""Of the trend."""
PACE = 0.5
"""The usual longest step of a logarithm in `Shape`."""


@pytree
class Shape:
    """The logarithms of what is learnt."""

    relevance: Array
    """Each variable's inverse squared length."""
    trend: Array
    """The variances of the trend's terms, beside the Matérn kernel's."""
    noise: Array
    offset: Array
    """A value counts as log(gap + offset), where its gap to the least is 1 for the median."""


@pytree
class Process:
    """What has been seen, and after it any points whose answers are believed to be as predicted."""

    shape: Shape
    u: Array
    count: Array
    root: Array
    """The inverse of the Cholesky factor of their covariance. Its rows from `count` on are zeros."""
    whitened: Array
    """That times the outputs. A believed point's row is zeros."""
    variances: Array

    def predicted(self, u: Array, choice: Array | None) -> tuple[Array, Array]:
        """Each output's mean and deviation at these points (eqs. 2.25 and 2.26)."""
        explained = matmul(kernel(self.shape, u, self.u, choice), self.root.T)
        rest = kernel(self.shape, u, None, choice) - jnp.sum(explained**2, 1)
        rest = jnp.maximum(rest, _noise(self.shape) / 100)
        return matmul(explained, self.whitened), jnp.sqrt(rest[:, None] * self.variances)

    def believing(self, u: Array, choice: Array | None) -> Self:
        """With one more point, which changes no mean (Ginsbourger, Le Riche and Carraro 2010)."""
        points = self.u.at[self.count].set(u, mode="drop")
        row = kernel(self.shape, u[None], points, choice)[0]
        root = _extended(self.root, self.count, row, _noise(self.shape))
        return replace(self, u=points, root=root, count=self.count + 1)


def variables_on(space: Space) -> float:
    """About how many are switched on in a uniform point."""
    chances, options = np.ones(space.dim), collections.defaultdict(set)
    for _, _, switch, option in space.conditions:
        options[switch].add(option)
    for start, stop, switch, _ in space.conditions:
        chances[start:stop] /= len(options[switch])
    return float(chances.sum())


def prior(space: Space) -> Shape:
    """Two uniform points are one or two lengths apart, and the function is exact."""
    usual = 15.0 if space.choice is None else jnp.where(space.choice, 3.0, 15.0)
    relevance = jnp.log(jnp.broadcast_to(usual / variables_on(space), space.dim))
    shape = Shape(relevance=relevance, trend=jnp.zeros(TERMS), noise=jnp.log(1e-6), offset=jnp.zeros(()))
    return jax.tree.map(lambda leaf: leaf.astype(space.dtype), shape)


def kernel(shape: Shape, a: Array, b: Array | None, choice: Array | None) -> Array:
    """Between each row of `a` and each of `b` or, without `b`, itself."""
    weights, trend, differing = jnp.exp(shape.relevance), jnp.exp(shape.trend), 0

    def inner(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, 1) if is_diagonal else matmul(left, right.T)

    is_diagonal, b = b is None, a if b is None else b
    if choice is not None:  # two options are as far apart as any other two
        if not is_diagonal:
            differs = (a.T[:, :, None] != b.T[:, None]).astype(a.dtype).reshape(len(weights), -1)
            differing = matmul(jnp.where(choice, weights, 0), differs).reshape(len(a), len(b))  # type: ignore[assignment]
        a, b = jnp.where(choice, 0, a), jnp.where(choice, 0, b)
    product, left, right = inner(weights * a, b), jnp.sum(weights * a**2, 1), jnp.sum(weights * b**2, 1)
    left = left if is_diagonal else left[:, None]
    r = jnp.sqrt(5 * (jnp.maximum(left + right - 2 * product, 0) + differing) + 1e-12)
    matern = (1 + r + r**2 / 3) * jnp.exp(-r)  # eq. 4.17

    unit = 4 / weights.sum()  # so that each term is about 1 in a corner
    slopes, bends = unit * product, 4 * unit * inner(weights * a**2, b**2)
    bowl = 4 * unit**2 * left * right
    total = matern + 1 + trend[0] * slopes + trend[1] * bends + trend[2] * bowl + trend[3] * slopes**2
    # Each option may have a best setting of its own for the other variables.
    return total if choice is None else total + trend[4] * jnp.exp(-differing) * (1 + slopes + bends)


def fitted(
    shape: Shape, u: Array, gaps: Array, limits: Array, count: Array, space: Space, pace: Array | float
) -> tuple[Process, Array, Shape]:
    """To the first `count` rows. Also their smoothed values, and a shape one step up its posterior."""
    used, size = jnp.arange(len(u)) < count, jnp.maximum(count, 1).astype(u.dtype)

    def model(shape: Shape) -> tuple[Array, Array, Array]:
        gram = kernel(shape, u, u, space.choice) + _noise(shape) * jnp.eye(len(u), dtype=u.dtype)
        return gram, *_warped(gaps, jnp.exp(shape.offset), used, size)

    (gram, values, stretch), pull_back = jax.vjp(model, shape)
    root = repeat(
        count,
        len(u),
        lambda j, root: _extended(root, j, gram[j], 0, j < count),
        jnp.zeros_like(gram),
    )
    whitened = matmul(root, jnp.hstack([values[:, None], jnp.where(used[:, None], limits, 0)]))
    variances = jnp.sum(whitened**2, 0) / size + ranges.tiniest(u.dtype, 0.5)
    alpha = matmul(root.T, whitened)

    # Eq. 5.9, with each output's variance at its best. All constraints together count as one output.
    varies = jnp.any(whitened != 0, 0).astype(u.dtype)
    shares = varies.at[1:].divide(jnp.maximum(varies[1:].sum(), 1))
    surprise = matmul(alpha * shares / variances, alpha.T) - shares.sum() * matmul(root.T, root)
    (slopes,) = pull_back((surprise / 2, -shares[0] * alpha[:, 0] / variances[0], shares[0] + 0 * stretch))
    slopes = jax.tree.map(jnp.add, slopes, _slopes_of_prior(shape, space))
    following = jax.tree.map(lambda now, slope: now + pace * jnp.tanh(ranges.finite(slope)), shape, slopes)
    process = Process(shape=shape, u=u, count=count, root=root, whitened=whitened, variances=variances)
    return process, values - _noise(shape) * alpha[:, 0], following


def _warped(gaps: Array, offset: Array, used: Array, size: Array) -> tuple[Array, Array]:
    """The values about their mean, and the log of that change's Jacobian (Snelson et al. 2004)."""
    values = jnp.log1p(gaps / offset)
    # A gap of 0 would reward an ever smaller offset.
    apart = jnp.maximum(gaps, gaps.min(where=used & (gaps > 0), initial=1))
    return jnp.where(used, values - values.sum(where=used) / size, 0), -jnp.log(apart + offset).sum(
        where=used
    )


def _slopes_of_prior(shape: Shape, space: Space) -> Shape:
    """It is normal in the logarithms. The lengths are freer to change together than apart."""
    off = jax.tree.map(jnp.subtract, prior(space), shape)
    common = off.relevance.mean()
    return Shape(
        relevance=(off.relevance - common) / 0.6**2 + common / 1.5**2 / space.dim,
        trend=off.trend / 2**2,
        noise=off.noise / 3**2,
        offset=off.offset / 1.5**2,
    )


def _noise(shape: Shape) -> Array:
    """With enough to keep the covariance definite in spite of rounding."""
    return jnp.exp(shape.noise) + max(300 * float(np.finfo(shape.noise.dtype).eps), 1e-9)


def _extended(
    root: Array, j: Array, covariances: Array, noise: Array | int, is_due: Array | bool = True
) -> Array:
    """With row j, for a point that has these covariances with the others and itself."""
    explained, whole = matmul(root, covariances), covariances.at[j].get(mode="clip") + noise
    rest = jnp.maximum(whole - jnp.sum(explained**2), 8 * float(np.finfo(root.dtype).eps) * whole)
    row = ((jnp.arange(len(root)) == j).astype(root.dtype) - matmul(explained, root)) * lax.rsqrt(rest)
    return root.at[j].set(jnp.where(is_due, row, 0), mode="drop")
