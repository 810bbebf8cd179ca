"""lq-CMA-ES.

A linear, diagonal or full quadratic model ranks each generation. Its points are evaluated best first, in
growing numbers, only until the model's ranking agrees with the truth.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.algorithms.strategies.cmaes import CMAState, Distribution
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import ranges, ranking
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.linalg import matmul, solve
from evojax_suite.operators import repair
from evojax_suite.operators.gaussian import Rates

# Above so many variables the model has no products of two, whose fit would take longer than most simulators.
_FULL_LIMIT = 30
_TAU_POINTS = 15


@pytree
class LQState:
    cma: CMAState
    scores: Score
    """Of the generation's points; unknown for those that only the model has judged."""
    asked: Array
    """The mask of those that are being evaluated."""
    stored: Array
    """The newest points, overwritten in turn."""
    stored_scores: Score
    count: Array


class LQCMAES(Optimizer[LQState]):
    """CMA-ES that evaluates as little as one point a generation. For costly, fairly smooth functions.

    Each batch fits a model, at a cost that grows as D⁶. One run finds one local optimum.

    Its name is "lq-cmaes". `record` can keep "mean" and "sigma".

    Args:
        population: by default 4 + 3 ln D.
        sigma: the first step size, as a share of each variable's range.
        tau: the rank correlation (Kendall's) between model and truth at which the model is believed.

    References:
        Hansen (2019), "A global surrogate assisted CMA-ES".

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=4)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, "lq-cmaes", budget=60)
        >>> bool(result.fun < 1e-4)
        True
    """

    population: int | None = static(None, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    tau: Tunable = tunable(0.85, -1, 1)

    def start(self, key: Array, run: Run) -> tuple[LQState, Array]:
        space = run.space
        cma, x = cmaes.start(key, self.sigma, self.population, run)
        slots = max(len(x), 2 * _terms(cma.z[:1]).shape[1])
        return LQState(
            cma=cma,
            scores=Score.unknown((len(x),), space.dtype),
            asked=jnp.arange(len(x)) < 5,
            stored=jnp.zeros((slots, space.dim), space.dtype),
            stored_scores=Score.unknown((slots,), space.dtype),
            count=jnp.int32(0),
        ), x

    def propose(self, key: Array, state: LQState, run: Run) -> tuple[LQState, Array]:
        return state, _points(state.cma, run.space)

    def wanted(self, state: LQState, run: Run) -> Array:
        return state.asked

    def update(self, key: Array, state: LQState, told: Population, run: Run) -> LQState:
        state = _stored(state, told)
        model, size = _fit(state, run.space), len(told)
        predicted, evaluated = model(_points(state.cma, run.space)), state.scores.evaluated
        made = evaluated.sum(dtype=np.int32)
        # A model of the values cannot rank by feasibility.
        feasible = _newest(state, size, state.stored_scores.feasible)
        believed = feasible & (_kendall(state, model, made) >= self.tau)
        places = ranking.ranks(evaluated.astype(predicted.dtype), predicted)
        more = replace(state, asked=~evaluated & (places < (made + 1) // 2))  # 1, 2, 3, 5, 8, ...

        def next_generation() -> LQState:
            lowest = state.scores.value.min()
            guessed = Score.of(predicted - predicted.min() + lowest)
            scores = select(made == size, state.scores, guessed)
            learnt = cmaes.learn(state.cma, scores, Rates.of(size, run.space.dim), run.space).distribution
            cma, _ = cmaes.sample(key, learnt, self.population, replace(run, generation=run.generation + 1))
            cma = _with_first(cma, model.optimum, run.space)
            asked = ranking.ranks(model(_points(cma, run.space))) <= int(0.02 * size)
            return replace(state, cma=cma, scores=Score.unknown((size,), run.space.dtype), asked=asked)

        return cond_any(believed | (made == size), next_generation, more)

    def converged(self, state: LQState, run: Run) -> Array:
        return cmaes.has_converged(state.cma, run.space)

    def recommend(self, state: LQState, run: Run) -> Array:
        return repair.fold(state.cma.distribution.mean, run.space)

    def traces(self, state: LQState, run: Run) -> dict[str, Array]:
        return cmaes.traces(state.cma.distribution, run.space)


@pytree
class _Model:
    """Of the values, in the coordinates `(x - mean) @ whiten`."""

    mean: Array
    whiten: Array
    coefficients: Array
    optimum: Array

    def __call__(self, x: Array) -> Array:
        return ranges.finite(matmul(_terms(matmul(x - self.mean, self.whiten)), self.coefficients))


def _points(cma: CMAState, space: Space) -> Array:
    """The model is of the points in the box: beyond a bound, their mirror images are no quadratic."""
    return repair.fold(cma.distribution.mean + cma.distribution.deviation * cma.y, space)


def _terms(z: Array) -> Array:
    """The constant, the linear terms, the squares, and then the other products."""
    first, second = np.triu_indices(z.shape[1] if z.shape[1] <= _FULL_LIMIT else 0, 1)
    return jnp.hstack([jnp.ones_like(z[:, :1]), z, z**2, z[:, first] * z[:, second]])


def _stored(state: LQState, told: Population) -> LQState:
    """With the evaluated rows added, the best as the newest."""
    score = told.score
    slots, made = len(state.stored), score.evaluated.sum(dtype=np.int32)
    index = jnp.where(score.evaluated, (state.count + made - 1 - score.ranks()) % slots, slots)
    return replace(
        state,
        scores=select(score.evaluated, score, state.scores),
        stored=state.stored.at[index].set(told.x, mode="drop"),
        stored_scores=Score(
            value=state.stored_scores.value.at[index].set(score.value, mode="drop"),
            penalty=state.stored_scores.penalty.at[index].set(score.penalty, mode="drop"),
        ),
        count=state.count + made,
    )


def _newest(state: LQState, count: int, holds: Array) -> Array:
    """Whether it holds for the newest so many stored points."""
    age = (state.count - 1 - jnp.arange(len(holds))) % len(holds)
    return jnp.all(holds | (age >= jnp.minimum(count, state.count)))


def _fit(state: LQState, space: Space) -> _Model:
    """The richest model that has 10% more points than terms, on the best three quarters of the points."""
    now, scores, dim = state.cma.distribution, state.stored_scores, state.stored.shape[1]
    assert now.factor is not None
    dtype, linear, diagonal, full = now.mean.dtype, dim + 1, 2 * dim + 1, _terms(state.stored[:1]).shape[1]
    usable, rank = scores.usable.sum(dtype=dtype), scores.ranks().astype(dtype)
    affordable = 0.75 * usable / 1.1
    size = jnp.select([affordable >= full, affordable >= diagonal], [full, diagonal], linear)
    used = jnp.minimum(jnp.maximum(size.astype(dtype) + 2, 0.75 * (usable + 1)), usable)
    weights = jnp.where(rank < used, 20 - 19 * rank / jnp.maximum(used - 1, 1), 0)

    # A full quadratic is the same in any coordinates, and in the distribution's own it is well conditioned.
    rotates, identity = (size == full) & (dim <= _FULL_LIMIT), jnp.eye(dim, dtype=dtype)
    rotation = jnp.where(rotates, solve(now.factor, identity), identity)
    whiten = jnp.where(now.deviation > 0, 1 / now.deviation, 0)[:, None] * rotation
    mean = repair.fold(now.mean, space)
    z = matmul(state.stored - mean, whiten)
    counted = (weights > 0)[:, None] & (jnp.arange(full) < size)[None]
    fitted = _least_squares(
        jnp.where(counted, weights[:, None] * _terms(z), 0),
        jnp.where(weights > 0, weights * (scores.value - scores.value.min()), 0),
    )

    gradient, hessian = fitted[1:linear], jnp.diag(fitted[linear:diagonal])
    hessian = hessian.at[np.triu_indices(dim if dim <= _FULL_LIMIT else 0, 1)].set(fitted[diagonal:])
    hessian += hessian.T
    hessian += jnp.diag((hessian == 0).all(0).astype(dtype))  # a fixed variable has no terms
    stationary = -solve(hessian, gradient[:, None])[:, 0]
    downhill = z[scores.best()] - dim * gradient / jnp.sqrt(jnp.sum(gradient**2))
    step = jnp.where(size > linear, stationary, downhill)
    step = jnp.where(rotates, matmul(step, now.factor), step)
    return _Model(mean=mean, whiten=whiten, coefficients=fitted, optimum=mean + now.deviation * step)


def _least_squares(terms: Array, values: Array) -> Array:
    """By the normal equations, with columns of length 1. An empty column gets 0."""
    length = jnp.sqrt(jnp.sum(terms**2, 0))
    scale = jnp.where(length > 0, 1 / length, 0)
    terms = terms * scale[None]
    ridge = 10 * jnp.finfo(terms.dtype).eps * jnp.eye(len(scale), dtype=terms.dtype)
    return scale * solve(matmul(terms.T, terms) + ridge, matmul(values, terms)[:, None], definite=True)[:, 0]


def _kendall(state: LQState, model: _Model, made: Array) -> Array:
    """The rank correlation between the model and the newest true values."""
    population, slots = len(state.asked), len(state.stored)
    age = jnp.arange(min(max(_TAU_POINTS, population), slots))
    count = jnp.maximum(_TAU_POINTS, jnp.minimum(6 * made // 5, 3 * population // 4))
    index, counted = (state.count - 1 - age) % slots, age < jnp.minimum(count, state.count)
    truth, predicted = state.stored_scores.value[index], model(state.stored[index])
    pairs = counted[:, None] & counted[None] & (age[:, None] < age[None])
    agreement = jnp.sign(truth[:, None] - truth[None]) * jnp.sign(predicted[:, None] - predicted[None])
    return jnp.where(pairs, agreement, 0).sum() / jnp.maximum(pairs.sum(dtype=truth.dtype), 1)


def _with_first(cma: CMAState, x: Array, space: Space) -> CMAState:
    """With a step towards `x` as the first sample, no longer than a sampled one (Hansen 2011)."""
    now: Distribution = cma.distribution
    assert now.factor is not None
    mean, slope = jax.jvp(lambda mean: repair.fold(mean, space), (now.mean,), (jnp.ones_like(x),))
    step = repair.unfold(space.clip(x), space) - repair.unfold(mean, space)
    step = jnp.where(slope < 0, -step, step)  # the mean may lie in a mirror image of the box
    y, dim = jnp.where(now.deviation > 0, step / now.deviation, 0), len(x)
    z = solve(now.factor.T, y[:, None])[:, 0]
    z *= jnp.minimum(1, (dim**0.5 + 2 * dim / (dim + 2)) / jnp.sqrt(jnp.sum(z**2)))
    z = cma.z.at[0].set(jnp.where(jnp.isfinite(z).all(), z, cma.z[0]))
    return replace(cma, z=z, y=cmaes.shaped(now, z))
