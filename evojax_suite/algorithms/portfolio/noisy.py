"""What `auto` runs on a noisy objective: a natural evolution strategy that knows how much it can see.

The update is xNES's (Glasmachers et al. 2010), from mirrored pairs, with the normal scores that suit noise
(Arnold 2006) as utilities. They have unit variance, so each moment below is a correlation. Four things are
added, and docs/noise.md gives the reason for each:

- The steps stop shrinking when that would only drown the signal in noise that does not shrink with them.
- In many variables the mean goes further where the ranks show little curvature, and slows towards the end.
- The answer is an average of the means (Polyak and Juditsky 1992), whose window grows while the search rests.
- A search that has settled early, far below its first steps or on a face, starts afresh.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random, ranges
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.linalg import matmul, sum_of_outer
from evojax_suite.operators import gaussian, gradients, repair

# Up to so many variables the covariance is full; beyond, diagonal.
_FULL_LIMIT = 100
# From this budget up every row is used. Below it, the population goes with the budget's square root.
_AMPLE_BUDGET = 20_000
# The learning rates of the mean, the step size and the shape, and that of the moving averages.
_ETA_MEAN, _ETA_SIGMA, _ETA_SHAPE, SMOOTHING = 1.85, 0.8, 1.25, 0.2
# The steps stop shrinking when the signal has faded to this share of its peak.
_HOLD = 0.5
# Where the ranks show little curvature, the mean learns up to so many times as fast.
_MOST_BOOST = 3
# With so many generations for each variable, the steps have time to find their own length.
_ADAPTATION = 8


@pytree
class Signal:
    """Moving averages of what the ranks show."""

    bowl: Array
    """The correlation of a row's rank with its distance from the mean."""
    peak: Array
    shape: Array
    """The shape's gradient."""
    misfit: Array
    """The part of its square that is no noise."""
    noise: Array
    """How far apart two values of one point lie."""
    noise_at_peak: Array
    doubt: Array
    """The share of the ranks' variance that is noise."""

    @property
    def height(self) -> Array:
        """The peak, unless the noise has fallen with the values: then it is out of date."""
        fall = 2 * self.noise / jnp.maximum(self.noise_at_peak, ranges.tiniest(self.noise.dtype))
        return self.peak * jnp.minimum(fall, 1)


@pytree
class NoisyState:
    """x = fold(mean ± deviation * (A z)), with z standard normal."""

    mean: Array
    deviation: Array
    factor: Array | None
    """Aᵀ, with columns of length 1. None for a diagonal covariance."""
    path: Array
    signal: Signal
    average: Array
    window: Array
    """How many means the average is worth."""
    trend: Array
    """The usual change of the log step size."""
    began: Array
    """The generation of the last fresh start."""
    z: Array


