"""What `auto` runs on a large network under noise: noisy.py's search, on `eggroll`'s rows.

Among tens of thousands of variables that search learns no shape to speak of. What is left of it is a step
along the normal scores' gradient, one step size, and an average of the means. Each is estimated here so that
its expectation is what plain noise would give.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from evojax_suite.algorithms.portfolio import noisy
from evojax_suite.algorithms.strategies.eggroll import mirrored
from evojax_suite.core import perturbed
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.perturbed import Perturbed, Perturbing
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels.factored import long_axes
from evojax_suite.operators import gradients

_FEWEST_WEIGHTS, _PAIRS = 10_000, 64


@pytree
class LargeState:
    """x = mean ± sigma * width * E, with E of rank 1 in each matrix."""

    mean: Array
    sigma: Array
    key: Array
    path: Array
    excess: Array
    """The path's squared length, beyond what random ranks would give."""
    bowl: Array
    peak: Array
    """As in `noisy.Signal`."""
    average: Array
    window: Array
    """How many means the average is worth."""


def suits(space: Space) -> bool:
    """Whether the space is large, and nearly all of it is matrices whose products the rows can share."""
    shapes = enumerate(space.layout.shapes)
    shared = sum(math.prod(s) for place, s in shapes if len(long_axes(s)) > 1 and place not in space.uneven)
    return not space.bounded and space.dim >= _FEWEST_WEIGHTS and shared >= 0.9 * space.dim


class LargeNoisyES(Optimizer[LargeState], Perturbing):
    """With `NoisyES`'s options."""

    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    at_once: int | None = static(None, minimum=1)
    rank = 1

    @property
    def _unit(self) -> int:
        """In pairs."""
        return math.lcm(self.at_once or 1, 2) // 2

    @property
    def _pairs(self) -> int:
        return max(_PAIRS // self._unit, 1) * self._unit

    def _used(self, run: Run) -> Array:
        return jnp.maximum(noisy.pairs(run, _PAIRS) // self._unit, 1) * self._unit

    def start(self, key: Array, run: Run) -> tuple[LargeState, Any]:
        mean, zero = run.space.first_point(key), jnp.zeros((), run.space.dtype)
        zeros: Any = dict.fromkeys(("excess", "bowl", "peak", "window"), zero)
        state = LargeState(mean=mean, sigma=zero + self.sigma, key=key, path=0 * mean, average=mean, **zeros)
        return self.propose(key, state, run)

    def propose(self, key: Array, state: LargeState, run: Run) -> tuple[LargeState, Any]:
        return (state := replace(state, key=key)), self.rows(state, run)

    def rows(self, state: LargeState, run: Run) -> Perturbed:
        return mirrored(state.key, self._pairs, self.rank, state.mean, state.sigma, run)

    def wanted(self, state: LargeState, run: Run) -> Array:
        return jnp.arange(2 * self._pairs) % self._pairs < self._used(run)

    def update(self, key: Array, state: LargeState, told: Population, run: Run) -> LargeState:
        space, pairs, asked = run.space, self._pairs, self.rows(state, run)
        rows, u = 2 * self._used(run).astype(space.dtype), noisy.normal_scores(told.score)
        odd, even = ((u[:pairs] + sign * u[pairs:]) / rows for sign in (-1, 1))
        odd, keys, spread = odd * asked.amplitude[:pairs], asked.keys[:pairs], math.sqrt(2 * space.dim)
        gradient = perturbed.weighted_sum(odd, keys, space.layout, self.rank)
        mean = space.clip(state.mean + noisy.usual_eta_mean(rows, space.dim) * asked.deviation * gradient)

        # A low-rank step's own length varies too much to tell anything, so only its agreement counts.
        kept, added = 1 - noisy.SMOOTHING, math.sqrt(noisy.SMOOTHING * (2 - noisy.SMOOTHING))
        step = added * gradient * lax.rsqrt(jnp.maximum(jnp.sum(odd**2), 1e-9))
        excess = kept**2 * state.excess + 2 * kept * jnp.sum(state.path * step)
        travel = jnp.clip(excess / spread - 1, 0, 10)
        bowl = -jnp.sum(even * perturbed.radii(keys, space.layout, space.dtype)) / spread
        usual = state.bowl + noisy.SMOOTHING * (bowl - state.bowl)
        peak = jnp.maximum(state.peak, usual)
        shrinking = noisy.fitted_eta_sigma(peak) * (bowl - noisy.held(usual, peak, doubt=0))
        log_sigma = noisy.log_step(travel, shrinking, told.score, space.dim)

        window = noisy.next_window(state.window, log_sigma, travel, (run.generation + 1).astype(space.dtype))
        return LargeState(
            mean=mean,
            sigma=jnp.minimum(state.sigma * jnp.exp(log_sigma), 1e9),
            key=state.key,
            path=kept * state.path + step,
            excess=excess,
            bowl=usual,
            peak=peak,
            average=state.average + (mean - state.average) / window,
            window=window,
        )

    def recommend(self, state: LargeState, run: Run) -> Array:
        return state.average

    def traces(self, state: LargeState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, self.rows(state, run).deviation, run) | {"stage": jnp.int32(0)}
