"""Following equalities, which a random child all but never meets.

Forward differences at one point give their first Jacobian. A child is projected onto its parent's linear
model before it is evaluated. If it misses, it is projected again from what was measured, by Broyden's method
(1965). A survivor keeps the Jacobian that led to it, so the models bend with the equalities.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.differences import free
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run, equality_values
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import dominance, ranges
from evojax_suite.kernels.linalg import matmul, solve

_PASSES, _MOST_RETRIES = 4, 5
# As a share of the range: so long that even float32 gets a linear equality's Jacobian to five digits.
_PROBE = 0.02


@pytree
class Linear:
    """For each of some points, the equalities' values and their Jacobian, in variables of range 1."""

    residuals: Array
    jacobians: Array


@pytree
class Track:
    kept: Linear
    """At the members of each population."""
    origins: Array
    models: Linear
    """For each row asked, the point that it was projected from, and the model there."""
    retries: Array
    """0 for a row that is free for a new child."""
    probed: Array
    """How many variables have had their differences."""


def begin(x: Array, orders: Array, run: Run) -> Track:
    """For first rows `x`, and populations that `orders` took from the known points."""
    assert run.equalities is not None
    count, known = run.equalities.shape[1], run.known

    def blank(*shape: int) -> Linear:
        jacobians = jnp.zeros((*shape, count, run.space.dim), x.dtype)
        return Linear(residuals=jacobians[..., 0], jacobians=jacobians)

    kept = blank(*orders.shape)
    if known is not None and known.constraints is not None:
        kept = replace(kept, residuals=equality_values(known.constraints, count)[orders])
    return Track(
        kept=kept,
        origins=x,
        models=blank(len(x)),
        retries=jnp.zeros(len(x), np.int32),
        probed=jnp.where(free(run.space).any(), np.int32(0), np.int32(run.space.dim)),
    )


def steered(old: Track, children: Array, everyone: Array, base: Array, space: Space) -> tuple[Track, Array]:
    """The rows to ask for, in place of children that set out from `everyone[base]`."""
    inherited = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[base], old.kept)
    busy, probing = old.retries > 0, old.probed < space.dim
    origins, models = select(busy | probing, (old.origins, old.models), (everyone[base], inherited))
    x = jax.vmap(_projected, (0, 0, 0, None))(
        space.settled(select(busy, origins, children)), origins, models, space
    )
    moves = (old.probed + jnp.arange(len(x)))[:, None] % space.dim == jnp.arange(space.dim)[None]
    probes = origins + moves * jnp.where(origins < space.centre, _PROBE, -_PROBE) * space.width
    is_probe = probing & (old.probed + jnp.arange(len(x)) < space.dim)
    x = select(is_probe, probes, select(probing, children, x))
    return replace(old, origins=origins, models=models), x


def update(old: Track, told: Population, members: Score, orders: Array, run: Run) -> Track:
    """Take the rows' values. `orders` picks each population's survivors from them and its old members."""
    assert run.equalities is not None and run.constraints is not None
    space, score, count = run.space, told.score, run.equalities.shape[1]
    first, probing = run.generation == 0, old.probed < space.dim
    models = _learnt(old.models, _unit(told.x - old.origins, space), run.equalities, score.usable, space)

    # Along an axis, Broyden's update is a forward difference.
    is_probe = old.probed + jnp.arange(len(told)) < space.dim
    columns = jnp.where(is_probe[:, None, None], models.jacobians - old.models.jacobians, 0)
    jacobian, anchor = old.models.jacobians[0] + columns.sum(0), score.penalty.argmin()
    jacobian = jnp.where(first, 0, jacobian)
    origin, residuals = select(
        first, (told.x[anchor], run.equalities[anchor]), (old.origins[0], old.models.residuals[0])
    )

    def survivors(new: Array, kept: Array) -> Array:
        return jax.vmap(lambda own, order: jnp.concatenate([new, own])[order])(kept, orders)

    kept = jax.tree.map(survivors, models, old.kept)
    kept = replace(kept, jacobians=jnp.where(probing, jacobian, kept.jacobians))

    missed = score.usable & (run.constraints[:, -2 * count :] > 0).any(1)
    nearer = (old.retries == 0) | (abs(run.equalities).max(1) < abs(old.models.residuals).max(1))
    beaten = dominance.dominates(
        members.value[:, None], members.penalty[:, None], score.value, 0 * score.penalty
    )
    again = missed & nearer & ~beaten.any(0) & (old.retries < _MOST_RETRIES) & ~probing & free(space).any()
    origins, models = jax.tree.map(
        lambda at_anchor, own: jnp.where(probing, at_anchor, own),
        (origin, Linear(residuals=residuals, jacobians=jacobian)),
        (told.x, models),
    )
    return Track(
        kept=kept,
        origins=origins,
        models=models,
        retries=jnp.where(again, old.retries + 1, 0),
        probed=jnp.minimum(old.probed + ~first * score.evaluated.sum(dtype=np.int32), space.dim),
    )


def _learnt(old: Linear, steps: Array, residuals: Array, usable: Array, space: Space) -> Linear:
    """Broyden's update: the least change of each Jacobian that explains what its step did."""
    surprise = residuals - old.residuals - jnp.sum(old.jacobians * steps[:, None], 2)
    length = jnp.sum(steps**2, 1)
    jacobians = old.jacobians + surprise[:, :, None] * (steps / length[:, None])[:, None]
    sound = usable & (length > (100 * space.eps) ** 2) & (abs(jacobians) < 1e15).all((1, 2))
    return Linear(residuals=residuals, jacobians=select(sound, jacobians, old.jacobians))


def _projected(x: Array, origin: Array, model: Linear, space: Space) -> Array:
    """The nearest point at which the model is 0. Only real variables move."""
    size = jnp.sqrt(jnp.sum(model.jacobians**2, 1))
    scale = jnp.where(size > 0, 1 / size, 0)
    jacobian, ridge = model.jacobians * scale[:, None], 10 * space.eps * jnp.eye(len(scale), dtype=x.dtype)

    def once(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        """A variable that reaches a bound stays there (Michelot 1986)."""
        x, moves = now
        miss, rows = model.residuals * scale + matmul(jacobian, _unit(x - origin, space)), jacobian * moves
        multipliers = solve(matmul(rows, rows.T) + ridge, miss[:, None], definite=True)[:, 0]
        wanted = x - space.width * ranges.finite(matmul(multipliers, rows))
        return space.clip(wanted), moves & (space.clip(wanted) == wanted)

    return jax.lax.fori_loop(0, _PASSES, once, (x, free(space)))[0]


def _unit(steps: Array, space: Space) -> Array:
    return steps / jnp.where(space.width > 0, space.width, 1)
