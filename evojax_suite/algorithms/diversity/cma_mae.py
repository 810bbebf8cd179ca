"""CMA-MAE, of Fontaine and Nikolaidis (2023), "Covariance matrix adaptation MAP-annealing".

Each cell has a threshold t, and several CMA-ES, the *emitters*, rank their points by how far they beat it.
Thresholds follow the values that beat them, slowly. So an emitter first climbs, and then moves on to the
cells that have had fewer visits.

The paper needs the worst value of interest, and a learning rate that suits its budget. Here both may be left
out, and the search is then the same in any units.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.diversity import sizes
from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.algorithms.strategies.cmaes import CMAState, Distribution
from evojax_suite.core.elites import at
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.batching import update_if
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import gaussian
from evojax_suite.operators.gaussian import Rates

MOST_CORRELATED = 200
"""With more variables, a full covariance takes longer to learn than most budgets allow."""
_PUBLISHED_POPULATION = 36
# If the budget were spread evenly over the cells, thresholds would end within exp(-this) of their values.
_ANNEALING = 10
# The generations in a row without a gain after which an emitter begins again.
_PATIENCE = 30
# Its steps are then up to so many times as long as at first, in case those could not leave a cell.
_BOLDEST = 16.0
# Values that are spread evenly end at under three times their gaps' geometric mean, and squares at 7.4 times.
_TYPICAL_GAPS = 16


@pytree
class Thresholds:
    """t = share * worst + (1 - share) * mean, in which the worst value may still change."""

    share: Array
    mean: Array


@pytree
class Annealing:
    emitters: CMAState
    """With a leading axis of them."""
    idle: Array
    thresholds: Thresholds


class CMAMAE(Optimizer[Annealing]):
    """Several CMA-ES climb wherever the map can still gain. It is for real variables, and a large budget.

    Its name is "cma-mae".

    Args:
        emitters: how many CMA-ES there are; by default more with a larger budget, up to 15.
        population: the samples of each in a generation; by default 36, or fewer with a small budget.
        sigma: their first step size, as a share of each variable's range. By default it is the space's
            `scale`, or without one a twentieth of the range.
        rate: the thresholds' learning rate, α. At 0 it only optimises, and at 1 it mostly explores. By
            default it is about 10 × cells / budget.
        worst: the first threshold, a value that is not worth a cell. By default it lies as far beyond the
            worst elite as that is from the best, unless that is an outlier; for positive values that are
            maximised, it begins at 0.
        diagonal: learn only each variable's scale, in time and memory linear in their number. By default it
            does so above 200 variables.

    References:
        Fontaine and Nikolaidis (2023); Tjanaka, Fontaine, Lee, Kalkar and Nikolaidis (2023), "Training
        diverse high-dimensional controllers by scaling covariance matrix adaptation MAP-annealing".

    Example:
        >>> import evojax_suite as ejs
        >>> problem = ejs.problems.make("qd/sphere", dim=4, side=8)
        >>> algorithm = ejs.algorithms.CMAMAE(rate=0.05, worst=0)
        >>> print(ejs.minimize_diverse(problem, algorithm=algorithm, budget=20_000).coverage)
        1.0
    """

    diverse: ClassVar[bool] = True

    emitters: int | None = static(None, minimum=1)
    population: int | None = static(None, minimum=2)
    sigma: OptionalTunable = tunable(None, positive=True)
    rate: OptionalTunable = tunable(None, 0, 1)
    worst: OptionalTunable = tunable(None)
    diagonal: bool | None = static(None, choices=(True, False))

    def bind(self, task: Task) -> Optimizer[Any]:
        rows, dim = sizes.rows_for(task), task.space.dim
        each = max(gaussian.default_population(dim), min(rows, _PUBLISHED_POPULATION))
        emitters = self.emitters or max(round(rows / (self.population or each)), 1)
        while self.population is None and emitters * each != sizes.for_workers(emitters * each, task):
            each += 1
        diagonal = dim > MOST_CORRELATED if self.diagonal is None else self.diagonal
        return replace(self, emitters=emitters, population=self.population or each, diagonal=diagonal)

    def start(self, key: Array, run: Run) -> tuple[Annealing, Array]:
        assert self.emitters is not None and self.population is not None
        return start(key, self.emitters, self.population, self.sigma, bool(self.diagonal), run)

    def propose(self, key: Array, state: Annealing, run: Run) -> tuple[Annealing, Array]:
        return sample(key, state, run)

    def update(self, key: Array, state: Annealing, told: Population, run: Run) -> Annealing:
        return learn(key, state, told.score, run.map.places, run, self.sigma, self.rate, self.worst)


def start(
    key: Array, count: int, rows: int, sigma: ArrayLike | None, diagonal: bool, run: Run
) -> tuple[Annealing, Array]:
    """So many emitters of so many rows, at known elites, or else at the start, or else anywhere."""
    keys, space = random.split(key), run.space
    means = _origins(keys[0], count, run)
    if space.start is not None:
        means = select(run.map.count == 0, space.start[None], means)
    z, none = jnp.zeros((count, rows, space.dim), space.dtype), jnp.zeros(run.map.cells.count, space.dtype)
    state = Annealing(
        emitters=CMAState(distribution=_fresh(means, sigma, diagonal, run), z=z, y=z),
        idle=jnp.zeros(count, np.int32),
        thresholds=Thresholds(share=none + 1, mean=none),
    )
    return sample(keys[1], state, run)


def sample(key: Array, state: Annealing, run: Run) -> tuple[Annealing, Array]:
    """Every emitter's rows in turn."""
    count, rows, dim = state.emitters.z.shape
    emitters, x = jax.vmap(lambda key, own: cmaes.sample(key, own, rows, run))(
        random.split(key, count), state.emitters.distribution
    )
    return replace(state, emitters=emitters), x.reshape(-1, dim)


