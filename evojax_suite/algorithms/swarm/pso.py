"""Global-best particle swarm optimisation with falling inertia."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.kernels.minima import clamp


@pytree
class PSOState:
    x: Array
    velocity: Array
    personal_best: Population


class PSO(Optimizer[PSOState]):
    """Each particle is pulled towards its own best point and the swarm's.

    An option that has a `final_` twin moves linearly to it over the budget; None keeps it constant.

    Its name is "pso".

    Args:
        population: the number of particles.
        inertia: the share of its velocity that a particle keeps, at first.
        final_inertia: that share at the end of the budget.
        c1: the pull towards the particle's own best point.
        final_c1: `c1` at the end.
        c2: the pull towards the swarm's best point.
        final_c2: `c2` at the end.
        constriction: a factor on the whole velocity.
        max_speed: the longest move, as a share of each variable's range.
        draws: whether the pulls' random factors are drawn for each "coordinate" or once for each "particle".
        start_at_rest: begin with no velocity, instead of a random one.

    References:
        Shi and Eberhart (1998), "A modified particle swarm optimizer". Line numbers are those of Algorithm 5
        (SPSO) in Mittal, Priyadarshi and Naik (2024), "Comparing evolutionary algorithms for black-box
        optimization".

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.PSO()
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=4_000)
        >>> print(result.x.round(1))
        [1. 1. 1.]
    """

    population: int = static(20, minimum=1)
    inertia: Tunable = tunable(0.9, 0)
    final_inertia: OptionalTunable = tunable(0.4, 0, optional=True)
    c1: Tunable = tunable(2.0, 0)
    final_c1: OptionalTunable = tunable(None, 0)
    c2: Tunable = tunable(2.0, 0)
    final_c2: OptionalTunable = tunable(None, 0)
    constriction: Tunable = tunable(1.0, positive=True)
    max_speed: Tunable = tunable(0.2, positive=True)
    draws: str = static("coordinate", choices=("coordinate", "particle"))
    start_at_rest: bool = static(False)

    def start(self, key: Array, run: Run) -> tuple[PSOState, Array]:
        position_key, velocity_key = random.split(key)
        x = run.space.sample(position_key, self.population)  # line 2
        velocity = (2 * random.uniform(velocity_key, x.shape, x.dtype) - 1) * self.max_speed * run.space.width
        velocity = jnp.zeros_like(x) if self.start_at_rest else velocity
        return PSOState(x=x, velocity=velocity, personal_best=Population.unscored(x)), x

    def propose(self, key: Array, state: PSOState, run: Run) -> tuple[PSOState, Array]:
        def now(first: ArrayLike, final: ArrayLike | None) -> ArrayLike:  # line 20
            return first if final is None else (1 - run.progress) * first + run.progress * final

        shape = (2, self.population, run.space.dim if self.draws == "coordinate" else 1)
        r1, r2 = random.uniform(key, shape, state.x.dtype)
        velocity = self.constriction * (  # line 16
            now(self.inertia, self.final_inertia) * state.velocity
            + now(self.c1, self.final_c1) * r1 * (state.personal_best.x - state.x)
            + now(self.c2, self.final_c2) * r2 * (run.best.x - state.x)
        )
        limit = self.max_speed * run.space.width
        velocity = fusion_barrier(clamp(velocity, -limit, limit))  # or both readers would work it out
        x = state.x + velocity  # line 17
        # A particle that kept its speed would press on the bound, and the swarm would stick there.
        velocity = jnp.where(clamp(x, run.space.low, run.space.high) == x, velocity, -0.5 * velocity)
        return replace(state, velocity=velocity), x

    def update(self, key: Array, state: PSOState, told: Population, run: Run) -> PSOState:
        return replace(state, x=told.x, personal_best=state.personal_best.improved_by(told))  # lines 8-10
