"""The Student-t fireworks algorithm: a reconstruction of Cen and Tan (arXiv 2506.08484).

The paper's equations were not available. The distribution is the paper's; the repair, the growth of
the degrees of freedom and the two restart rules follow its authors' experiments; the update is
CMA-ES's, with the weights of the t log-density's gradient. The steps are numbered as in
docs/algorithms.md.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.fireworks import lanes, student
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select, stack
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.fusion import fusion_barrier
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
        state = jax.vmap(self._fresh)(means)
        # Released checkpoints know their objective by its values on this very batch.
        return state, self._explode(spark_key, state, run.space, student.by_ratio)

    def propose(self, key: Array, state: Firework, run: Run) -> tuple[Firework, Array]:
        draw = student.by_pairs if run.space.dim <= lanes.SMALL else student.by_ratio
        return state, self._explode(key, state, run.space, draw)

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

    def _explode(self, key: Array, state: Firework, space: Space, draw: Callable[..., Array]) -> Array:
        """Each firework's centre, then its sparks."""
        count = self.sparks or (30 if space.dim <= 10 else 5 * space.dim)

        def rows(key: Array, firework: Firework) -> Array:
            keys = random.split(key, 3)
            steps = draw(keys[:2], firework.freedom, firework.factor, count)  # step 1
            sparks = firework.mean + firework.sigma * space.width * steps
            return jnp.concatenate([firework.mean[None], repair.redraw(keys[2], sparks, space)])  # step 2

        return jax.vmap(rows)(random.split(key, self.fireworks), state).reshape(-1, space.dim)

    def _learn(self, old: Firework, told: Population, growth: Array, elsewhere: Array, run: Run) -> Firework:
        centre, sparks, space = told.score[0], told[1:], run.space
        better, adapt = _better_half(sparks.score), partial(_adapt, _rates(len(sparks), space.dim))
        new = lanes.side_by_side(adapt, space.dim, old, fusion_barrier(sparks.x[better]), _unit(old, space))
        new = _within(space, new)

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


def _better_half(score: Score) -> Array:
    """Their indices, best first. The others have no weight."""
    count = len(score.value)
    padding = Score.unknown((lanes.padded(count) - count,), score.value.dtype)
    return jax.tree.map(jnp.append, score, padding).order()[: count // 2]


def _adapt(rates: gaussian.Rates, old: Firework, ranked: Array, unit: Array) -> Firework:
    """Steps 4, 5 and 9, in the coordinates where C is the identity, so that float32 suffices.

    Every array may have lanes.
    """
    dim, age, steps = len(unit), old.age + 1, ranked - old.mean
    whitening = lanes.invert_lower(old.factor)
    z = fusion_barrier(_bounded(lanes.times_transpose(fusion_barrier(steps / unit), whitening)))
    weights = lanes.shared(rates.weights(jnp.arange(len(ranked)), z.dtype), like=age)
    weights *= (old.freedom + dim) / (old.freedom + lanes.squares(z))  # step 4
    weights = fusion_barrier(weights / weights.sum(0))

    step = lanes.dot(weights, steps)  # step 5
    path_sigma = rates.cumulate(old.path_sigma, lanes.dot(weights, z), rates.c_sigma)
    h_sigma = jnp.vectorize(rates.h_sigma, signature="(n),()->()")(path_sigma.T, age)
    path_c = rates.cumulate(old.path_c, jnp.where(h_sigma, step / unit, 0), rates.c_c)
    white_path = _bounded(lanes.times_transpose(path_c[None], whitening))[0]
    kept = 1 - rates.c_1 * jnp.where(h_sigma, 1, 1 - rates.c_c * (2 - rates.c_c)) - rates.c_mu
    change = lanes.cholesky_or_identity(
        jnp.maximum(kept, 1e-4) * lanes.shared(jnp.eye(dim, dtype=z.dtype), like=age)
        + rates.c_1 * white_path[:, None] * white_path[None]
        + rates.c_mu * lanes.sum_of_outer(weights[:, None] * z, z)
    )
    length = jnp.sum(path_sigma**2, 0) / dim
    sigma = old.sigma * jnp.exp(jnp.minimum(1, rates.c_sigma / rates.d_sigma * (length - 1) / 2))

    factor = lanes.matmul(old.factor, change)  # step 9
    longest = jnp.sqrt(lanes.squares(factor).max(0))
    return replace(
        old,
        mean=old.mean + step,
        sigma=jnp.clip(sigma * longest, 1e-16, 1),
        factor=factor / longest,
        path_sigma=path_sigma,
        path_c=_bounded(path_c / longest),
        age=age,
    )


def _within(space: Space, new: Firework) -> Firework:
    """The rest of step 9. The diagonal's floor bounds the condition, and keeps integer variables moving."""
    mean = space.clip(new.mean)
    grain = gaussian.step_floor(mean, space) / _unit(new, space)
    floor = jnp.where(space.grain(mean) > 0, jnp.maximum(grain, 1e-7), 1e-7)
    factor = jnp.where(jnp.eye(space.dim, dtype=bool), jnp.maximum(new.factor, floor[None]), new.factor)
    return replace(new, mean=mean, factor=factor)


def _unit(firework: Firework, space: Space) -> Array:
    """The length of a standard step in each variable; 1 in a fixed one."""
    return jnp.where(space.width > 0, firework.sigma * space.width, 1)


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