class NoisyES(Optimizer[NoisyState]):
    """Rows come as mirrored pairs, one after the other. Now and then the second pair repeats the first."""

    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    at_once: int | None = static(None, minimum=1)
    """Every generation's rows are a multiple of this."""

    @property
    def _unit(self) -> int:
        """In pairs."""
        return math.lcm(self.at_once or 1, 2) // 2

    @property
    def _fewest(self) -> int:
        return -(-4 // self._unit) * self._unit

    def _used(self, run: Run) -> Array:
        """The pairs of a generation."""
        return jnp.maximum(pairs(run, _most_pairs(run.space.dim)) // self._unit * self._unit, self._fewest)

    def start(self, key: Array, run: Run) -> tuple[NoisyState, Array]:
        mean_key, sample_key = random.split(key)
        x = run.space.first_point(
            mean_key
        )  # halfway to the centre it is nearer to most points, and off the faces
        return self.propose(
            sample_key, self._fresh((x + run.space.centre) / 2 if run.space.start is None else x, run), run
        )

    def propose(self, key: Array, state: NoisyState, run: Run) -> tuple[NoisyState, Array]:
        z = gaussian.draw(key, max(_most_pairs(run.space.dim), self._fewest), run)
        z = z.at[1].set(jnp.where(_repeats(run), z[0], z[1]))
        steps = state.deviation * (z if state.factor is None else matmul(z, state.factor))
        x = state.mean + jnp.array([[1], [-1]], z.dtype) * steps[:, None]
        return replace(state, z=z), repair.fold(x, run.space).reshape(-1, run.space.dim)

    def wanted(self, state: NoisyState, run: Run) -> Array:
        return jnp.arange(2 * len(state.z)) < 2 * self._used(run)

    def update(self, key: Array, state: NoisyState, told: Population, run: Run) -> NoisyState:
        space, n, z, rows = (
            run.space,
            run.space.dim,
            state.z,
            2 * self._used(run).astype(run.space.dtype),
        )
        u = normal_scores(told.score)
        odd, even = (u[::2] - u[1::2]) / rows, (u[::2] + u[1::2]) / rows
        gradient = matmul(odd, z)
        moment = matmul(even, z**2) if state.factor is None else sum_of_outer(even[:, None] * z, z)
        bowl, shape = -_trace(moment) / math.sqrt(2 * n), _traceless(moment)
        signal = _observed(state.signal, bowl, shape, u, told.score, _repeats(run))

        # The path is standard normal under random ranks. A longer one shows that the mean is travelling.
        variance = jnp.sum(odd**2) + jnp.where(_repeats(run), 2 * odd[0] * odd[1], 0)
        unit_step = gradient * lax.rsqrt(jnp.maximum(variance, 1e-9))
        path = (1 - SMOOTHING) * state.path + math.sqrt(SMOOTHING * (2 - SMOOTHING)) * unit_step
        travel = jnp.clip((jnp.sum(path**2) - n) / math.sqrt(2 * n) - 1, 0, 10)

        strength = jnp.clip(signal.bowl / jnp.maximum(signal.height, 1e-9), 0, 1)
        parameters = 4 * n if state.factor is None else n * (n + 2)
        eta_shape = jnp.minimum(_ETA_SHAPE * rows / (rows + parameters), 0.7) * (0.2 + 0.8 * strength)
        # Shrinking faster than the shape learns would close the directions that are still flat.
        fitted = signal.bowl**2 / (signal.bowl**2 + 16 * jnp.maximum(signal.misfit, 0) + 1e-9)
        eta_sigma = (1 - fitted) * eta_shape + fitted * fitted_eta_sigma(signal.height)
        shrinking = eta_sigma * (bowl - held(signal.bowl, signal.height, signal.doubt))
        log_sigma = log_step(travel, shrinking, told.score, n)

        if state.factor is None:
            step, factor, scale = gradient, None, jnp.exp(eta_shape / 2 * shape)
        else:
            step, change = matmul(gradient, state.factor), eta_shape * shape
            factor = matmul(jnp.eye(n, dtype=z.dtype) + change / 2 + matmul(change, change) / 8, state.factor)
            scale = jnp.sqrt(jnp.sum(factor**2, 0))
            factor /= scale
        mean = gradients.moved(state.mean, _eta_mean(signal, rows, run) * state.deviation * step, space)
        deviation = gaussian.limit_steps(
            state.deviation * scale * jnp.exp(log_sigma), mean, space, gaussian.SHORT_STEPS
        )

        trend, age = 0.7 * state.trend + 0.3 * log_sigma, (run.generation - state.began + 1).astype(z.dtype)
        window = next_window(state.window, trend, travel, age)
        average = state.average + (mean - state.average) / window
        state = NoisyState(
            mean=mean,
            deviation=deviation,
            factor=factor,
            path=path,
            signal=signal,
            average=average,
            window=window,
            trend=trend,
            began=state.began,
            z=z,
        )
        if factor is None:  # a search in so many variables has no budget to spare
            return state
        settled = (window > 15) | gaussian.collapsed(deviation, mean, space)
        # A face can trap a search whose shape has adapted to it.
        x = repair.fold(mean, space)
        on_a_face = jnp.any(jnp.minimum(x - space.low, space.high - x) < deviation)
        is_fine = jnp.all(deviation <= jnp.where(on_a_face, 0.05, 0.002) * space.width)
        early = is_fine & (run.left > 2 * age * rows)
        return cond_any(
            settled & early, lambda: replace(self._fresh(space.sample(key, 1)[0], run), z=z), state
        )

    def recommend(self, state: NoisyState, run: Run) -> Array:
        return repair.fold(state.average, run.space)

    def traces(self, state: NoisyState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, state.deviation, run) | {"stage": jnp.int32(0)}

    def _fresh(self, x: Array, run: Run) -> NoisyState:
        space, zero = run.space, jnp.zeros((), x.dtype)
        mean, factor = (
            repair.unfold(x, space),
            jnp.eye(space.dim, dtype=x.dtype) if space.dim <= _FULL_LIMIT else None,
        )
        shape = jnp.zeros_like(mean if factor is None else factor)
        return NoisyState(
            mean=mean,
            deviation=gaussian.limit_steps(space.width * self.sigma, mean, space, gaussian.SHORT_STEPS),
            factor=factor,
            path=jnp.zeros_like(mean),
            signal=Signal(
                bowl=zero, peak=zero, shape=shape, misfit=zero, noise=zero, noise_at_peak=zero, doubt=zero
            ),
            average=mean,
            window=zero,
            trend=zero,
            began=run.generation,
            z=mean,
        )


def _most_pairs(dim: int) -> int:
    """25 in 10 variables, and at most 64; fewer again where the rows would take gigabytes."""
    return min(1 + math.ceil(12 * dim**0.3), 64, max(16, 2**24 // dim))


def pairs(run: Run, most: int) -> Array:
    """Of a generation."""
    share = jnp.sqrt(jnp.minimum(run.budget.astype(np.float32) / (0.96 * _AMPLE_BUDGET), 1))
    return jnp.maximum(jnp.round(share * most).astype(np.int32), 4)


def _repeats(run: Run) -> Array:
    """About one pair in twenty."""
    return (run.generation + 1) % jnp.maximum(20 // pairs(run, _most_pairs(run.space.dim)), 1) == 0


def fitted_eta_sigma(height: Array) -> Array:
    """The step size's learning rate, once the shape fits."""
    return _ETA_SIGMA / jnp.sqrt(jnp.maximum(height, 0.2))


def held(bowl: Array, height: Array, doubt: ArrayLike) -> Array:
    """The part of the bowl that shrinks no step. A rugged function hides its bowl too, but has no doubt."""
    return jnp.clip(bowl, 0, _HOLD * height) * jnp.clip((doubt - 0.2) / 0.3, 0.5, 1)


def log_step(travel: Array, shrinking: Array, score: Score, n: int) -> Array:
    """The change of the log step size. On a plateau it grows."""
    return jnp.where(gradients.all_tie(score), 0.1, (0.13 * travel - shrinking) / math.sqrt(2 * n))


def next_window(window: Array, trend: Array, travel: Array, age: Array) -> Array:
    """Older means are forgotten as fast as the search shrinks or travels, and slowly in any case."""
    return window * jnp.exp(5 * jnp.minimum(trend, 0) - 0.15 * travel - 2 / age) + 1


def usual_eta_mean(rows: Array, n: int) -> Array:
    """Newton's step goes with √D; and the fewer the rows, the more of a step is noise."""
    return _ETA_MEAN * min(1, math.sqrt(n / 10) + 0.2) * jnp.sqrt(jnp.minimum(rows / min(n, 128), 1))


def _eta_mean(signal: Signal, rows: Array, run: Run) -> Array:
    """The mean's learning rate."""
    n, usual = run.space.dim, usual_eta_mean(rows, run.space.dim)
    # A step's noise costs in proportion to the Hessian's trace, which the bowl shows to a standard error.
    curvature = math.sqrt(2 * n) * jnp.maximum(signal.height, lax.rsqrt(rows))
    # Where that is low the mean can go further, unless noisy values are what hides it.
    affordable = rows / (8 * curvature) * jnp.sqrt(jnp.maximum(1 - signal.doubt, 0))
    # It needs to only if the run is too short for the steps to adapt. And it must stay among the rows.
    generations = jnp.maximum(run.planned.astype(rows.dtype) / rows, 1)
    most = jnp.minimum(jnp.sqrt(_ADAPTATION * n / generations), min(math.sqrt(n / 10), _MOST_BOOST))
    boost = jnp.maximum(jnp.minimum(affordable / usual, most), 1)
    # Long steps leave a jitter, so over the budget's second half they fall as far below the usual ones.
    late = jnp.maximum(2 * run.progress - 1, 0)
    return usual * (boost + late * (1 / boost - boost))


def normal_scores(score: Score) -> Array:
    """The best row's is the highest. They sum to 0, and are all 0 if the rows tie."""
    live, dtype = score.evaluated, score.value.dtype
    count = jnp.maximum(live.sum(dtype=dtype), 1)
    ranks = gradients.utilities(score, jnp.arange(len(live), dtype=dtype))
    u = lax.erf_inv(jnp.where(live, 1 - (2 * ranks + 1) / count, 0).astype(np.float32)).astype(dtype)
    u += 0.7 * jnp.maximum(u, 0)  # the better half says more about where the optimum is
    # Equal numbers less their mean leave its rounding error, which the next line would magnify.
    u = jnp.where(live & ~gradients.all_tie(score), u - u.sum() / count, 0)
    return u * lax.rsqrt(jnp.sum(u**2) / count + 1e-12)


def _observed(old: Signal, bowl: Array, shape: Array, u: Array, score: Score, repeated: Array) -> Signal:
    def smoothed(old: Array, new: Array, rate: ArrayLike = SMOOTHING) -> Array:
        return old + rate * (new - old)

    rate = jnp.where(repeated, 0.12, 0).astype(u.dtype)
    noise = smoothed(old.noise, abs(score[:2].gain_over(score[2:4])).mean(), rate)
    bowl = smoothed(old.bowl, bowl)
    record = bowl > replace(old, noise=noise).height
    return Signal(
        bowl=bowl,
        peak=jnp.where(record, bowl, old.peak),
        shape=smoothed(old.shape, shape),
        misfit=smoothed(old.misfit, jnp.sum(shape * old.shape) / 2),
        noise=noise,
        noise_at_peak=jnp.where(record, noise, jnp.maximum(noise, old.noise_at_peak)),
        doubt=smoothed(old.doubt, jnp.mean((u[:2] - u[2:4]) ** 2) / 2, rate),
    )


def _trace(moment: Array) -> Array:
    return moment.sum() if moment.ndim == 1 else jnp.trace(moment)


def _traceless(moment: Array) -> Array:
    return moment - _trace(moment) / len(moment) * (
        1 if moment.ndim == 1 else jnp.eye(len(moment), dtype=moment.dtype)
    )
