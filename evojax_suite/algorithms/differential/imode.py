"""IMODE: three mutations compete for the members of a shrinking population."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.ordinals import to_float, to_ordinal
from evojax_suite.kernels.platforms import by_platform
from evojax_suite.operators import differential, repair
from evojax_suite.operators.differential import FEWEST, DEState
from evojax_suite.operators.selection import other_than
from evojax_suite.operators.success_history import SPREAD, Memory, Outcome, lehmer_mean, mean

_ARCHIVE_RATE = 2.6
_BINOMIAL_CHANCE = 0.4
_WITH_ARCHIVE, _WITHOUT_ARCHIVE, _WEIGHTED = _MUTATIONS = range(3)


@pytree
class IMODEMemory:
    """What was learnt, and the settings drawn from it for each member in this generation."""

    history: Memory
    chances: Array
    """Of each mutation."""
    mutation: Array
    f: Array
    cr: Array
    binomial: Array
    """Whether this generation's crossover is binomial; otherwise it is exponential."""


class IMODE(Optimizer[DEState]):
    """L-SHADE with three mutations, each used as often as it has paid. Biased towards the origin.

    Its name is "imode". `record` can keep "f", "cr", "size" and "chances".

    Args:
        population: the members at the start; by default 6 D² for D variables. Set it above 20 variables or
            so.
        final_population: the members at the end of the budget.
        memory: how many settings of F and CR are remembered; by default 20 D.
        spread: the scale of the draws of F and CR round their remembered values.

    References:
        Sallam, Elsayed, Chakrabortty and Ryan (2020), "Improved multi-operator differential evolution
        algorithm for solving unconstrained problems". The competition entry's closing SQP search is left out,
        and so is its random choice among three repairs. The third mutation scales a position, not a
        difference, so it pulls towards the origin: results on problems whose optimum lies there flatter the
        algorithm.

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.IMODE()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=3_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int | None = static(None, minimum=FEWEST)
    final_population: int = static(FEWEST, minimum=FEWEST)
    memory: int | None = static(None, minimum=1)
    spread: Tunable = tunable(SPREAD, positive=True)

    def start(self, key: Array, run: Run) -> tuple[DEState, Array]:
        pool_key, plan_key = random.split(key)
        population = self.population or 6 * run.space.dim**2
        width = differential.width_for(population, self.final_population)
        pool, x = differential.start(pool_key, run.space, width, population, _ARCHIVE_RATE, None)
        history = Memory.filled(self.memory or 20 * run.space.dim, 0.2, 0.2, x.dtype)
        plan = self._plan(plan_key, history, jnp.full(3, 1 / 3, x.dtype), len(pool.members), pool.size)
        return replace(pool, memory=plan), x

    def propose(self, key: Array, state: DEState, run: Run) -> tuple[DEState, Array]:
        keys, plan, own, x = random.split(key, 6), state.memory, state.own, state.parents
        mutation, f, cr = plan.mutation[own], plan.f[own], plan.cr[own]
        reach = state.size + jnp.where(mutation == _WITH_ARCHIVE, state.archive.count, 0)
        r1 = other_than(keys[0], [own], state.size)
        r2 = other_than(keys[1], [own, r1], reach)
        leader = state.among_best(keys[2], jnp.where(mutation == _WEIGHTED, 0.5, jnp.full_like(f, 0.25)))
        step = leader + state.members.x[r1] - state.member_or_archived(r2)
        mutant = select(mutation == _WEIGHTED, f[:, None] * step, x + f[:, None] * (step - x))
        trial = jnp.where(
            plan.binomial, differential.binomial(keys[3], x, mutant, cr), _exponential(keys[4], x, mutant, cr)
        )
        return differential.offer(state, repair.midpoint(trial, x, run.space), f, cr)

    def update(self, key: Array, state: DEState, told: Population, run: Run) -> DEState:
        pool_key, plan_key = random.split(key)
        size = state.shrunk_size(self.final_population, run.progress)

        def learn(outcome: Outcome) -> IMODEMemory:
            history = _remember(state.memory.history, outcome)
            # The initial population was no trial, and so is no failure.
            history = select(state.members.score.evaluated[0], history, state.memory.history)
            chances = _chances(state.memory.mutation, outcome, state.size)
            return self._plan(plan_key, history, chances, len(state.members), size)

        return differential.update(pool_key, state, told, learn, size, _ARCHIVE_RATE)

    def wanted(self, state: DEState, run: Run) -> Array:
        return state.wanted

    def traces(self, state: DEState, run: Run) -> dict[str, Array]:
        return state.memory.history.centres() | {"size": state.size, "chances": state.memory.chances}

    def _plan(self, key: Array, history: Memory, chances: Array, rows: int, size: Array) -> IMODEMemory:
        draw_key, mutation_key, crossover_key = random.split(key, 3)
        f, cr = history.draw(draw_key, rows, self.spread)
        cr = jnp.where(jnp.arange(rows) < size, cr, 1)
        ticket = random.uniform(mutation_key, (rows,), f.dtype)
        return IMODEMemory(
            history=history,
            chances=chances,
            mutation=(ticket > chances[0]).astype(np.int32) + (ticket > chances[0] + chances[1]),
            f=f,
            cr=_ascending(cr),  # the best member changes the fewest coordinates
            binomial=random.uniform(crossover_key) < _BINOMIAL_CHANCE,
        )


def _ascending(rates: Array) -> Array:
    def by_bits(rates: Array) -> Array:
        return to_float(lax.sort(to_ordinal(rates), is_stable=False), rates.dtype)

    return by_platform(rates, cpu=by_bits, default=lax.sort)


def _remember(history: Memory, outcome: Outcome) -> Memory:
    """Lehmer means of the winners; without any, the current slot goes to 0.5 and stays current."""
    gain = outcome.gain
    learnt = history.written(lehmer_mean(outcome.f, gain), lehmer_mean(outcome.cr, gain), gain)
    reset = replace(history, f=history.f.at[history.slot].set(0.5), cr=history.cr.at[history.slot].set(0.5))
    return select(outcome.won.any(), learnt, reset)


def _chances(mutation: Array, outcome: Outcome, size: Array) -> Array:
    """In proportion to each mutation's mean relative gain, within limits; equal while one is untried."""
    dtype = outcome.gain.dtype
    tiny = ranges.tiniest(dtype, 0.5)
    relative = outcome.gain / jnp.maximum(abs(outcome.value), tiny)
    users = [(mutation == which) & (jnp.arange(len(mutation)) < size) for which in _MUTATIONS]
    merit = jnp.stack([mean(relative, used.astype(dtype)) for used in users])
    chances = jnp.clip(merit / jnp.maximum(merit.sum(), tiny), 0.1, 0.9)
    return jnp.where(jnp.stack(users).any(1).all(), chances / chances.sum(), 1 / 3)


def _exponential(key: Array, parent: Array, mutant: Array, rate: Array) -> Array:
    """Take one cyclic block from the mutant; it grows by each further coordinate with chance `rate`."""
    first_key, length_key = random.split(key)
    rows, dim = parent.shape
    place = (jnp.arange(dim, dtype=np.int32)[None] - random.integers(first_key, (rows, 1), dim)) % dim
    further = jnp.log(random.uniform(length_key, (rows,), rate.dtype)) / -abs(jnp.log(rate))
    return jnp.where(place <= further[:, None], mutant, parent)
