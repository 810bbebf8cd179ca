"""Rows that are a centre plus low-rank noise, and so can be kept as keys and evaluated without being written.

A leaf with several long axes gets Σ a ⊗ b ⊗ ... / √rank, with a vector for each axis. Whichever axes a model
contracts, that splits into a factor for those and one for the rest. The longest axis has normal draws, and
the others signs: at rank 1 each weight's noise is then standard normal, where a product of normals has heavy
tails. Any other leaf gets plain normal noise. Either way the covariance is the identity.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.layout import Layout
from evojax_suite.core.space import Space
from evojax_suite.core.trees import static_field
from evojax_suite.kernels import random
from evojax_suite.kernels.factored import Factored, long_axes, multiplied
from evojax_suite.kernels.fusion import fusion_barrier, joined
from evojax_suite.kernels.linalg import matmul

# The most random numbers that a weighted sum holds at once.
_MOST_DRAWS = 2**23


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Perturbed:
    """Row i is centre + amplitude[i] * deviation * noise(keys[i]). One row has no such leading axis."""

    centre: Array
    deviation: Array
    amplitude: Array
    keys: Array
    rank: int = static_field()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the rows, if they were written."""
        return self.amplitude.shape + self.centre.shape

    def __len__(self) -> int:
        return len(self.amplitude)

    def at(self, point: Array) -> Self:
        """As many rows, all at this point."""
        return replace(self, centre=point, amplitude=0 * self.amplitude)

    def row(self, index: Any, space: Space) -> Array:
        """One of them, written out in search coordinates."""
        noise = _noise(self.keys[index], space.layout, self.rank, space.dtype)
        flat = joined([multiplied(factors).sum(0) for factors in noise])
        return space.clip(self.centre + self.amplitude[index] * self.deviation * flat)

    def written(self, space: Space) -> Array:
        """All of them."""
        return jax.vmap(lambda index: self.row(index, space))(jnp.arange(len(self)))


class Perturbing:
    """An `Optimizer` whose `start` and `propose` return `Perturbed` rows. `State.x` then has no columns."""

    rank: int
    spares_audits = False
    """Whether audits before the last are few, and measure the belief without a race. That saves batches."""

    def rows(self, state: Any, run: Any) -> Perturbed:
        """The rows that it last proposed."""
        raise NotImplementedError


def is_implicit(x: Array) -> bool:
    """Whether `State.x` only stands for rows that the algorithm can make again."""
    return x.shape[-1] == 0


def written(x: Any, space: Space) -> Array:
    """Rows of either kind, as an array."""
    return x.written(space) if isinstance(x, Perturbed) else x


def split_rows(x: Any) -> tuple[Any, Any]:
    """Of rows of either kind: the arrays that have an axis of rows, and what the rows share."""
    if not isinstance(x, Perturbed):
        return x, None
    return (x.amplitude, x.keys), replace(x, amplitude=None, keys=None)  # type: ignore[arg-type]


def joined_row(own: Any, shared: Any) -> Any:
    """One row, from those."""
    return own if shared is None else replace(shared, amplitude=own[0], keys=own[1])


def one_row(space: Space, rank: int) -> Perturbed:
    """Its shapes."""
    flat: Any = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    keys: Any = jax.ShapeDtypeStruct((2,), np.uint32)
    return Perturbed(centre=flat, deviation=flat, amplitude=flat.update(shape=()), keys=keys, rank=rank)