def learn(
    key: Array,
    old: Annealing,
    score: Score,
    places: Array,
    run: Run,
    sigma: ArrayLike | None,
    rate: ArrayLike | None = None,
    worst: ArrayLike | None = None,
) -> Annealing:
    """Algorithm 1, for rows in these cells."""
    (count, rows, dim), space, now = old.emitters.z.shape, run.space, old.emitters.distribution
    value, own = _bounded(score.value), at(old.thresholds, places)
    worst = _worst(score, run) if worst is None else run.map.sign * worst
    shortfall = fusion_barrier(value - own.mean - own.share * (worst - own.mean))  # -Δ, since we minimise
    gains = score.feasible & (shortfall < 0)
    thresholds = _annealed(old.thresholds, value, jnp.where(gains, places, len(run.map.order)), rate, run)

    ranked = replace(score, value=jnp.where(score.feasible, shortfall, score.value))
    ranked, gains = jax.tree.map(lambda column: column.reshape(count, rows), (ranked, gains))
    rates = Rates.diagonal(rows, dim) if now.factor is None else Rates.of(rows, dim, active=False)
    learnt = jax.vmap(lambda own, score: cmaes.learn(own, score, rates, space))(old.emitters, ranked)
    new = learnt.distribution

    # Short of the constraints, any lesser violation is a gain.
    has_gained = jnp.where(ranked.feasible.any(1), gains.any(1), new.stagnation.stalled == 0)
    idle = jnp.where(has_gained, 0, old.idle + 1)
    has_collapsed = jax.vmap(lambda own: gaussian.collapsed(own.deviation, own.mean, space))(new)
    has_failed = ranked.evaluated.any(1) & ~ranked.usable.any(1)
    is_over = (idle > _PATIENCE) | has_collapsed | has_failed

    def restarted(new: Distribution) -> Distribution:
        keys = random.split(key)
        fresh = _fresh(_origins(keys[0], count, run), sigma, now.factor is None, run)
        deviation = fresh.deviation * _BOLDEST ** random.uniform(keys[1], (count, 1), space.dtype) ** 2
        deviation = jax.vmap(gaussian.limit_steps, (0, 0, None))(deviation, fresh.mean, space)
        return select(is_over, replace(fresh, deviation=deviation), new)

    new = update_if(is_over.any(), restarted, new)
    emitters = replace(old.emitters, distribution=new)
    return Annealing(emitters=emitters, idle=jnp.where(is_over, 0, idle), thresholds=thresholds)


def _annealed(old: Thresholds, value: Array, places: Array, rate: ArrayLike | None, run: Run) -> Thresholds:
    """t ← (1 - α)ᵏ t + (1 - (1 - α)ᵏ) f̄, for the k rows that beat t and their mean value f̄."""
    cells, tiny = len(old.share), ranges.tiniest(value.dtype, 0.5)
    if rate is None:
        decay = -_ANNEALING * cells / jnp.maximum(run.planned, 1).astype(value.dtype)
    else:
        decay = jnp.log(jnp.maximum(1 - jnp.asarray(rate), tiny))
    places, terms = fusion_barrier((places, (jnp.ones_like(value), value)))
    k, total = (jax.ops.segment_sum(each, places, cells, mode="drop") for each in terms)
    kept = jnp.exp(k * decay)
    share = kept * old.share
    weight = (1 - kept) / jnp.maximum(1 - share, tiny)
    return Thresholds(share=share, mean=old.mean + weight * (total / jnp.maximum(k, 1) - old.mean))


def _worst(told: Score, run: Run) -> Array:
    """As far beyond the worst elite as that is from the best. While those tie, the batch shows the scale.

    A few vast values, such as penalties, would leave nothing but exploring. So a typical gap limits it too.
    """

    def ends(score: Score) -> tuple[Array, Array]:
        value, far = _bounded(score.value), _bounded(jnp.asarray(jnp.inf, score.value.dtype))
        return jnp.where(score.feasible, value, far).min(), jnp.where(score.feasible, value, -far).max()

    best, last = ends(run.map.rows.score)
    last = jnp.where(last > best, last, jnp.maximum(last, ends(told)[1]))
    gaps = _bounded(run.map.rows.score.value) - best
    counts = run.map.rows.score.feasible & (gaps > 0)
    logs = jnp.log(jnp.where(counts, gaps, 1)).sum() / jnp.maximum(counts.sum(dtype=gaps.dtype), 1)
    reach = jnp.minimum(2 * (last - best), jnp.where(counts.any(), _TYPICAL_GAPS * jnp.exp(logs), jnp.inf))
    worst = jnp.where(last > best, best + reach, last + jnp.maximum(abs(last), 1))
    # The QD-score of positive rewards counts from 0, as the paper does. That fades, so that the end polishes.
    return jnp.where((run.map.sign < 0) & (worst < 0), worst * (1 - (1 - run.progress) ** 2), worst)


def _origins(key: Array, count: int, run: Run) -> Array:
    """Random elites, if there are any."""
    return select(run.map.count > 0, run.map.drawn(key, count), run.space.sample(key, count))


def _fresh(means: Array, sigma: ArrayLike | None, diagonal: bool, run: Run) -> Distribution:
    return jax.vmap(lambda x: cmaes.isotropic(x, sizes.share(sigma, run.space), run.space, diagonal))(means)


def _bounded(value: Array) -> Array:
    """Small enough to sum."""
    limit = ranges.largest(value.dtype, 0.8)
    return jnp.clip(value, -limit, limit)
