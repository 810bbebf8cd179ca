"""An array as a base that many rows share plus a few outer products, and the operations that keep it so.

x (W + a bᵀ) = x W + (x a) bᵀ. Under `vmap` over a and b, the first term is one product for all rows, and the
second is as cheap as a bias. Each function here returns None where it would save nothing.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.kernels.fusion import fusion_barrier

Term = list[Array]
"""Factors that broadcast to the base's shape, each behind an axis of ranks. They multiply; the ranks add."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factored:
    """`base` plus its terms."""

    base: Array
    terms: list[Term]
    names: frozenset[str] = dataclasses.field(metadata={"static": True})
    """The weights that it is made from."""

    def written(self) -> Array:
        """As a plain array."""
        return self.plus(self.base, multiplied)

    def plus(self, shared: Array, part: Callable[[Term], Array]) -> Array:
        """`shared`, and `part` of each rank's factors."""
        return sum((jax.vmap(part)(term).sum(0).astype(shared.dtype) for term in self.terms), shared)

    def changed(self, base: Array, change: Callable[[Term], Term]) -> "Factored":
        """With another base, and `change` of each rank's factors."""
        return replace(self, base=base, terms=[jax.vmap(change)(term) for term in self.terms])

    def each(self, base: Array, change: Callable[[Array], Array]) -> "Factored":
        """The same, a factor at a time."""
        return self.changed(base, lambda factors: [*map(change, factors)])

    def joins(self, first: Iterable[int], second: Iterable[int]) -> bool:
        """Whether some factor varies both along one of the first axes and along one of the second."""
        shapes, first, second = (f.shape[1:] for term in self.terms for f in term), [*first], [*second]
        return any(_varies(shape, first) and _varies(shape, second) for shape in shapes)


def long_axes(shape: Sequence[int]) -> list[int]:
    """The axes that are longer than 1. With fewer than two, an array has no smaller factors."""
    return [axis for axis, size in enumerate(shape) if size > 1]


# Rearranging.


def sliced(weight: Factored, base: Array, cut: Callable[[Array, int], Array]) -> Factored:
    """`cut(factor, axis)` takes from a factor what was taken from the base along that axis."""
    return weight.each(base, lambda factor: functools.reduce(cut, long_axes(factor.shape), factor))


def reshaped(weight: Factored, shape: tuple[int, ...]) -> Factored | None:
    """The factors of axes that merge are multiplied out."""
    old = weight.base.shape
    blocks = _blocks(old, shape) if weight.base.size else []
    if len(blocks) < 2:
        return None

    def change(factors: Term) -> Term:
        for axes, _ in blocks:
            if any(_varies(factor.shape, axes) for factor in factors):
                near, far = _parted(factors, axes, old)
                factors = [near, *far]
        return [factor.reshape(new_shape(factor.shape)) for factor in factors]

    def new_shape(own: tuple[int, ...]) -> list[int]:
        kept = {axis for axes, new in blocks if _varies(own, axes) for axis in new}
        return [size if axis in kept else 1 for axis, size in enumerate(shape)]

    return weight.changed(weight.base.reshape(shape), change)


def concatenated(parts: list[Any], axis: int) -> Factored:
    """Each part's terms are zero beside its own stretch. Some parts may be plain arrays."""
    bases = [part.base if isinstance(part, Factored) else part for part in parts]
    whole, ends = lax.concatenate(bases, axis), np.cumsum([base.shape[axis] for base in bases]).tolist()

    def padded(shape: tuple[int, ...], end: int, factors: Term) -> Term:
        near, far = _parted(factors, [axis], shape)
        room = [(0, 0)] * whole.ndim
        room[axis] = (end - shape[axis], whole.shape[axis] - end)
        return [jnp.pad(near, room), *far]

    moved = [
        part.changed(whole, functools.partial(padded, part.base.shape, end))
        for part, end in zip(parts, ends, strict=True)
        if isinstance(part, Factored)
    ]
    names = frozenset().union(*(part.names for part in moved))
    return Factored(whole, [term for part in moved for term in part.terms], names)


# Using.


def product(weight: Factored, side: int, other: Array, dot: Callable[..., Array], axes: Any) -> Array | None:
    """`dot` with the weight on its left (side 0) or right. `axes` are `lax.dot_general`'s."""
    shape, inner = weight.base.shape, [*axes[0][side], *axes[1][side]]
    free = [axis for axis in range(len(shape)) if axis not in inner]
    if not _varies(shape, free):
        return None

    def times(own: Array) -> Array:
        own = fusion_barrier(own)  # a CPU runs a product at half the speed if more is fused into it
        return fusion_barrier(dot(other, own) if side else dot(own, other))

    shared = times(weight.base)
    first = shared.ndim - len(free) if side else len(axes[1][side])

    def part(factors: Term) -> Array:
        near, far = _parted(factors, inner, shape)
        places = [1] * first, [1] * (shared.ndim - first - len(free))
        far = [
            factor.reshape(*places[0], *(factor.shape[axis] for axis in free), *places[1]) for factor in far
        ]
        return multiplied([times(near), *(factor.astype(shared.dtype) for factor in far)])

    return weight.plus(shared, part)


