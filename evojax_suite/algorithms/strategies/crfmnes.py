"""CR-FM-NES: a natural evolution strategy whose covariance is σ² D (I + v vᵀ) D, with D diagonal."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.linalg import matmul
from evojax_suite.operators import gaussian, gradients, repair

_LONGEST_V = 1e4
"""Its fourth power must be finite in float32."""


@pytree
class CRFMNESState:
    """x = fold(mean ± deviation * y), where y is a standard normal z stretched along v."""

    mean: Array
    deviation: Array
    """σ D, and so `path_c` is in units of D."""
    v: Array
    path_sigma: Array
    path_c: Array
    z: Array


class CRFMNES(Optimizer[CRFMNESState]):
    """Learns each variable's scale and one long direction, in time and memory linear in D.

    Its name is "crfmnes". `record` can keep "mean" and "sigma".

    Args:
        population: an even number; by default about 4 + 3 ln D.
        sigma: the first step size, as a share of each variable's range.

    References:
        Nomura and Ono (2022), "Fast moving natural evolution strategy for high-dimensional problems". The
        natural gradient for v and D is that of Akimoto, Auger and Hansen (2014), "Comparison-based natural
        gradient optimization in high dimension". It is linear in each sample's terms, so those are summed
        first.

    Example:
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.box(-5, 5, dim=40), ejs.algorithms.CRFMNES()
        >>> bool(ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, algorithm, budget=6000).fun < 1e-6)
        True
    """

    population: int | None = static(None, minimum=4)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        gradients.require_pairs("CRFMNES", self.population)

    def start(self, key: Array, run: Run) -> tuple[CRFMNESState, Array]:
        (mean_key, v_key, sample_key), space = random.split(key, 3), run.space
        mean = repair.unfold(space.first_point(mean_key), space)
        v = random.normal(v_key, (space.dim,), space.dtype) / math.sqrt(space.dim)
        zeros = jnp.zeros_like(mean)
        state = CRFMNESState(
            mean=mean, deviation=space.width * self.sigma, v=v, path_sigma=zeros, path_c=zeros, z=mean
        )
        return self.propose(sample_key, state, run)

    def propose(self, key: Array, state: CRFMNESState, run: Run) -> tuple[CRFMNESState, Array]:
        population = self.population or gaussian.default_population(run.space.dim)
        z = gaussian.draw(key, (population + 1) // 2, run)
        e, stretch = _direction(state.v)
        y = z + ((stretch - 1) * matmul(z, e))[:, None] * e
        return replace(state, z=z), gradients.mirrored(state.mean, state.deviation, y, run.space)

    def update(self, key: Array, state: CRFMNESState, told: Population, run: Run) -> CRFMNESState:
        space, z, n, rows = run.space, state.z, run.space.dim, len(told)
        by_rank = gradients.utilities(told.score, gradients.nes_weights(rows, space.dtype)).reshape(2, -1)
        mu_eff = 1 / jnp.sum(gradients.nes_weights(rows, space.dtype) ** 2)
        c_sigma, c_c = (mu_eff + 2) / (n + mu_eff + 5), (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)

        # While the path is long the search is moving, and the far samples count for more.
        lengths = jnp.sum(z**2, 1)
        bonus = _distance_weight(n) * min(1, math.sqrt(rows / n)) * jnp.sqrt(lengths)
        by_distance = by_rank * jnp.exp(jnp.maximum(bonus - bonus.max(), -60))
        by_distance /= by_distance.sum()
        steps = matmul(jnp.stack([by_rank[0] - by_rank[1], by_distance[0] - by_distance[1]]), z)
        path_sigma = (1 - c_sigma) * state.path_sigma + jnp.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * steps[0]
        pace = jnp.linalg.norm(path_sigma) / gaussian.expected_norm(n)
        weights = jnp.where(pace >= 1, by_distance, by_rank).sum(0) - 2 / rows  # of each pair
        eta_stagnating = math.tanh((0.024 * rows + 0.7 * n + 20) / (n + 12))
        eta_converging = 2 * math.tanh((0.025 * rows + 0.75 * n + 10) / (n + 4))
        eta_sigma = jnp.where(pace >= 1, 1, jnp.where(pace >= 0.1, eta_stagnating, eta_converging))

        e, stretch = _direction(state.v)
        step = jnp.where(pace >= 1, steps[1], steps[0])
        step += (stretch - 1) * matmul(step, e) * e
        mean = gradients.moved(state.mean, state.deviation * step, space)
        path_c = (1 - c_c) * state.path_c + jnp.sqrt(c_c * (2 - c_c) * mu_eff) * step

        # The sums of u², k u, k² and 1, with k = eᵀu, over the rows y and the path.
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff) * max(n - 5, 0) / 6
        w = weights * math.tanh((min(0.02 * rows, 3 * math.log(n)) + 5) / (0.23 * n + 25))
        along, extra, path_k = matmul(z, e), stretch - 1, matmul(path_c, e)
        kz, kk = matmul(w * along, z), matmul(w, along**2)
        s, t = _natural_gradient(
            state.v,
            uu=matmul(w, z**2) + extra * e * (2 * kz + extra * kk * e) + c_1 * path_c**2,
            ku=stretch * (kz + extra * kk * e) + c_1 * path_k * path_c,
            kk=stretch**2 * kk + c_1 * path_k**2,
            total=c_1,  # the rows' weights sum to 0
        )
        v = state.v + t / jnp.linalg.norm(state.v)
        v *= jnp.clip(jnp.linalg.norm(v), 1e-4, _LONGEST_V) / jnp.linalg.norm(v)

        # D changes at constant volume, which only σ changes.
        log_d = jnp.log(jnp.clip(1 + s, 0.1, 10))
        log_d -= log_d.mean() + jnp.log(_direction(v)[1] / stretch) / n
        log_sigma = eta_sigma / 2 * matmul(weights, lengths) / n
        deviation = gaussian.limit_steps(state.deviation * jnp.exp(log_d + log_sigma), mean, space)
        path_c = jnp.clip(path_c * jnp.exp(-log_d), -_LONGEST_V, _LONGEST_V)
        return replace(state, mean=mean, deviation=deviation, v=v, path_sigma=path_sigma, path_c=path_c)

    def converged(self, state: CRFMNESState, run: Run) -> Array:
        return gaussian.collapsed(state.deviation * jnp.hypot(1, state.v), state.mean, run.space)

    def recommend(self, state: CRFMNESState, run: Run) -> Array:
        return repair.fold(state.mean, run.space)

    def traces(self, state: CRFMNESState, run: Run) -> dict[str, Array]:
        return gradients.traces(state.mean, state.deviation * jnp.hypot(1, state.v), run)


def _direction(v: Array) -> tuple[Array, Array]:
    """The unit vector along v, and the factor by which samples are stretched along it."""
    squared = jnp.sum(v**2)
    return v / jnp.sqrt(squared), jnp.sqrt(1 + squared)


def _natural_gradient(v: Array, uu: Array, ku: Array, kk: Array, total: ArrayLike) -> tuple[Array, Array]:
    """The change of D over D, and the change of v times ‖v‖."""
    squared, (e, stretch) = jnp.sum(v**2), _direction(v)
    gamma, ee = 1 + squared, e**2
    alpha = jnp.minimum(1, jnp.sqrt(squared**2 + (2 * gamma - stretch) / ee.max()) / (2 + squared))
    b = 2 * alpha**2 - (1 - alpha**2) * squared**2 / gamma
    h = 2 - (b + 2 * alpha**2) * ee

    t = ku - (kk + gamma * total) * e / 2
    s = uu - squared / gamma * ku * e - total
    s -= alpha / gamma * ((2 + squared) * t * e - squared * matmul(e, t) * ee)
    s = s / h - b * matmul(ee / h, s) / (1 + b * matmul(ee / h, ee)) * ee / h
    t -= alpha * ((2 + squared) * s * e - matmul(s, ee) * e)
    sound = jnp.isfinite(s + t).all()  # rounding can make H singular
    return jnp.where(sound, s, 0), jnp.where(sound, t, 0)


def _distance_weight(dim: int) -> float:
    """The root of (1 + h²) exp(h² / 2) = 0.24 (D + 10)."""
    square = 0.0
    for _ in range(30):  # Newton's method on the logarithm, which is concave in h²
        square -= (math.log((1 + square) / (0.24 * (dim + 10))) + square / 2) / (1 / (1 + square) + 0.5)
    return math.sqrt(square)
