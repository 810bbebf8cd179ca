"""The Student-t fireworks algorithm: a reconstruction of Cen and Tan (arXiv 2506.08484).

The paper's equations were not available. The distribution is the paper's; the repair, the growth of
the degrees of freedom and the two restart rules follow its authors' experiments; the update is
CMA-ES's, with the weights of the t log-density's gradient. The steps are numbered as in
docs/algorithms.md.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select, stack
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.linalg import cholesky_or_identity, invert_lower, matmul, small_matmul
from evojax_suite.operators import gaussian, repair


@pytree
class Firework:
    """Sparks are mean + sigma * width * (A t), with t a standard multivariate Student-t draw."""

    mean: Array
    sigma: Array
    factor: Array
    """A: lower triangular, with C = A Aᵀ. Its longest row has length 1."""
    path_sigma: Array
    path_c: Array
    freedom: Array
    age: Array
    stalled: Array
    last: Score
    """The previous generation's best spark and centre."""


class TFWA(Optimizer[Firework]):
    """Heavy-tailed fireworks that turn Gaussian as they succeed, and restart when they cannot win.

    Its name is "tfwa". `record` can keep "sigma" and "freedom".

    Args:
        fireworks: how many searches compete.
        sparks: the samples of each in a generation; by default 30 up to 10 variables, and 5 a variable
            beyond.
        freedom: the first degrees of freedom, ν; 1e8 is the Gaussian limit.
        slowest_growth: the first firework's factor on ν after an improvement.
        fastest_growth: the last one's. The others' are spaced geometrically between the two.
        tolerance: the smallest absolute fall in value that counts as an improvement.
        patience: the generations without one before a firework is reset in place.

    References:
        A reconstruction of Cen and Tan (arXiv 2506.08484), whose equations were not available.

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.TFWA()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=5_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    fireworks: int = static(2, minimum=1)
    sparks: int | None = static(None, minimum=4)
    freedom: Tunable = tunable(5.0, 1, 1e8)
    slowest_growth: Tunable = tunable(1.05, 1)
    fastest_growth: Tunable = tunable(10.0, 1)
    tolerance: Tunable = tunable(1e-8, 0)
    patience: Tunable = tunable(100, 1)

    def start(self, key: Array, run: Run) -> tuple[Firework, Array]:
        mean_key, spark_key = random.split(key)
        means = self._central(mean_key, run.space)
        means = means if run.space.start is None else means.at[0].set(run.space.start)
        return self.propose(spark_key, jax.vmap(self._fresh)(means), run)

    def propose(self, key: Array, state: Firework, run: Run) -> tuple[Firework, Array]:
        rows = jax.vmap(self._explode, (0, 0, None))(random.split(key, self.fireworks), state, run.space)
        return state, rows.reshape(-1, run.space.dim)

    def update(self, key: Array, state: Firework, told: Population, run: Run) -> Firework:
        own = jax.tree.map(lambda leaf: leaf.reshape(self.fireworks, -1, *leaf.shape[1:]), told)
        place = jnp.linspace(0, 1, self.fireworks, dtype=run.space.dtype)
        growth = self.slowest_growth ** (1 - place) * self.fastest_growth**place
        elsewhere = self._central(key, run.space)
        return jax.vmap(self._learn, (0, 0, 0, 0, None))(state, own, growth, elsewhere, run)

    def recommend(self, state: Firework, run: Run) -> Array:
        return state.mean[state.last[:, 1].best()]

    def traces(self, state: Firework, run: Run) -> dict[str, Array]:
        return {"sigma": state.sigma, "freedom": state.freedom}

    def _central(self, key: Array, space: Space) -> Array:
        """A point for each firework, from the central half of each axis."""
        return (space.sample(key, self.fireworks) + space.centre) / 2

    def _fresh(self, mean: Array) -> Firework:
        return Firework(
            mean=mean,
            sigma=jnp.ones((), mean.dtype),
            factor=jnp.eye(len(mean), dtype=mean.dtype),
            path_sigma=jnp.zeros_like(mean),
            path_c=jnp.zeros_like(mean),
            freedom=jnp.asarray(self.freedom, mean.dtype),
            age=jnp.int32(0),
            stalled=jnp.int32(0),
            last=Score.unknown((2,), mean.dtype),
        )

    def _explode(self, key: Array, firework: Firework, space: Space) -> Array:
        """The centre, then the sparks."""
        normal_key, radius_key, repair_key = random.split(key, 3)
        count = self.sparks or (30 if space.dim <= 10 else 5 * space.dim)
        z = random.normal(normal_key, (count, space.dim), space.dtype)  # step 1
        spread = random.chi_square(radius_key, firework.freedom, (count,), space.dtype)
        radius = jnp.sqrt(firework.freedom / spread)
        steps = radius[:, None] * small_matmul(z, firework.factor.T)
        sparks = firework.mean + firework.sigma * space.width * steps
        return jnp.concatenate([firework.mean[None], repair.redraw(repair_key, sparks, space)])  # step 2

    def _learn(self, old: Firework, told: Population, growth: Array, elsewhere: Array, run: Run) -> Firework:
        centre, sparks = told.score[0], told[1:]
        better = sparks.score.order()[: len(sparks) // 2]  # the others have no weight
        new = _adapt(old, fusion_barrier(sparks.x[better]), _rates(len(sparks), run.space.dim), run.space)

        last = stack([sparks.score[better[0]], centre])
        spark_gain, centre_gain = last.gain_over(old.last)
        improving = (old.age == 0) | (spark_gain > self.tolerance)  # step 6
        grown = jnp.minimum(jnp.maximum(jnp.floor(growth * old.freedom), old.freedom + 1), 1e8)
        stalled = jnp.where(improving, 0, old.stalled + 1)
        new = replace(new, freedom=jnp.where(improving, grown, old.freedom), stalled=stalled, last=last)

        generations_left = run.left // (self.fireworks * len(told))  # step 7
        behind = run.best.score.gain_over(centre)
        loser = (centre_gain > self.tolerance) & (centre_gain * generations_left < behind)
        restart = self._fresh(jnp.where(loser, elsewhere, new.mean))
        return select(loser | (stalled >= self.patience), restart, new)  # step 8


def _adapt(old: Firework, ranked: Array, rates: gaussian.Rates, space: Space) -> Firework:
    """Steps 4, 5 and 9, in the coordinates where C is the identity, so that float32 suffices."""
    dim, age, steps = space.dim, old.age + 1, ranked - old.mean
    y = steps / jnp.where(space.width > 0, old.sigma * space.width, 1)
    whitening = invert_lower(old.factor).T
    z = _bounded(small_matmul(y, whitening))
    weights = rates.weights(jnp.arange(len(ranked)), space.dtype)
    weights *= (old.freedom + dim) / (old.freedom + fusion_barrier(jnp.sum(z**2, 1)))  # step 4
    weights /= weights.sum()

    mean = space.clip(old.mean + matmul(weights, steps))  # step 5
    path_sigma = rates.cumulate(old.path_sigma, matmul(weights, z), rates.c_sigma)
    h_sigma = rates.h_sigma(path_sigma, age)
    path_c = rates.cumulate(old.path_c, jnp.where(h_sigma, matmul(weights, y), 0), rates.c_c)
    white_path = _bounded(matmul(path_c, whitening))
    kept = 1 - rates.c_1 * jnp.where(h_sigma, 1, 1 - rates.c_c * (2 - rates.c_c)) - rates.c_mu
    change = cholesky_or_identity(
        jnp.maximum(kept, 1e-4) * jnp.eye(dim, dtype=space.dtype)
        + rates.c_1 * white_path[:, None] * white_path[None]
        + rates.c_mu * small_matmul((weights[:, None] * z).T, z)
    )
    length = jnp.sum(path_sigma**2) / dim
    sigma = old.sigma * jnp.exp(jnp.minimum(1, rates.c_sigma / rates.d_sigma * (length - 1) / 2))

    factor = small_matmul(old.factor, change)  # step 9
    longest = jnp.sqrt(jnp.sum(factor**2, 1).max())
    sigma = jnp.clip(sigma * longest, 1e-16, 1)
    # The diagonal's floor bounds the condition, and keeps integer variables moving.
    grain = gaussian.step_floor(mean, space) / jnp.where(space.width > 0, sigma * space.width, 1)
    floor = jnp.where(space.grain(mean) > 0, jnp.maximum(grain, 1e-7), 1e-7)
    factor = jnp.where(jnp.eye(dim, dtype=bool), jnp.maximum(factor / longest, floor[None]), factor / longest)
    path_c = _bounded(path_c / longest)
    return replace(old, mean=mean, sigma=sigma, factor=factor, path_sigma=path_sigma, path_c=path_c, age=age)


def _bounded(steps: Array) -> Array:
    """A repaired spark can lie any number of deviations away."""
    return jnp.clip(ranges.finite(steps), -1e6, 1e6)


def _rates(sparks: int, dim: int) -> gaussian.Rates:
    """CMA-ES's constants, with the damping and rank-mu rate of the fireworks authors' laboratory."""
    rates = gaussian.Rates.of(sparks, dim, active=False)
    mu_eff = rates.mu_eff
    c_mu = min(1 - rates.c_1, 2 * (mu_eff - 2 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff))
    c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
    return replace(rates, c_sigma=c_sigma, d_sigma=2 * mu_eff / sparks + 0.3 + c_sigma, c_mu=c_mu)