def convolution(x: Array, kernel: Factored, shared: Array, options: dict[str, Any]) -> Array | None:
    """`lax.conv_general_dilated` with these options, given what it makes of the base.

    A row mixes its input's channels into one, weighs that one's patches, and spreads the sum over the output
    channels. Convolving with a kernel for each row would take a CPU longer than the shared part does.
    """
    (of_x, of_kernel, of_output), groups = options["dimension_numbers"], options["feature_group_count"]
    outputs, inputs, *window = of_kernel
    if options["batch_group_count"] > 1 or kernel.joins([outputs], [inputs, *window]):
        return None
    if kernel.joins([inputs], window):
        return None
    shape, taps = kernel.base.shape, [kernel.base.shape[axis] for axis in window]
    x = x.transpose(of_x[0], *of_x[2:], of_x[1])
    x = x.reshape(*x.shape[:-1], groups, shape[inputs])
    usual = (0, x.ndim - 2, *range(1, x.ndim - 2))  # the channels come last
    numbers = lax.ConvDimensionNumbers(usual, tuple(range(len(shape))), usual)
    picks: Any = np.tile(np.eye(math.prod(taps), dtype=x.dtype), (groups, 1)).reshape(-1, 1, *taps)
    moves = {name: options[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")}

    def part(factors: Term) -> Array:
        mixing, factors = _parted(factors, [inputs], shape, x.dtype)
        spreading, factors = _parted(factors, [outputs], shape, x.dtype)
        weights = multiplied(
            [jnp.ones([1 if a in of_kernel[:2] else n for a, n in enumerate(shape)], x.dtype), *factors]
        )
        mixed = jnp.sum(x * mixing.ravel(), -1)
        patches = lax.conv_general_dilated(
            mixed, picks, **moves, dimension_numbers=numbers, feature_group_count=groups, precision="highest"
        )
        sums = jnp.sum(
            patches.reshape(*patches.shape[:-1], groups, -1) * weights.transpose(of_kernel).ravel(), -1
        )
        spread = (sums[..., None] * spreading.reshape(groups, -1)).reshape(*sums.shape[:-1], -1)
        return spread.transpose(np.argsort([of_output[0], *of_output[2:], of_output[1]]))

    return kernel.plus(shared, part)


def look_up(table: Factored, indices: Array, shared: Array, options: dict[str, Any]) -> Array | None:
    """`lax.gather` with these options, given what it takes from the base."""
    numbers, shape = options["dimension_numbers"], table.base.shape
    if numbers.operand_batching_dims:
        return None

    def taken(factor: Array, **mode: Any) -> Array:
        sizes = tuple(map(min, options["slice_sizes"], factor.shape))
        return lax.gather(factor, indices, numbers, sizes, **mode)

    def part(factors: Term) -> Array:
        found = [taken(factor, mode="clip") for factor in factors]  # which stays at 0 on an axis of length 1
        if options["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            indexed = [size if axis in numbers.start_index_map else 1 for axis, size in enumerate(shape)]
            found.append(taken(jnp.ones(indexed, shared.dtype), mode="fill", fill_value=0))
        return multiplied(found)

    return table.plus(shared, part)


def multiplied(factors: Term) -> Array:
    """Their product, broadcast."""
    return functools.reduce(operator.mul, factors)


def _varies(shape: Sequence[int], axes: Iterable[int]) -> bool:
    return any(shape[axis] != 1 for axis in axes)


def _parted(factors: Term, axes: list[int], shape: tuple[int, ...], dtype: Any = None) -> tuple[Array, Term]:
    """The product of the factors that vary along these axes, which it fills; and the other factors."""
    ones = jnp.ones(
        [size if axis in axes else 1 for axis, size in enumerate(shape)], dtype or factors[0].dtype
    )
    near = [factor for factor in factors if _varies(factor.shape, axes)]
    return multiplied([ones, *near]), [factor for factor in factors if not _varies(factor.shape, axes)]


def _blocks(old: tuple[int, ...], new: tuple[int, ...]) -> list[tuple[list[int], list[int]]]:
    """The shortest runs of long axes of one shape and of the other that hold the same numbers."""
    ends = [{math.prod(shape[: axis + 1]): axis for axis in long_axes(shape)} for shape in (old, new)]
    common = sorted(ends[0].keys() & ends[1].keys())
    return [
        tuple([axis for size, axis in own.items() if before < size <= end] for own in ends)  # type: ignore[misc]
        for before, end in zip([1, *common], common, strict=False)
    ]
