"""Learning DE's step F and crossover rate CR from the trials that beat their parents.

Tanabe and Fukunaga (2013), "Success-history based parameter adaptation for differential evolution".
"""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.sine import rough_tangent

SPREAD = 0.1
"""The usual scale of F and CR round their remembered centres."""


@pytree
class Outcome:
    """A generation's trials, a row each."""

    f: Array
    cr: Array
    won: Array
    """Whether the trial was strictly better than an evaluated parent."""
    gain: Array
    """By how much; 0 unless it won."""
    value: Array


@pytree
class Memory:
    """Centres of F and CR that worked, overwritten in turn. A negative CR stands for "always 0"."""

    f: Array
    cr: Array
    slot: Array

    @classmethod
    def filled(cls, slots: int, f: ArrayLike, cr: ArrayLike, dtype: DTypeLike) -> Self:
        """The same centres in every slot."""
        return cls(f=jnp.full(slots, f, dtype), cr=jnp.full(slots, cr, dtype), slot=jnp.int32(0))

    def draw(self, key: Array, rows: int, spread: ArrayLike = SPREAD) -> tuple[Array, Array]:
        """For each row a Cauchy F in (0, 1] and a normal CR in [0, 1], round one random slot."""
        slot_key, f_key, cr_key = random.split(key, 3)
        slot, dtype = random.integers(slot_key, (rows,), len(self.f)), self.f.dtype
        f, cr = self.f[slot], self.cr[slot]
        # Inverting the distribution above 0 equals redrawing until F is positive.
        lowest = -jnp.arctan(f / spread) / math.pi
        half_turns = lowest + (0.5 - lowest) * random.uniform(f_key, (rows,), dtype)
        noisy_cr = jnp.clip(cr + spread * random.normal(cr_key, (rows,), dtype), 0, 1)
        return jnp.minimum(abs(f + spread * rough_tangent(half_turns)), 1), jnp.where(cr < 0, 0, noisy_cr)

    def centres(self) -> dict[str, Array]:
        """The mean F and CR over the slots, for a run's record."""
        return {"f": self.f.mean(), "cr": jnp.maximum(self.cr, 0).mean()}

    def written(self, f: Array, cr: Array, weights: Array, rate: ArrayLike = 1) -> Self:
        """The next slot moved by the share `rate` towards these centres, unless every weight is 0."""
        share = rate * (jnp.arange(len(self.f)) == self.slot).astype(f.dtype)
        after = type(self)(
            f=self.f + share * (f - self.f),
            cr=self.cr + share * (cr - self.cr),
            slot=(self.slot + 1) % len(self.f),
        )
        return select(weights.max() > 0, after, self)

    def after(self, outcome: Outcome, rate: ArrayLike = 1) -> Self:
        """L-SHADE's rule: Lehmer means weighted by gain. Where only CR = 0 won, the slot keeps to that."""
        cr = lehmer_mean(outcome.cr, outcome.gain)
        f = lehmer_mean(outcome.f, outcome.gain)
        return self.written(f, jnp.where(cr > 0, cr, -1), outcome.gain, rate)


def mean(values: Array, weights: Array) -> Array:
    """The weighted mean; 0 without any weight."""
    weights = weights / jnp.maximum(weights.sum(), ranges.tiniest(values.dtype))
    return jnp.sum(weights * values)


def lehmer_mean(values: Array, weights: Array) -> Array:
    """Sum of w v² over sum of w v, which leans towards the larger values."""
    return mean(values, weights * values)
