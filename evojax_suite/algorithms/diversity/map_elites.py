"""MAP-Elites, with the line operator of Vassiliades and Mouret (2018), "Discovering the elite hypervolume by
leveraging interspecies correlation".

The archive is the population: `Run.elites`, which the core keeps. Elites that differ in their measures are
often alike in much else, so the line between two of them tends to stay among good points.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.diversity import sizes
from evojax_suite.core import differences
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import cond_any
from evojax_suite.operators import discrete
from evojax_suite.operators.discrete import Change, Mates, Merits

LINE = 0.2
# A search in a box opens with this part of its budget, or if that is less with so many points for each cell.
_OPENING, _FIRST_LOOKS = 10, 2
# The shares of the children that the line operator makes, beside discrete variables: with reals, and without.
_WITH_REALS, _WITH_INTEGERS = 0.6, 0.3


@pytree
class Brood:
    kinds: Array
    """For each row asked, its kind of `Change`. REAL stands for the line operator."""
    merits: Merits | None
    """With integers, choices or permutations."""


class MAPElites(Optimizer[Brood]):
    """Varies random elites, each along the line to another. It suits any space, and any number of variables.

    Its name is "map-elites". Integers, choices and permutations also get the changes of `auto`'s walk.

    Args:
        population: the children in a generation; by default more with a larger budget, up to 540.
        sigma: the deviation of the isotropic step, as a share of each variable's range. By default it is the
            space's `scale`, or without one a twentieth of the range.
        line: that of the step along the line, as a share of the distance. 0 gives the original algorithm.

    References:
        Mouret and Clune (2015), "Illuminating search spaces by mapping elites"; Vassiliades and Mouret
        (2018).

    Example:
        >>> import evojax_suite as ejs
        >>> problem = ejs.problems.make("qd/arm", dim=4, side=8)
        >>> archive = ejs.minimize_diverse(problem, algorithm=ejs.algorithms.MAPElites(), budget=10_000)
        >>> print(archive.coverage > 0.8)
        True
    """

    diverse: ClassVar[bool] = True

    population: int | None = static(None, minimum=1)
    sigma: OptionalTunable = tunable(None, positive=True)
    line: Tunable = tunable(LINE, 0)

    def bind(self, task: Task) -> Optimizer[Any]:
        return replace(self, population=self.population or sizes.rows_for(task))

    def start(self, key: Array, run: Run) -> tuple[Brood, Array]:
        assert self.population is not None
        return start(key, self.population, self.sigma, self.line, run)

    def propose(self, key: Array, state: Brood, run: Run) -> tuple[Brood, Array]:
        return children(key, state, self.sigma, self.line, run)

    def update(self, key: Array, state: Brood, told: Population, run: Run) -> Brood:
        return learn(state, told.score.evaluated, run.map.won, run)


def start(key: Array, rows: int, sigma: ArrayLike | None, line: ArrayLike, run: Run) -> tuple[Brood, Array]:
    """The first rows: children if there are known elites."""
    merits = None if run.space.integer is None else Merits.fresh(key, run.space.dtype)
    return children(key, Brood(kinds=jnp.full(rows, Change.REAL, np.int32), merits=merits), sigma, line, run)


def children(key: Array, old: Brood, sigma: Any, line: ArrayLike, run: Run) -> tuple[Brood, Array]:
    """The next rows."""
    keys, space, rows = random.split(key, 6), run.space, len(old.kinds)
    first, second = run.map.drawn(keys[0], rows), run.map.drawn(keys[1], rows)
    deviation = jnp.atleast_2d(sizes.share(sigma, space)) * space.width[None]
    steps = deviation * random.rough_normal(keys[2], (rows, space.dim), space.dtype)
    along = random.normal(keys[3], (rows, 1), space.dtype)
    x = first + steps + line * along * (second - first)  # Iso+LineDD
    if old.merits is not None:
        old, x = _with_changes(keys[4], old.merits, x, first, second, run)
    is_opening = run.map.count == 0
    if space.is_box and space.start is None:  # uniform points fill coarse cells sooner than steps do
        opening = jnp.minimum(run.planned // _OPENING, _FIRST_LOOKS * run.map.cells.count)
        is_opening |= run.evaluations < opening
    return old, cond_any(is_opening, lambda: _first_rows(keys[5], steps, run), x)


def learn(old: Brood, told: Array, won: Array, run: Run) -> Brood:
    """Count which kinds of change have taken cells."""
    if old.merits is None:
        return old
    memory = discrete.memory(run.space)
    return replace(old, merits=old.merits.after(old.kinds, told, won, jnp.zeros_like(won), memory))


def _first_rows(key: Array, steps: Array, run: Run) -> Array:
    """Rows round the start, or without one anywhere. While all are infeasible, half follow the best."""
    space, x = run.space, run.space.sample(key, len(steps))
    if space.start is not None and space.integer is None:
        x = select(run.generation == 0, space.start[None] + steps, x)
    follows = run.best.score.usable & ~run.best.score.feasible & (np.arange(len(x)) % 2 == 0)
    return select(follows, run.best.x[None] + steps, x)


def _with_changes(
    key: Array, merits: Merits, lines: Array, first: Array, second: Array, run: Run
) -> tuple[Brood, Array]:
    """A line means nothing among choices and permutations, and is too short a step for few integers."""
    keys, space = random.split(key), run.space
    first, is_ordered = space.settled(first), discrete.is_ordered(space)
    on_lines = jnp.where(differences.free(space).any(), _WITH_REALS, _WITH_INTEGERS * is_ordered.any())
    kinds = merits.drawn(keys[0], len(lines), discrete.possible(space, has_mate=True), reals=on_lines)
    merits, spots = merits.spotted(kinds)
    changed = discrete.children(keys[1], kinds, spots, first, Mates.of(space.settled(second), space), space)
    x = select(kinds == Change.REAL, jnp.where(is_ordered[None], lines, first), changed)
    return Brood(kinds=kinds, merits=merits), x
