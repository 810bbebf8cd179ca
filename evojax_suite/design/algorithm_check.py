"""The invariances and biases of a whole algorithm, seen from outside through ask and tell."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import stats

from evojax_suite import algorithms
from evojax_suite.core import validation
from evojax_suite.core.aliases import Key
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.space import Space
from evojax_suite.core.state import State
from evojax_suite.design import invariance
from evojax_suite.design.invariance import CENTRE, HIGH, LOW, WIDTH, Frame, Invariances
from evojax_suite.kernels import random

_RUNS, _BATCHES = 40, 50
_CONDITION = 1e4
_FAR = 1e4 * WIDTH
_SOLVED = 1e-12  # below this, the origin would win by its finer floats
_LEAST_ADVANTAGE = 3


@standard_promotion()
def check_algorithm(algorithm: str | Optimizer[Any], *, dim: int = 6, key: Key = 0) -> Invariances:
    """Run it on a quadratic and on transformed copies with the same seeds, and compare the points asked.

    The box shifts and scales with the function. A box cannot rotate, so for rotation the bounds are moved far
    away, and the points from `space.sample` are turned. A bias is an advantage: by what factor errors are
    smaller when a sphere's optimum is at the origin, or at the box's centre, than elsewhere.

    Args:
        algorithm: a name or an optimizer, for one objective.
        dim: the number of variables.
        key: an integer or a JAX key.

    Returns:
        The `Invariances`.

    Example:
        >>> import evojax_suite as ejs
        >>> found = ejs.design.check_algorithm("de")
        >>> found.translation, found.origin_bias
        (True, False)
    """
    optimizer = algorithms.make(algorithm) if isinstance(algorithm, str) else algorithm
    if not isinstance(optimizer, Optimizer) or optimizer.multi or optimizer.diverse:
        raise TypeError(f"algorithm must be a name or an optimizer for one objective, got {algorithm!r}")
    dim, keys = validation.whole_number("dim", dim, 2), random.split(random.as_key(key), _RUNS)
    generator = np.random.RandomState(np.asarray(keys[0]))
    plain, changes = invariance.frames(generator, dim)
    anywhere = CENTRE + WIDTH * generator.uniform(-0.4, 0.4, (_RUNS, dim))

    def watch(frame: Frame = plain, optimum: Any = anywhere, condition: float = 1, room: float = 0) -> _Trail:
        weights = condition ** np.linspace(0, 1, dim)
        optima = np.full(anywhere.shape, optimum, float)
        return jax.device_get(_watch(optimizer, keys, optima, weights, frame, np.float64(room)))

    with jax.enable_x64(True):
        boxed, free = watch(), watch(condition=_CONDITION, room=_FAR)
        turned = watch(changes["rotation"], condition=_CONDITION, room=_FAR)
        mismatches = {name: _mismatch(boxed, watch(changes[name])) for name in ("translation", "scale")}
        biases = {
            # The origin's mirror image in the centre is just as near to the walls.
            "origin_bias": _advantage(watch(optimum=0), watch(optimum=2 * CENTRE)),
            "centre_bias": _advantage(watch(optimum=CENTRE), boxed),
        }
    mismatches["rotation"] = _mismatch(free, turned)
    return Invariances.judge(mismatches, _p_values(_habits(free), _habits(turned)), biases)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _FramedSpace(Space):
    """The checks' box after a transformation, whatever its limits are."""

    frame: Frame

    @property
    def centre(self) -> Array:
        return self.frame(jnp.full(self.dim, CENTRE))

    def sample(self, key: Array, rows: int) -> Array:
        return self.frame(LOW + WIDTH * random.uniform(key, (rows, self.dim), self.dtype))


class _Trail(NamedTuple):
    """By run and batch, with the transformation undone."""

    x: Any
    live: Any
    leader: Any
    """The best point before the batch."""
    error: Any
    """The best value after it."""


@jax.jit
def _watch(
    optimizer: Optimizer[Any], keys: Array, optima: Array, weights: Array, frame: Frame, room: Array
) -> _Trail:
    box = Space.box(frame.scale * LOW + frame.shift, frame.scale * HIGH + frame.shift)
    framed = _FramedSpace(**vars(box), frame=frame)
    space = dataclasses.replace(framed, low=box.low - room, high=box.high + room)
    rows = len(jax.eval_shape(lambda: optimizer.init(0, space, 1)).x)

    def one(key: Array, optimum: Array) -> _Trail:
        def batch(state: State, _: None) -> tuple[State, _Trail]:
            x = frame.undo(optimizer.ask(state)[0].x)
            after = optimizer.tell(state, jnp.sum(weights[None] * (x - optimum[None]) ** 2, 1))
            seen = jnp.where(state.live[:, None], x, 0)
            return after, _Trail(seen, state.live, frame.undo(state.run.best.x), after.run.best.score.value)

        return lax.scan(batch, optimizer.init(key, space, rows * _BATCHES), length=_BATCHES)[1]

    return jax.vmap(one)(keys, optima)


def _mismatch(first: _Trail, second: _Trail) -> float:
    """The largest distance between matching points, in all but the few runs where rounding broke a tie."""
    return np.quantile(abs(first.x - second.x).max((1, 2, 3)), 0.8) / WIDTH


def _progress(trail: _Trail) -> np.ndarray:
    return np.log(np.maximum(trail.error, _SOLVED)).mean(1)


def _habits(trail: _Trail) -> np.ndarray:
    """For each run: how well it does, and how much its steps follow the untransformed axes."""
    x, live = trail.x[:, 1:], trail.live[:, 1:] & trail.live[:, :-1]
    bases = (trail.leader[:, 1:, None], trail.x[:, :-1], np.roll(x, 1, axis=2))
    count = np.maximum(live.sum((1, 2)), 1)
    aligned = [(invariance.alignment(x - base) * live).sum((1, 2)) / count for base in bases]
    return np.array([_progress(trail), *aligned])


def _advantage(special: _Trail, ordinary: _Trail) -> tuple[float, bool]:
    """The ratio of geometric mean errors over all batches, and whether it is large and sure."""
    here, elsewhere = _progress(special), _progress(ordinary)
    factor = np.exp(elsewhere.mean() - here.mean())
    sure = _p_values(here, elsewhere) < invariance.SIGNIFICANCE
    return factor, bool(sure and factor > _LEAST_ADVANTAGE)


def _p_values(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rank-sum tests along the runs. Where all values tie, SciPy 1.18 gives NaN instead of 1."""
    return np.nan_to_num(stats.mannwhitneyu(first, second, axis=-1).pvalue, nan=1)
