"""Fast CMA-ES: a few stored evolution paths stand in for the covariance matrix."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, gradients, repair
from evojax_suite.operators.gaussian import Rates, Stagnation

_SUCCESS_RATE = 0.3  # line 8
_LONGEST_PATH = 1e6
"""A path feeds its own samples, so on a slope it would grow without end."""


@pytree
class FCMAState:
    """x = fold(mean + sigma * width * y)."""

    mean: Array
    sigma: Array
    path: Array
    stored_paths: Array
    """One for each row."""
    success: Array
    parents: Score
    """The previous generation's better half, best first."""
    stagnation: Stagnation
    y: Array

    def deviation(self, space: Space) -> Array:
        """Each variable's step size."""
        return gaussian.limit_steps(self.sigma * space.width, self.mean, space)


class FCMAES(Optimizer[FCMAState]):
    """Stretches its samples along a few directions of past progress, in time and memory linear in D.

    Its name is "fcmaes". `record` can keep "mean" and "sigma".

    Args:
        population: the samples in a generation; by default 4 + 3 ln D, for D variables. As many paths are
            stored.
        sigma: the first step size, as a share of each variable's range.
        target_success: the step size grows while the parents outrank the previous ones by more than this.

    References:
        Li, Zhang, Lin and Zhen (2020), "Fast covariance matrix adaptation for large-scale black-box
        optimization". Line numbers are those of Algorithm 4 in Mittal, Priyadarshi and Naik (2024),
        "Comparing evolutionary algorithms for black-box optimization".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.FCMAES()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=2_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int | None = static(None, minimum=2)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    target_success: Tunable = tunable(0.27, 0, 1)

    def start(self, key: Array, run: Run) -> tuple[FCMAState, Array]:
        mean_key, sample_key = random.split(key)
        dim, dtype = run.space.dim, run.space.dtype
        paths = jnp.zeros((self.population or gaussian.default_population(dim), dim), dtype)
        search = FCMAState(
            mean=repair.unfold(run.space.first_point(mean_key), run.space),
            sigma=jnp.asarray(self.sigma, dtype),
            path=paths[0],
            stored_paths=paths,
            success=jnp.zeros((), dtype),
            parents=Score.unknown((len(paths) // 2,), dtype),
            stagnation=Stagnation.fresh(dtype),
            y=paths,
        )
        return self.propose(sample_key, search, run)

    def propose(self, key: Array, state: FCMAState, run: Run) -> tuple[FCMAState, Array]:
        isotropic_key, path_key = random.split(key)
        rows, c_1 = len(state.y), 1 / (3 * math.sqrt(run.space.dim) + 5)  # line 7
        z = gaussian.draw(isotropic_key, rows, run)
        along_stored, along_path = random.normal(path_key, (2, rows, 1), z.dtype)
        mixed = (  # line 30
            (1 - c_1) * z
            + math.sqrt((1 - c_1) * c_1) * along_stored * state.stored_paths
            + math.sqrt(c_1) * along_path * state.path
        )
        y = jnp.where(run.generation < rows, z, mixed)  # line 23
        return replace(state, y=y), repair.fold(state.mean + state.deviation(run.space) * y, run.space)

    def update(self, key: Array, state: FCMAState, told: Population, run: Run) -> FCMAState:
        space, rows, mu = run.space, len(told), len(told) // 2
        rates, order = Rates.of(rows, space.dim), told.score.order()
        weights = rates.weights(jnp.arange(mu), space.dtype)
        step = matmul(weights, state.y[order[:mu]])
        mean = gradients.moved(state.mean, state.deviation(space) * step, space)  # line 36

        path = rates.cumulate(state.path, step, 2 / (space.dim + 5))  # line 37
        path = jnp.clip(path, -_LONGEST_PATH, _LONGEST_PATH)
        oldest = jnp.arange(rows) * space.dim == run.generation % (rows * space.dim)  # line 39

        parents = told.score[order[:mu]]
        ranks = jax.tree.map(lambda *both: jnp.concatenate(both), state.parents, parents).ranks()
        lead = jnp.sum(weights * (ranks[:mu] - ranks[mu:])) / mu  # line 40
        success = state.success + _SUCCESS_RATE * (lead - self.target_success - state.success)  # line 42
        summary = told.score[jnp.stack([order[0], order[mu]])]
        flat = gaussian.is_flat(summary)  # ties would count as failures, and shrink the steps on a plateau
        success = jnp.where((run.generation == 0) | flat, 0, success)
        sigma = state.sigma * jnp.where(flat, 1.2, jnp.exp(success))  # line 43
        limits = jnp.finfo(space.dtype)
        return FCMAState(
            mean=mean,
            sigma=jnp.clip(sigma, limits.eps**2, 1 / 3 if space.is_box else ranges.largest(space.dtype, 0.4)),
            path=path,
            stored_paths=jnp.where(oldest[:, None], path, state.stored_paths),
            success=success,
            parents=parents,
            stagnation=state.stagnation.after(summary),
            y=state.y,
        )

    def converged(self, state: FCMAState, run: Run) -> Array:
        stuck = state.stagnation.stagnated(run.space.dim, len(state.y))
        return stuck | gaussian.collapsed(state.deviation(run.space), state.mean, run.space)

    def recommend(self, state: FCMAState, run: Run) -> Array:
        return repair.fold(state.mean, run.space)

    def traces(self, state: FCMAState, run: Run) -> dict[str, Array]:
        mean = repair.fold(state.mean, run.space)
        return {"mean": run.space.decode(mean), "sigma": state.deviation(run.space)}