def weighted_sum(weights: Array, keys: Array, layout: Layout, rank: int) -> Array:
    """Σ weights[i] noise(keys[i]), flat. For a matrix that is one product of its factors."""

    def total(weights: Array, keys: Array) -> Array:
        noise = jax.vmap(lambda key: _noise(key, layout, rank, weights.dtype))(keys)
        return joined([_summed(weights, factors) for factors in noise])

    draws = sum(math.prod(shape) for leaf in _shapes(layout, rank) for shape in leaf)
    size = next(n for n in range(max(1, min(len(keys), _MOST_DRAWS // draws)), 0, -1) if len(keys) % n == 0)
    if size == len(keys):
        return total(weights, keys)
    pieces = weights.reshape(-1, size), keys.reshape(-1, size, 2)
    return lax.scan(
        lambda sum_, piece: (sum_ + total(*piece), None), jnp.zeros(layout.size, weights.dtype), pieces
    )[0]


def radii(keys: Array, layout: Layout, dtype: Any) -> Array:
    """At rank 1, the sum of squares of each key's normal draws, less its mean.

    Its covariance with a quadratic function of the noise is that of plain noise's squared length.
    """

    def radius(key: Array) -> Array:
        normals = [max(factors, key=np.size) for factors in _noise(key, layout, 1, dtype)]
        return sum(jnp.sum(factor**2 - 1) for factor in normals)  # type: ignore[return-value]

    return jax.vmap(radius)(keys)


def called(function: Callable[[Any], Any], row: Perturbed, space: Space) -> tuple[Any, dict[str, str]]:
    """`function` at one row of a space without bounds; and by name, why any weight had to be written out."""
    from evojax_suite.core.rewrite import rewritten

    causes: dict[str, str] = {}
    layout, leaves = space.layout, list[Any]()
    with standard_promotion():
        noise = _noise(row.keys, layout, row.rank, row.centre.dtype)
        parts = zip(
            layout.leaf_names(), layout.split(row.centre), layout.split(row.deviation), noise, strict=True
        )
        for place, (name, centre, deviation, factors) in enumerate(parts):
            if len(factors) > 1 and place not in space.uneven:
                first = row.amplitude * deviation.ravel()[0] * factors[0]
                leaves.append(Factored(centre, [[first, *factors[1:]]], frozenset([name])))
            else:
                leaves.append(centre + row.amplitude * deviation * multiplied(factors).sum(0))
                causes |= {name: "a scale for each weight"} if len(factors) > 1 else {}
    returned, more = rewritten(lambda leaves: function(layout.structure.unflatten(leaves)), leaves)
    return returned, causes | more


def _shapes(layout: Layout, rank: int) -> list[list[tuple[int, ...]]]:
    """Those of each leaf's factors, with the ranks first."""

    def of_leaf(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
        if len(axes := long_axes(shape)) < 2 or 0 in shape:
            return [(1, *shape)]
        return [(rank, *(size if other == axis else 1 for other, size in enumerate(shape))) for axis in axes]

    return [*map(of_leaf, layout.shapes)]


def _noise(key: Array, layout: Layout, rank: int, dtype: Any) -> list[list[Array]]:
    """Each leaf's factors."""
    shapes = _shapes(layout, rank)
    longest = [max(leaf, key=math.prod) for leaf in shapes]
    sizes = sum(map(math.prod, longest)), sum(math.prod(shape) for leaf in shapes for shape in leaf)
    normal_key, sign_key = random.split(key)
    normals = random.rough_normal(normal_key, (sizes[0],), dtype)
    signs = jnp.where(random.bits(sign_key, (sizes[1] - sizes[0],)) >> 31 == 0, 1, -1).astype(dtype)
    taken = {True: 0, False: 0}

    def factor(shape: tuple[int, ...], is_normal: bool) -> Array:
        first, taken[is_normal] = taken[is_normal], taken[is_normal] + math.prod(shape)
        drawn = (normals if is_normal else signs)[first : taken[is_normal]].reshape(shape)
        return drawn * np.asarray(shape[0] ** -0.5, dtype) if is_normal and shape[0] > 1 else drawn

    return [
        [factor(shape, shape == own) for shape in leaf] for leaf, own in zip(shapes, longest, strict=True)
    ]


def _summed(weights: Array, factors: list[Array]) -> Array:
    """Factors have axes (row, rank, ...). They are cut into two groups of about equal size."""
    if len(factors) == 1:
        return matmul(weights, factors[0].reshape(len(weights), -1))
    count, sizes = math.prod(factors[0].shape[:2]), [math.prod(factor.shape[2:]) for factor in factors]
    cut = min(range(1, len(sizes)), key=lambda cut: math.prod(sizes[:cut]) + math.prod(sizes[cut:]))
    head, tail = (multiplied(group).reshape(count, -1) for group in (factors[:cut], factors[cut:]))
    # A CPU's fastest product wants its left side transposed beforehand.
    return matmul(fusion_barrier(jnp.repeat(weights, count // len(weights)) * head.T), tail).ravel()
