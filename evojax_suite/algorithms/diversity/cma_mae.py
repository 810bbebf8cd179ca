import os
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.algorithms.diversity import sizes
from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.algorithms.strategies.cmaes import CMAState
from evojax_suite.core.elites import at
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators import gaussian
from evojax_suite.operators.gaussian import Rates


@pytree
class Thresholds:
    share: Array
    mean: Array


@pytree
class Annealing:
    emitters: CMAState
    thresholds: Thresholds
    idle: Array


class CMAMAE(Optimizer[Annealing]):
    diverse: ClassVar[bool] = True

    emitters: int | None = static(None, minimum=1)
    population: int | None = static(None, minimum=2)
    sigma: OptionalTunable = tunable(None, positive=True)
    rate: OptionalTunable = tunable(None, 0, 1)
    worst: OptionalTunable = tunable(None)
    diagonal: bool = static(False)
    active: bool = static(False)
    mode: str = static("worst")
    c: Any = tunable(1.0)
    visits: Any = tunable(5.4)
    patience: Any = tunable(1e9)

    def start(self, key: Array, run: Run) -> tuple[Annealing, Array]:
        keys, space = random.split(key, 3), run.space
        means = space.sample(keys[0], self.emitters) if space.start is None else jnp.tile(space.start, (self.emitters, 1))
        fresh = jax.vmap(lambda x: cmaes.isotropic(x, sizes.share(self.sigma, space), space, self.diagonal))(means)
        zeros = jnp.zeros(run.map.cells.count, space.dtype)
        z = jnp.zeros((self.emitters, self.population, space.dim), space.dtype)
        state = Annealing(emitters=CMAState(distribution=fresh, z=z, y=z), thresholds=Thresholds(share=zeros + 1, mean=zeros), idle=jnp.zeros(self.emitters, np.int32))
        return self.propose(keys[1], state, run)

    def propose(self, key: Array, state: Annealing, run: Run) -> tuple[Annealing, Array]:
        count, rows, dim = state.emitters.z.shape
        emitters, x = jax.vmap(lambda key, own: cmaes.sample(key, own, rows, run))(random.split(key, count), state.emitters.distribution)
        return replace(state, emitters=emitters), x.reshape(-1, dim)

    def update(self, key: Array, state: Annealing, told: Population, run: Run) -> Annealing:
        count, rows, dim = state.emitters.z.shape
        space, elites, old = run.space, run.map, state.thresholds
        limit = ranges.largest(space.dtype, 0.8)
        held, ok = jnp.clip(elites.rows.score.value, -limit, limit), elites.rows.score.feasible
        lo, hi = held.min(where=ok, initial=limit), held.max(where=ok, initial=-limit)
        mean = held.sum(where=ok) / jnp.maximum(ok.sum(), 1)
        value, places = jnp.clip(told.score.value, -limit, limit), elites.places
        top = jnp.maximum(hi, jnp.where(hi > lo, hi, value.max(where=told.score.feasible, initial=-limit)))
        worst = top + self.c * (top - lo) if self.mode == "worst" else jnp.maximum(mean + self.c * (mean - lo), top + (top - lo) / 10)
        worst = worst if self.worst is None else elites.sign * self.worst
        cells = len(old.share)
        rate = -jnp.expm1(-self.visits * cells / run.planned.astype(space.dtype)) if self.rate is None else self.rate
        own = at(old, places)
        loss = value - (own.mean + own.share * (worst - own.mean))
        beats = told.score.feasible & (loss < 0)
        slots, value = fusion_barrier((jnp.where(beats, places, cells), value))
        k = jax.ops.segment_sum(jnp.ones_like(value), slots, cells, mode="drop")
        total = jax.ops.segment_sum(value, slots, cells, mode="drop")
        kept = jnp.exp(k * jnp.log(jnp.maximum(1 - rate, 1e-30)))
        share = old.share * kept
        mean = old.mean + (total / jnp.maximum(k, 1) - old.mean) * (1 - kept) / jnp.maximum(1 - share, 1e-30)
        score = replace(told.score, value=jnp.where(told.score.feasible, loss, told.score.value))
        score = jax.tree.map(lambda a: a.reshape(count, rows), score)
        rates = Rates.diagonal(rows, dim) if self.diagonal else Rates.of(rows, dim, self.active)
        new = jax.vmap(lambda own, score: cmaes.learn(own, score, rates, space))(state.emitters, score).distribution
        flat = (score.value.max(1) == score.value.min(1)) & (score.penalty.max(1) == score.penalty.min(1))
        idle = jnp.where((beats & (elites.won | (os.environ.get("WON") is None))).reshape(count, rows).any(1), 0, state.idle + 1)
        over = flat | jax.vmap(lambda d, m: gaussian.collapsed(d, m, space))(new.deviation, new.mean) | (idle > self.patience)
        fresh = jax.vmap(lambda x: cmaes.isotropic(x, sizes.share(self.sigma, space), space, self.diagonal))(elites.drawn(key, count))
        return Annealing(emitters=replace(state.emitters, distribution=select(over, fresh, new)), thresholds=Thresholds(share=share, mean=mean), idle=jnp.where(over, 0, idle))
