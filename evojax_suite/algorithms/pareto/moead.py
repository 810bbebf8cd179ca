"""MOEA/D."""

import math

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranking
from evojax_suite.operators import breeding, directions, pareto


@pytree
class MOEADState:
    incumbents: Population
    ideal: Array


class MOEAD(Optimizer[MOEADState]):
    """A scalar problem for each weight vector; a child replaces every neighbour that it betters.

    The paper breeds one child at a time; here a batch breeds for a few subproblems that lie far apart.
    Objectives are not rescaled, so they should have like ranges.

    Its name is "moead".

    Args:
        population: the most subproblems. There are as many as a simplex lattice allows: 91 for 100 in three
            objectives.
        neighbours: how many of the nearest subproblems mate with one, and can be replaced by its child.
        group: the most children in a batch.
        decomposition: "tchebycheff", or "pbi" for boundary intersection. "auto" takes the first for two
            objectives, and the second for more.
        local_mating: the chance that parents come from the neighbours, and not from all.
        theta: boundary intersection's penalty for leaving the line.
        crossover_eta: crossover's distribution index. The larger it is, the nearer children stay to their
            parents.
        mutation_eta: the same for mutation.

    References:
        Zhang and Li (2007), "MOEA/D: a multiobjective evolutionary algorithm based on decomposition", with
        the occasional mating outside the neighbourhood of Li and Zhang (2009).

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.MOEAD(population=30, neighbours=8)
        >>> front = ejs.minimize_pareto(problem, algorithm=algorithm, budget=3_000)
        >>> print(ejs.study.indicators.igd(front.fun, problem.front) < 0.05)
        True
    """

    multi = True

    population: int = static(100, minimum=2)
    neighbours: int = static(20, minimum=2)
    group: int = static(5, minimum=1)
    decomposition: str = static("auto", choices=("auto", "tchebycheff", "pbi"))
    local_mating: Tunable = tunable(0.9, 0, 1)
    theta: Tunable = tunable(5.0, 0)
    crossover_eta: Tunable = tunable(20.0, 0)
    mutation_eta: Tunable = tunable(20.0, 0)

    def start(self, key: Array, run: Run) -> tuple[MOEADState, Array]:
        x = run.space.sample(key, len(directions.reference_directions(self.population, run)))
        state = MOEADState(incumbents=Population.unscored(x, run.objectives), ideal=pareto.initial_ideal(run))
        return state, x[self._due(state, run)[0] % len(x)]

    def propose(self, key: Array, state: MOEADState, run: Run) -> tuple[MOEADState, Array]:
        keys, x, (due, starting) = random.split(key, 4), state.incumbents.x, self._due(state, run)
        neighbours = directions.neighbourhoods(self.population, self.neighbours, run)[due % len(x)]
        local = random.uniform(keys[0], due.shape) < self.local_mating
        parents = directions.mates(keys[1], neighbours, local, len(x))
        crossed = breeding.crossover(keys[2], x, parents.ravel(), run.space, 1, self.crossover_eta)
        children = breeding.mutate(keys[3], crossed[: len(due)], run.space, self.mutation_eta)
        return state, jnp.where(starting, x[due % len(x)], children)

    def wanted(self, state: MOEADState, run: Run) -> Array:
        return self._due(state, run)[0] < len(state.incumbents)

    def update(self, key: Array, state: MOEADState, told: Population, run: Run) -> MOEADState:
        ideal = pareto.update_ideal(state.ideal, told.score)
        weights = directions.reference_directions(self.population, run)
        own, (due, starting) = jnp.arange(len(weights)), self._due(state, run)
        neighbours = directions.neighbourhoods(self.population, self.neighbours, run)[due % len(own)]
        reaches = jnp.where(starting, due[:, None] == own, (neighbours[..., None] == own).any(1))

        # Replacing child by child leaves each subproblem with the best of those that reach it.
        costs = self._cost(pareto.clip_values(told.score)[:, None] - ideal, weights)
        penalties = jnp.where(reaches, told.score.penalty[:, None], jnp.inf)
        costs = jnp.where(penalties == penalties.min(0), costs, jnp.inf)
        held = state.incumbents.score
        held_cost = self._cost(pareto.clip_values(held) - ideal, weights)
        better = ranking.precedes((penalties.min(0), costs.min(0)), (held.penalty, held_cost))
        return MOEADState(incumbents=select(better, told[costs.argmin(0)], state.incumbents), ideal=ideal)

    def front(self, state: MOEADState) -> Population:
        return state.incumbents

    def _due(self, state: MOEADState, run: Run) -> tuple[Array, Array]:
        """This batch's subproblems, the last perhaps past the end; and whether it is their first turn."""
        batches = math.ceil(len(state.incumbents) / self.group)
        due = run.generation % batches + jnp.arange(0, len(state.incumbents), batches)
        return due, run.generation < batches

    def _cost(self, values: Array, weights: Array) -> Array:
        objectives = weights.shape[1]
        if self.decomposition == "pbi" or (self.decomposition == "auto" and objectives > 2):
            along, across = directions.along_and_across(values, weights)
            return along + self.theta * across
        return directions.tchebycheff(values, jnp.maximum(weights, 1e-6))
