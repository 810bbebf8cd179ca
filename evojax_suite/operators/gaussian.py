"""What strategies with a Gaussian search distribution share: weights, rates, step limits, stagnation.

Equation numbers are those of Hansen (2016), "The CMA evolution strategy: a tutorial".
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.score import Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random

SHORT_STEPS = 8
"""A `to_cross` for weak signals, which longer steps would fold away, leaving the mean on a face."""


def default_population(dim: int) -> int:
    """Eq. 48."""
    return 4 + int(3 * math.log(dim))


def expected_norm(dim: int) -> float:
    """E|N(0, I)|."""
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def draw(key: Array, rows: int, run: Run, rough: bool = False) -> Array:
    """Standard normal rows. The very first is zero if the core will put the user's start there."""
    z = (random.rough_normal if rough else random.normal)(key, (rows, run.space.dim), run.space.dtype)
    if run.space.start is None:
        return z
    return jnp.where((jnp.arange(rows)[:, None] == 0) & (run.generation == 0), 0, z)


@pytree
class Rates:
    """The tutorial's default constants (Table 1) for one population size."""

    population: Array
    positive_scale: Array
    negative_scale: Array
    mu_eff: Array
    c_sigma: Array
    d_sigma: Array
    c_c: Array
    c_1: Array
    c_mu: Array

    @classmethod
    def of(cls, population: int, dim: int, active: bool = True, speedup: float = 1) -> Self:
        """As Python numbers. `speedup` multiplies the covariance's learning rates."""
        raw = [math.log((population + 1) / 2 / rank) for rank in range(1, population + 1)]  # eq. 49
        positive, negative = [w for w in raw if w > 0], [-w for w in raw if w < 0]
        mu_eff, mu_eff_negative = (sum(ws) ** 2 / sum(w * w for w in ws) for ws in (positive, negative))
        c_sigma = (mu_eff + 2) / (dim + mu_eff + 3)  # eq. 55 has 5 for 3; this later value converges faster
        c_1 = min(0.5, speedup * 2 / ((dim + 1.3) ** 2 + mu_eff))  # eq. 57
        c_mu = 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((dim + 2) ** 2 + mu_eff)  # eq. 58
        c_mu = min(1 - c_1, speedup * c_mu)
        limits = (
            1 + c_1 / c_mu,  # eq. 50
            1 + 2 * mu_eff_negative / (mu_eff + 2),  # eq. 51
            (1 - c_1 - c_mu) / (dim * c_mu),  # eq. 52
        )
        numbers: dict[str, Any] = {
            "population": population,
            "positive_scale": 1 / sum(positive),
            "negative_scale": active * min(limits) / sum(negative),
            "mu_eff": mu_eff,
            "c_sigma": c_sigma,
            "d_sigma": 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + c_sigma,  # eq. 55
            "c_c": (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim),  # eq. 56
            "c_1": c_1,
            "c_mu": c_mu,
        }
        return cls(**numbers)

    @classmethod
    def diagonal(cls, population: int, dim: int) -> Self:
        """A diagonal has fewer entries to learn, and so can be learnt faster (Ros and Hansen 2008)."""
        return cls.of(population, dim, active=False, speedup=(dim + 2) / 3)

    def weights(self, ranks: Array, dtype: Any) -> Array:
        """Eq. 53, by rank from 0: the better half's sum to 1, the worse half's are negative."""
        raw = jnp.log((self.population + 1) / 2 / (ranks + 1).astype(dtype))
        return raw * jnp.where(raw > 0, self.positive_scale, self.negative_scale)

    def cumulate(self, path: Array, step: Array, rate: ArrayLike) -> Array:
        """Eqs. 43 and 45: a fading sum of steps that stays standard normal under random selection."""
        return (1 - rate) * path + (rate * (2 - rate) * self.mu_eff) ** 0.5 * step

    def h_sigma(self, path_sigma: Array, age: Array) -> Array:
        """False while the step size is still far too small."""
        dim, filled = len(path_sigma), 1 - (1 - self.c_sigma) ** (2 * age.astype(path_sigma.dtype))
        return jnp.sum(path_sigma**2) < (2 + 4 / (dim + 1)) * dim * filled

    def step_factor(self, path_sigma: Array) -> Array:
        """Eq. 44, limited to a factor of e."""
        length = jnp.sqrt(jnp.sum(path_sigma**2)) / expected_norm(len(path_sigma))
        return jnp.exp(jnp.minimum(1, self.c_sigma / self.d_sigma * (length - 1)))


def step_floor(mean: Array, space: Space) -> Array:
    """Each variable's smallest useful deviation: its float resolution, or part of an integer's step."""
    resolution = jnp.maximum(0.5 * space.eps * abs(mean), space.eps**2 * space.width)
    if space.integer is None:
        return resolution
    # Wide enough to try neighbouring integers, yet narrow enough that most rows change none of them.
    share = 1 / (2 * jnp.sqrt(2 * jnp.log(2.0 + space.integer.sum(dtype=mean.dtype))) + 1)
    return jnp.maximum(resolution, share * space.grain(mean))


def limit_steps(deviation: Array, mean: Array, space: Space, to_cross: float = 3) -> Array:
    """Keep each deviation above its floor, and small enough that folding does not blur the box.

    It takes at least `to_cross` deviations to cross the box.
    """
    ceiling = (space.high - space.low) / to_cross
    return jnp.minimum(jnp.maximum(deviation, step_floor(mean, space)), ceiling)


def collapsed(deviation: Array, mean: Array, space: Space) -> Array:
    """TolX and NoEffectCoord: whether every variable is down to its float resolution. Integers never are."""
    return jnp.all(deviation <= 2 * step_floor(mean, space)) & (space.integer is None)


@pytree
class Stagnation:
    """Counts the generations since a generation's best or median last set a record."""

    records: Score
    stalled: Array

    @classmethod
    def fresh(cls, dtype: Any) -> Self:
        """Before the first generation."""
        return cls(records=Score.unknown((2,), dtype), stalled=jnp.int32(0))

    def after(self, best_and_median: Score) -> Self:
        """One generation on."""
        record = best_and_median.beats(self.records)
        stalled = jnp.where(record.any(), 0, self.stalled + 1)
        return type(self)(records=select(record, best_and_median, self.records), stalled=stalled)

    def stagnated(self, dim: int, population: ArrayLike) -> Array:
        """Whether it has lasted longer than learning a new shape would, at a feasible point."""
        return (self.stalled > patience(dim, population)) & self.records.feasible[0]


def patience(dim: int, population: ArrayLike) -> ArrayLike:
    """Generations that learning a new shape may take."""
    return 100 + 100 * dim**1.5 / population


def best_and_median(score: Score, ranks: Array) -> Score:
    """The two scores that `Stagnation` and `is_flat` look at."""
    return at_ranks(score, ranks, np.array([0, len(ranks) // 2], np.int32))


def at_ranks(score: Score, ranks: Array, places: ArrayLike) -> Score:
    """The scores in these places; zeros where no row has that rank."""
    chosen = ranks[None] == jnp.reshape(places, (-1, 1))
    return jax.tree.map(lambda row: jnp.where(chosen, row[None], 0).sum(1), score)


def is_flat(best_and_median: Score) -> Array:
    """Whether half the generation tied for first place, so that ranks say nothing."""
    return ~best_and_median[0].beats(best_and_median[1])
