"""A quadratic model of the latest points, which speeds CMA-ES up where descents fall short.

It is fitted in the coordinates in which the search distribution is standard normal. It then reshapes
the distribution towards its inverse Hessian, and offers its minimum as one more point to evaluate.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.algorithms.portfolio.part import Adviser, Turn
from evojax_suite.algorithms.portfolio.schedule import Schedule, Stage
from evojax_suite.algorithms.strategies.cmaes import Distribution
from evojax_suite.core import differences
from evojax_suite.core.moves import Entries
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.linalg import cholesky_or_identity, invert_lower, matmul, solve
from evojax_suite.operators import gaussian, repair

LIMIT = 20
"""The most variables."""


@pytree
class Model:
    x: Array
    """The latest rows, before folding, overwritten in turn."""
    score: Score
    filled: Array
    """How many rows have been added."""
    minimum: Array
    distance: Array
    """From the mean to the minimum, in deviations for each variable; 0 if there is none to offer."""


class QuadraticModel(Adviser):
    name, stages, after, uses = "model", (Stage.FIRST,), "learn", ("sampling", "model")

    def suits(self, run: Run) -> bool:
        return run.space.dim <= LIMIT

    def is_wanted(self, schedule: Schedule) -> Array:
        return schedule.needs_model

    def blank(self, turn: Turn) -> Model:
        """With room for half as many points again as a quadratic has coefficients."""
        space, width = turn.space, turn.rows - 1
        rows = width * (3 * _coefficients(space.dim) // 2 // width + 1)
        x, score = jnp.zeros((rows, space.dim), space.dtype), Score.unknown((rows,), space.dtype)
        return Model(x=x, score=score, filled=jnp.int32(0), minimum=x[0], distance=x[0, 0])

    def advise(self, states: Entries, turn: Turn) -> Entries:
        """Follow the last minimum if it led its batch, and fit again."""
        samples, old, space, score = states["sampling"], states["model"], turn.space, turn.told.score
        now, width = samples.restart.distribution, samples.restart.width
        now = select((old.distance > 0) & (score.best() == width), _followed(old, now, space), now)
        added = _added(old, samples.unfolded, score[:-1])
        due = turn.active & _is_due(added, turn.run.generation, width)
        model, now = cond_any(due, lambda: _consulted(added, now, space), (added, now))
        restart = replace(samples.restart, distribution=now)
        samples = replace(samples, restart=restart, offer=model.minimum, offered=model.distance > 0)
        return {"sampling": samples, "model": model}


def _coefficients(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def _added(model: Model, x: Array, score: Score) -> Model:
    """With new rows in place of the oldest."""
    slot, filled = model.filled % len(model.x), model.filled + len(x)
    x, score = jax.tree.map(
        lambda kept, new: lax.dynamic_update_slice_in_dim(kept, new, slot, 0),
        (model.x, model.score),
        (x, score),
    )
    return replace(model, x=x, score=score, filled=filled, distance=jnp.zeros_like(model.distance))


def _is_due(model: Model, generation: Array, width: int) -> Array:
    """Whether to fit now: larger models less often, and all runs of a batch at once."""
    period = max(1, _coefficients(model.x.shape[1]) // (3 * width))
    return (model.filled >= len(model.x)) & (generation % period == 0) & model.score.feasible.all()


def _consulted(model: Model, old: Distribution, space: Space) -> tuple[Model, Distribution]:
    """Fit, reshape the distribution as far as the fit can be trusted, and find the minimum."""
    assert old.factor is not None
    dim, identity = space.dim, jnp.eye(space.dim, dtype=space.dtype)
    # Folding bends the function, so fit the points as evaluated, except for variables near a bound.
    centre, slope = jax.jvp(lambda mean: repair.fold(mean, space), (old.mean,), (jnp.ones_like(old.mean),))
    steps = jnp.where(abs(slope) == 1, slope * (repair.fold(model.x, space) - centre), model.x - old.mean)
    y = steps / jnp.where(space.width > 0, old.deviation, 1)
    gradient, hessian, noise = _fit(solve(old.factor.T, y.T).T, model.score.value)
    trust = jnp.clip(1 - 6 * noise / jnp.sum(hessian**2), 0, 1)

    # Each round shrinks the steepest directions, at about constant volume.
    factor, curvature = old.factor, hessian
    for _ in range(2):
        unit = 0.4 * trust * curvature / jnp.sum(matmul(curvature, curvature) ** 2) ** 0.25
        change = (identity - unit) / (1 - jnp.trace(unit) / dim)
        factor, curvature = matmul(change, factor), matmul(change, matmul(curvature, change))
    scale = jnp.sqrt(jnp.sum(factor**2, 0))
    # Flat directions do not grow into the bounds, where limiting one variable would bend the shape.
    room = jnp.maximum(1, 0.15 * (space.high - space.low) / old.deviation)
    scale_back = jnp.where(space.width > 0, scale / room, 1).max()
    deviation = gaussian.limit_steps(old.deviation * scale / jnp.maximum(scale_back, 1), old.mean, space)

    newton = -solve(hessian, gradient[:, None])[:, 0]
    length = jnp.sqrt(jnp.mean(newton**2))
    distance = jnp.minimum(length, 3)
    downhill = jnp.where(matmul(gradient, newton) < 0, 1, -1)
    minimum = old.mean + old.deviation * matmul(downhill * distance / length * newton, old.factor)

    sound = jnp.isfinite(minimum + scale).all() & (trust > 0)
    advised = replace(model, minimum=minimum, distance=distance)
    return select(
        sound, (advised, replace(old, factor=factor / scale[None], deviation=deviation)), (model, old)
    )


def of_known(known: Population, space: Space) -> tuple[Array, Array, Array, Array]:
    """Whether the points nearest to the first fit a bowl; its gradient there; and R and its inverse, where
    R Rᵀ is the inverse Hessian."""
    free, identity = differences.free(space), jnp.eye(space.dim, dtype=space.dtype)
    steps = (known.x - known.x[0]) / jnp.where(space.width > 0, space.width, 1)
    alike = known.score.feasible & jnp.all(free | (steps == 0), 1)
    near = jnp.argsort(jnp.where(alike, jnp.sum(steps**2, 1), jnp.inf))[: 2 * _coefficients(space.dim)]
    counted = alike[near]
    steps, values = steps[jnp.where(counted, near, 0)], known.score.value[jnp.where(counted, near, 0)]
    unit = jnp.where(free, jnp.sqrt(jnp.sum(steps**2, 0) / counted.sum(dtype=space.dtype)), 1)
    gradient, hessian, noise = _fit(steps / unit, values, counted)

    lower = cholesky_or_identity(hessian + jnp.diag(~free))
    spread, unit = values.max() - values.min(), jnp.where(free, unit * space.width, 1)
    inverse = jnp.sqrt(spread) * lower.T * (free / unit)[None]
    factor = (free * unit)[:, None] * invert_lower(lower).T / jnp.sqrt(spread)
    enough = counted.sum() > (free.sum() + 1) * (free.sum() + 2) // 2
    sound = (
        enough
        & (lower != identity).any()
        & (6 * noise < jnp.sum(hessian**2))
        & jnp.isfinite(factor + inverse).all()
    )
    return sound, spread * gradient / unit, factor, inverse


def _followed(model: Model, old: Distribution, space: Space) -> Distribution:
    """Move to a minimum that proved to be the best point yet; narrow the search if it was near."""
    mean = model.minimum if space.bounded else space.clip(model.minimum)
    deviation = old.deviation * jnp.clip(0.8 * model.distance, 0.7, 1)
    return replace(old, mean=mean, deviation=gaussian.limit_steps(deviation, mean, space))


def _fit(z: Array, values: Array, counted: Array | None = None) -> tuple[Array, Array, Array]:
    """The gradient and Hessian at 0, and the squared error to expect in the Hessian, in the values' spread.

    Rows that are not `counted` must repeat one that is.
    """
    rows, dim = z.shape
    first, second = np.triu_indices(dim)
    terms = jnp.hstack([jnp.ones((rows, 1), z.dtype), z, z[:, first] * z[:, second]])
    values = values - values.min()
    values = values / values.max()
    # Far points count for less, since a quadratic is only a local truth.
    weights = (1 + jnp.mean(z**2, 1)) ** -1.25
    weights = weights if counted is None else weights * counted
    terms, values = weights[:, None] * terms, weights * values

    gram = matmul(terms.T, terms)
    gram += jnp.diag(10 * jnp.finfo(z.dtype).eps * jnp.diag(gram) + (jnp.diag(gram) == 0))
    fitted = solve(gram, matmul(values, terms)[:, None], definite=True)[:, 0]
    spare = (rows if counted is None else counted.sum(dtype=z.dtype)) - len(fitted)
    variance = jnp.sum((matmul(terms, fitted) - values) ** 2) / spare / jnp.mean(weights**2)

    place = np.zeros((dim, dim), np.int32)
    place[first, second] = place[second, first] = 1 + dim + np.arange(len(first))
    return fitted[1 : 1 + dim], fitted[place] * (1 + jnp.eye(dim, dtype=z.dtype)), variance * dim**2 / spare
