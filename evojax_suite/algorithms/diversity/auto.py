"""The default of `minimize_diverse`: MAP-Elites, joined by CMA-MAE where that has time to learn.

CMA-MAE gets most from each cell, but an emitter stays in one basin, and spreads slowly among many variables.
The line operator jumps between elites, and so makes up for both. The two share the archive.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.diversity import cma_mae, map_elites, sizes
from evojax_suite.algorithms.diversity.cma_mae import Annealing
from evojax_suite.algorithms.diversity.map_elites import Brood
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced, pytree
from evojax_suite.kernels import random
from evojax_suite.operators import discrete

# With fewer variables a covariance has little to learn, unless it is how to follow a constraint; and with
# fewer evaluations no time to.
_FEWEST_VARIABLES, _LEAST_BUDGET, _BUDGET_A_VARIABLE, _FEWEST_ROWS = 6, 2_000, 100, 8
# An emitter has about so many rows for each emitter that there is.
_ROWS_BY_EMITTERS = 12
# Powers of ten of the first step: the longest, and the shortest at the start and at the end of a run.
_LONGEST, _SHORTEST = 0.5, (-0.5, -2.0)
# This share of the steps go on to a higher power still, in case the first step was given too short.
_LEAPS, _FARTHEST = 0.1, 2.0


@pytree
class Both:
    brood: Brood
    annealing: Annealing | None


class AutoDiverse(Optimizer[Both]):
    """MAP-Elites with steps of many lengths, joined by CMA-MAE if there are variables and budget enough.

    Its name is "auto-diverse", or "auto" in `minimize_diverse`. CMA-MAE needs constraints or six variables
    that have an order, and a budget of 2,000 and of 100 a variable. It then gets four fifths of each batch,
    or beside integers half.

    Args:
        population: the rows of a batch; by default more with a larger budget, up to 540.
        sigma: the typical first step, as a share of each variable's range. By default it is the space's
            `scale`, or without one a twentieth of the range.

    References:
        Those of `MAPElites` and `CMAMAE`; Cully (2021), "Multi-emitter MAP-Elites".

    Example:
        >>> import evojax_suite as ejs
        >>> problem = ejs.problems.make("qd/arm", dim=4, side=8)
        >>> algorithm = ejs.algorithms.AutoDiverse(population=50)
        >>> print(ejs.minimize_diverse(problem, algorithm=algorithm, budget=10_000).coverage > 0.8)
        True
    """

    diverse: ClassVar[bool] = True

    population: int | None = static(None, minimum=1)
    sigma: OptionalTunable = tunable(None, positive=True)

    def bind(self, task: Task) -> Optimizer[Any]:
        rows, space = self.population or sizes.rows_for(task), task.space
        theirs = rows * 4 // 5 if space.integer is None else rows // 2
        has_time = sizes.budget_of(task) >= max(_LEAST_BUDGET, _BUDGET_A_VARIABLE * space.dim)
        has_time &= theirs >= _FEWEST_ROWS
        theirs *= has_time and _ordered(space) >= (2 if task.limits else _FEWEST_VARIABLES)
        emitters = theirs and max(math.isqrt(theirs // _ROWS_BY_EMITTERS), 1)
        return _BoundAutoDiverse(
            population=rows, sigma=self.sigma, _emitters=emitters, _each=emitters and theirs // emitters
        )

    def propose(self, key: Array, state: Both, run: Run) -> tuple[Both, Array]:
        keys = random.split(key, 3)
        sigma = self._steps(keys[0], len(state.brood.kinds), run)
        brood = map_elites.children(keys[1], state.brood, sigma, map_elites.LINE, run)
        return _joined(brood, cma_mae.sample(keys[2], state.annealing, run) if state.annealing else None)

    def update(self, key: Array, state: Both, told: Population, run: Run) -> Both:
        rows, score = len(state.brood.kinds), told.score
        return Both(
            brood=map_elites.learn(state.brood, score.evaluated[:rows], run.map.won[:rows], run),
            annealing=state.annealing
            and cma_mae.learn(key, state.annealing, score[rows:], run.map.places[rows:], run, self.sigma),
        )

    def _steps(self, key: Array, rows: int, run: Run) -> Array:
        """For each row. Long ones fill the map, and ever shorter ones polish it."""
        shortest = _SHORTEST[0] + (_SHORTEST[1] - _SHORTEST[0]) * run.progress
        chance = random.uniform(key, (rows, 1), run.space.dtype)
        powers = jnp.maximum(
            shortest + (_LONGEST - shortest) * chance / (1 - _LEAPS),
            _FARTHEST - (_FARTHEST - _LONGEST) * (1 - chance) / _LEAPS,
        )
        shares = jnp.atleast_2d(sizes.share(self.sigma, run.space)) * jnp.exp(math.log(10) * powers)
        return jnp.minimum(shares, 1 / 3) if run.space.is_box else shares  # longer ones end on its faces


class _BoundAutoDiverse(AutoDiverse):
    """With the sizes for one job."""

    _emitters: int = static(0)
    _each: int = static(0)

    def start(self: Any, key: Array, run: Run) -> tuple[Both, Array]:
        keys, rows = random.split(key, 3), self.population - self._emitters * self._each
        brood = map_elites.start(keys[1], rows, self._steps(keys[0], rows, run), map_elites.LINE, run)
        if not self._emitters:
            return _joined(brood, None)
        diagonal = run.space.dim > cma_mae.MOST_CORRELATED
        return _joined(brood, cma_mae.start(keys[2], self._emitters, self._each, self.sigma, diagonal, run))


def _joined(lines: tuple[Brood, Array], emitted: tuple[Annealing, Array] | None) -> tuple[Both, Array]:
    if emitted is None:
        return Both(brood=lines[0], annealing=None), lines[1]
    return Both(brood=lines[0], annealing=emitted[0]), jnp.concatenate([lines[1], emitted[1]])


def _ordered(space: Space) -> int:
    """How many variables are reals, or integers with many values, as far as that is known."""
    if space.integer is None or is_traced(space):
        return space.dim - int(discrete.is_key(space).sum())
    return int(discrete.is_ordered(jax.device_get(space), np).sum())
