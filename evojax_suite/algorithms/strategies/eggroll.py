"""EGGROLL: OpenAI's evolution strategy with low-rank perturbations, which are made again from keys.

core/perturbed.py draws them, and core/rewrite.py lets a generation's rows share a model's products.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import perturbed
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import OptionalTunable, Tunable, static, tunable
from evojax_suite.core.perturbed import Perturbed, Perturbing
from evojax_suite.core.score import Population
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.factored import long_axes
from evojax_suite.operators import gaussian, gradients

_LEARNING_RATE = 0.05


@pytree
class EGGROLLState:
    """x = mean ± sigma * width * E, with E = A Bᵀ / √rank for each matrix."""

    mean: Array
    optimizer_state: Any
    sigma: Any
    key: Array
    """The generation's, from which each pair's follows."""


class EGGROLL(Optimizer[EGGROLLState], Perturbing):
    """`OpenES` for large networks, at about the speed of inference and with no array of rows by weights.

    Its name is "eggroll". In a space from `Space.around`, `minimize` and `step` rewrite a JAX function so
    that all rows share each weight's products, convolutions and look-ups. `record` can keep "mean" and
    "sigma".

    Args:
        population: the samples in a generation, an even number.
        rank: of each matrix's perturbation. Their weighted sum has a far higher one.
        sigma, learning_rate, decay, optimizer: as for `OpenES`.

    References:
        Sarkar et al. (2025), "Evolution strategies at the hyperscale", arXiv:2511.16652. There both factors
        are normal, and values are standardised. Here one factor holds signs, and values are ranked.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> space, algorithm = ejs.Space.around(jnp.zeros((3, 2))), ejs.algorithms.EGGROLL()
        >>> def loss(weights):
        ...     return jnp.sum((jnp.eye(3) @ weights - 1) ** 2)
        >>> print(ejs.minimize(loss, space, algorithm, budget=9_000).x[0].round(1))
        [1. 1.]
    """

    population: int = static(32, minimum=2)
    rank: int = static(1, minimum=1)
    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    learning_rate: OptionalTunable = tunable(None, positive=True)
    decay: Tunable = tunable(0.01, 0, 1, positive=True)
    optimizer: Any = static(None)

    spares_audits = True

    def __post_init__(self) -> None:
        super().__post_init__()
        gradients.require_pairs("EGGROLL", self.population)
        gradients.require_optax("EGGROLL", self.optimizer, self.learning_rate)

    def start(self, key: Array, run: Run) -> tuple[EGGROLLState, Any]:
        mean_key, sample_key = random.split(key)
        mean = run.space.first_point(mean_key)
        optimizer_state = self._optimizer().init(run.space.layout.unflatten(mean))
        state = EGGROLLState(mean=mean, optimizer_state=optimizer_state, sigma=mean[0], key=key)
        return self.propose(sample_key, state, run)

    def propose(self, key: Array, state: EGGROLLState, run: Run) -> tuple[EGGROLLState, Any]:
        state = replace(state, sigma=self.decay**run.progress * self.sigma, key=key)
        return state, self.rows(state, run)

    def rows(self, state: EGGROLLState, run: Run) -> Perturbed:
        return mirrored(state.key, self.population // 2, self.rank, state.mean, state.sigma, run)

    def update(self, key: Array, state: EGGROLLState, told: Population, run: Run) -> EGGROLLState:
        space, rows, pairs = run.space, self.rows(state, run), self.population // 2
        rises = gradients.rises(told.score) * rows.amplitude[:pairs]
        gradient = perturbed.weighted_sum(rises, rows.keys[:pairs], space.layout, self.rank)
        step, own = gradients.optax_step(
            self._optimizer(), state.optimizer_state, gradient, state.mean, told.score, space
        )
        if self.optimizer is None:
            rate = _LEARNING_RATE if self.learning_rate is None else self.learning_rate
            step *= rate * self.decay**run.progress * space.width
        return replace(state, mean=space.clip(state.mean + step), optimizer_state=own)

    def recommend(self, state: EGGROLLState, run: Run) -> Array:
        return state.mean

    def traces(self, state: EGGROLLState, run: Run) -> dict[str, Array]:
        return {"mean": run.space.decode(state.mean), "sigma": self.rows(state, run).deviation}

    def written_out(
        self, fun: Callable[..., Any], space: Space, *args: Any, **keywords: Any
    ) -> dict[str, str]:
        """Find the matrices and kernels that every row needs a copy of, without evaluating anything.

        Args:
            fun: a JAX function of one point.
            space: where it is searched.
            args, keywords: examples of its other arguments, such as a `key`.

        Returns:
            For each such leaf's name, the first operation that needs it, or another cause.

        Example:
            >>> import jax.numpy as jnp
            >>> import evojax_suite as ejs
            >>> def loss(p, x):
            ...     return jnp.sum(x @ p["a"] @ jnp.tanh(p["b"]))
            >>> space = ejs.Space.around({"a": jnp.ones((4, 3)), "b": jnp.ones((3, 2))})
            >>> ejs.algorithms.EGGROLL().written_out(loss, space, jnp.ones(4))
            {'b': 'tanh'}
        """
        if space.bounded:
            leaves = zip(space.layout.leaf_names(), space.layout.shapes, strict=True)
            return {name: "bounds" for name, shape in leaves if len(long_axes(shape)) > 1}
        causes: dict[str, str] = {}

        def trace(row: Perturbed) -> None:
            causes.update(perturbed.called(lambda x: fun(x, *args, **keywords), row, space)[1])

        jax.eval_shape(trace, perturbed.one_row(space, self.rank))
        return {name: causes[name] for name in space.layout.leaf_names() if name in causes}

    def _optimizer(self) -> Any:
        import optax  # which takes a tenth of a second

        return self.optimizer or optax.adam(1.0)


def mirrored(key: Array, pairs: int, rank: int, mean: Array, sigma: Array, run: Run) -> Perturbed:
    """The rows mean + sigma * width * E, and then their mirror images. The very first is the start."""
    space, keys = run.space, random.split(key, pairs)
    # In `update` of the first batch, `generation` is still 0.
    is_start = (np.arange(pairs) == 0) & (run.generation == 0) & (space.start is not None)
    amplitude, deviation = jnp.where(is_start, 0, 1).astype(space.dtype), sigma * space.width
    return Perturbed(
        centre=mean,
        deviation=gaussian.limit_steps(deviation, mean, space) if space.bounded else deviation,
        amplitude=jnp.concatenate([amplitude, -amplitude]),
        keys=jnp.concatenate([keys, keys]),
        rank=rank,
    )
