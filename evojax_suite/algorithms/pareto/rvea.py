"""RVEA."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.pareto.genetic import Genetic
from evojax_suite.core.options import Tunable, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import minima, random
from evojax_suite.kernels.batching import cond_any
from evojax_suite.operators import directions, pareto


@pytree
class RVEAState:
    members: Population
    """At most one for each reference vector; the empty slots come last."""
    ideal: Array
    vectors: Array
    gamma: Array
    """The angle from each vector to its nearest neighbour (eq. 10)."""
    adaptations: Array


class RVEA(Genetic[RVEAState]):
    """Each reference vector keeps one point: at first the nearest to the ideal, later the nearest in angle.

    Its name is "rvea".

    Args:
        population: the children in a generation. There are as many vectors as a lattice allows, up to this.
        alpha: how late in the run the penalty on angles rises.
        adapt_every: the share of the budget after which the vectors are scaled to the front's ranges.
        crossover_rate: the chance that a pair of parents crosses.
        mutation_rate: the chance that a variable mutates; by default 1 / dim.
        crossover_eta, mutation_eta: larger values keep children nearer to their parents.

    References:
        Cheng, Jin, Olhofer and Sendhoff (2016), "A reference vector guided evolutionary algorithm for
        many-objective optimization". Constraints are handled as in its algorithm 5.

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.RVEA(population=20)
        >>> result = ejs.minimize_pareto(problem, algorithm=algorithm, budget=1_000)
        >>> bool(ejs.study.indicators.igd(result.fun, problem.front) < 0.05)
        True
    """

    crossover_rate: Tunable = tunable(1.0, 0, 1)
    crossover_eta: Tunable = tunable(30.0, 0)
    alpha: Tunable = tunable(2.0, 0)
    adapt_every: Tunable = tunable(0.1, positive=True)

    def start(self, key: Array, run: Run) -> tuple[RVEAState, Array]:
        x = run.space.sample(key, self.population)
        state = RVEAState(
            members=pareto.empty(x, self.population, run.objectives),
            ideal=pareto.initial_ideal(run),
            vectors=directions.reference_directions(self.population, run),
            gamma=directions.spacing(self.population, run),
            adaptations=jnp.zeros((), x.dtype),
        )
        return state, x

    def propose(self, key: Array, state: RVEAState, run: Run) -> tuple[RVEAState, Array]:
        keys, size = random.split(key, 3), jnp.maximum(state.members.score.evaluated.sum(), 1)
        parents = random.integers(keys[0], (self.population,), size)
        return state, self._children(keys[1:], state.members.x, parents, run.space)

    def update(self, key: Array, state: RVEAState, told: Population, run: Run) -> RVEAState:
        pool = told.joined(state.members)
        score, values = pool.score, pareto.clip_values(pool.score)
        ideal = jnp.minimum(state.ideal, jnp.where(score.usable[:, None], values, state.ideal).min(0))
        translated = values - ideal  # eq. 5
        chord, vector = minima.min_and_argmin(directions.chords_between(state.vectors, translated))  # eq. 7
        theta = directions.angle_of(chord) / state.gamma[vector]
        # pymoo's 1 for two objectives converges faster than the paper's 2.
        penalty = (run.objectives if run.objectives > 2 else 1) * run.progress**self.alpha * theta  # eq. 9
        distance = (1 + penalty) * jnp.linalg.norm(translated, axis=1)  # eq. 8
        chosen = pareto.first_in_group(vector, score.evaluated, score.penalty, distance)
        state = replace(state, members=pareto.compact(pool, chosen, self.population), ideal=ideal)

        due = jnp.floor(run.progress / self.adapt_every)
        return cond_any(due > state.adaptations, lambda: self._adapted(state, due, run), state)

    def front(self, state: RVEAState) -> Population:
        return state.members

    def _adapted(self, state: RVEAState, count: Array, run: Run) -> RVEAState:
        """Algorithm 3."""
        low, high = pareto.extent(pareto.clip_values(state.members.score), state.members.score.usable)
        ranges = jnp.where(jnp.all(high > low), high - low, 1)
        vectors = directions.reference_directions(self.population, run) * ranges / ranges.max()  # eq. 11
        chords = directions.chords_between(vectors, vectors) + 4 * jnp.eye(len(vectors), dtype=vectors.dtype)
        gamma = jnp.maximum(directions.angle_of(minima.minimum(chords)), jnp.finfo(vectors.dtype).eps)
        return replace(state, vectors=vectors, gamma=gamma, adaptations=count)
