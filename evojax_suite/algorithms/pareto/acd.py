"""MOEA/D with adaptive constrained decomposition."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import minima, random, ranking
from evojax_suite.kernels.batching import repeat
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import breeding, directions, pareto


@pytree
class ACDState:
    incumbents: Population
    ideal: Array
    opening: Array
    """The full angle of the cone round each direction, outside which a point has no merit."""
    local: Array
    """Which children were bred from neighbours, and so may replace only neighbours."""


class MOEADACD(Optimizer[ACDState]):
    """A subproblem accepts points only within a cone, which narrows while its incumbent strays.

    A generation's children are bred together, and then replace incumbents one after another.

    Its name is "moead-acd".

    Args:
        population: the most subproblems. There are as many as a simplex lattice allows: 91 for 100 in three
            objectives.
        neighbours: how many of the nearest subproblems mate with one, and can be replaced by its child.
        replacements: how many incumbents one child may replace.
        local_mating: the chance that parents come from the neighbours, and not from all.
        f: the weight of the difference in a differential step.
        mutation_eta: mutation's distribution index. The larger it is, the shorter the steps.

    References:
        Wang, Zhang, Zhou, Gong and Jiao (2016), "Constrained subproblems in a decomposition-based
        multiobjective evolutionary algorithm", on the MOEA/D-DE of Li and Zhang (2009).

    Example:
        >>> import evojax_suite as ejs
        >>> problem, algorithm = ejs.problems.make("deb1"), ejs.algorithms.MOEADACD(population=30)
        >>> front = ejs.minimize_pareto(problem, algorithm=algorithm, budget=3_000)
        >>> print(ejs.study.indicators.igd(front.fun, problem.front) < 0.05)
        True
    """

    multi = True

    population: int = static(100, minimum=3)
    neighbours: int = static(20, minimum=2)
    replacements: int = static(2, minimum=1)
    local_mating: Tunable = tunable(0.9, 0, 1)
    f: Tunable = tunable(0.5, 0, 2)
    mutation_eta: Tunable = tunable(20.0, 0)

    def start(self, key: Array, run: Run) -> tuple[ACDState, Array]:
        opening = directions.spacing(self.population, run)
        x = run.space.sample(key, len(opening))
        state = ACDState(
            incumbents=Population.unscored(x, run.objectives),
            ideal=pareto.initial_ideal(run),
            opening=opening,
            local=jnp.zeros(len(x), bool),
        )
        return state, x

    def propose(self, key: Array, state: ACDState, run: Run) -> tuple[ACDState, Array]:
        keys, x = random.split(key, 3), state.incumbents.x
        local = random.uniform(keys[0], (len(x),)) < self.local_mating
        neighbours = directions.neighbourhoods(self.population, self.neighbours, run)
        r1, r2 = directions.mates(keys[1], neighbours, local, len(x))
        children = breeding.mutate(keys[2], x + self.f * (x[r1] - x[r2]), run.space, self.mutation_eta)
        return replace(state, local=local), children

    def update(self, key: Array, state: ACDState, told: Population, run: Run) -> ACDState:
        pool, ideal = state.incumbents.joined(told), pareto.update_ideal(state.ideal, told.score)
        lines = directions.reference_directions(self.population, run)
        own = jnp.arange(len(told), dtype=np.int32)
        values = pareto.clip_values(pool.score) - ideal
        chords = directions.chords_between(values, lines)
        values, widest_chord = fusion_barrier((values, directions.chord_of(state.opening / 2)))
        cost = directions.tchebycheff(values[:, None], 1 / jnp.maximum(lines, 1e-6))
        cost = jnp.where(chords <= widest_chord, cost, jnp.inf)
        holder = self._holders(key, cost, pool.score.penalty, state.local, run)
        holder = jnp.where(run.generation == 0, len(own) + own, holder)

        stray, step = directions.angle_of(chords[holder, own]), directions.spacing(self.population, run)
        widest = 2 * jnp.arccos(directions.unit(lines).min(1))  # twice the largest angle to an axis
        opening = jnp.clip(state.opening - step * jnp.sign(stray - stray.mean()), step, widest)
        return replace(state, incumbents=pool[holder], ideal=ideal, opening=opening)

    def front(self, state: ACDState) -> Population:
        return state.incumbents

    def _holders(self, key: Array, cost: Array, penalty: Array, local: Array, run: Run) -> Array:
        """Which row of incumbents and children holds each subproblem, once every child has had its turn."""
        neighbours = directions.neighbourhoods(self.population, self.neighbours, run)
        count, own = len(local), jnp.arange(len(local), dtype=np.int32)
        reaches = (neighbours[..., None] == own).any(1) | ~local[:, None]
        order_key, visit_key = random.split(key)
        visits = jnp.where(reaches, random.uniform(visit_key, (count, count)), 0)
        incumbents: tuple[Array, ...] = (penalty[:count], cost[own, own], own)

        # Incumbents only improve, so a child that betters none of them now needs no turn.
        hopeful = (reaches & ranking.precedes((penalty[count:, None], cost[count:]), incumbents[:2])).any(1)
        children = ranking.order(~hopeful, random.bits(order_key, (count,)))

        def offer(turn: Array, held: tuple[Array, ...]) -> tuple[Array, ...]:
            row = count + children[turn]
            rival = (penalty[row], cost[row], row)
            waiting = jnp.where(ranking.precedes(rival[:2], held[:2]), visits[row - count], 0)
            left = waiting
            for _ in range(min(self.replacements, count)):
                left = jnp.where(left == -minima.minimum(-left), 0, left)
            return select(left != waiting, rival, held)

        return repeat(hopeful.sum(dtype=np.int32), count, offer, incumbents)[2]
