"""The first batches of `auto` as it was for checkpoints of format versions 1 and 2. They do nothing else."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.portfolio.auto import Auto
from evojax_suite.algorithms.portfolio.part import Turn
from evojax_suite.algorithms.portfolio.sampling import Sampling
from evojax_suite.algorithms.portfolio.scan import Scan
from evojax_suite.algorithms.portfolio.schedule import POLISH, SAMPLING
from evojax_suite.algorithms.portfolio.surrogate import Modelling, Surrogate
from evojax_suite.algorithms.portfolio.turns import Team
from evojax_suite.algorithms.restarts import restart as restarts
from evojax_suite.core.moves import COMMON, Entries
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.kernels import random
from evojax_suite.operators import gaussian, repair


def of_version(version: int | None, auto: Auto) -> Optimizer[Any]:
    """With these options."""
    if version == 1:
        return _First(sigma=auto.sigma, model=auto.model)
    return _Second(**{field.name: getattr(auto, field.name) for field in Auto._fields()} | {"walk": False})


class _First(Optimizer[Array]):
    sigma: Tunable = tunable(0.3)
    model: bool = static(True)

    def start(self, key: Array, run: Run) -> tuple[Array, Array]:
        rows = gaussian.default_population(run.space.dim) + 1
        x = _samples(random.split(key)[0], self.sigma, rows, self.model, run)
        return x, x

    def propose(self, key: Array, state: Array, run: Run) -> tuple[Array, Array]:
        return state, state

    def wanted(self, state: Array, run: Run) -> Array:
        return jnp.arange(len(state)) < len(state) - 1

    def update(self, key: Array, state: Array, told: Population, run: Run) -> Array:
        return state


class _SecondTeam(Team):
    def key(self, key: Array, move: str) -> Array:
        return random.split(key, 6)[4 if move.startswith("surrogate") else 2]


class _SecondSurrogate(Surrogate):
    def blank(self, turn: Turn) -> Modelling:
        rows = turn.space.settled(turn.space.sample(turn.key, turn.rows))
        return dataclasses.replace(super().blank(turn), rows=rows)


_SURROGATE = _SecondSurrogate()


class _Second(Auto):
    """Today's, with other keys, and with another CMA-ES if that comes first."""

    def start(self, key: Array, run: Run) -> tuple[Entries, Array]:
        (state, _), keys = super().start(key, run), random.split(key, 6)
        common = state[COMMON]
        sigma = jnp.where(common.schedule.stage == POLISH, 1e-2, jnp.asarray(self.sigma))
        samples = _samples(keys[1], sigma, len(common.rows), self.model, run)
        common = dataclasses.replace(
            common, rows=jnp.where(common.schedule.is_at(*SAMPLING), samples, common.rows)
        )
        return self.propose(keys[5], state | {COMMON: common}, run)

    def _team(self, run: Run) -> Team:
        team = super()._team(run)
        if run.space.dim > 200:  # it had only CMA-ES and the scan
            return _SecondTeam((Sampling(), Scan()) if self.scan else (Sampling(),), ())
        parts = (_SURROGATE if part.name == _SURROGATE.name else part for part in team.parts)
        return _SecondTeam((*parts,), team.advisers)


def _samples(key: Array, sigma: ArrayLike, rows: int, model: bool, run: Run) -> Array:
    space = run.space
    restart = restarts.first(key, sigma, space, rows - 1, 0, diagonal=space.dim > 200)
    unfolded = restarts.unfolded(restart, run)
    last = jnp.zeros_like(unfolded[0]) if model and space.dim <= 20 else unfolded[0]
    x = repair.fold(jnp.vstack([unfolded, last]), space)
    return (
        x
        if space.choice is None
        else jnp.where(space.choice, repair.fold(restart.distribution.mean, space), x)
    )
