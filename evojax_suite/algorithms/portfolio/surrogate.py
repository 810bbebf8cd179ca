"""Bayesian optimisation, for a few dozen evaluations among integers and choices.

A Gaussian process (Rasmussen and Williams 2006) models the normal scores of the points' ranks, so that
failures, constraints and heavy tails need no care. Two options of a choice are as far apart as any other
two. The next points are those with the highest expected improvement (Jones, Schonlau and Welch 1998).
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from evojax_suite.algorithms.portfolio import neighbours
from evojax_suite.algorithms.portfolio.part import Adviser, Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.core import differences
from evojax_suite.core.moves import Entries
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import batch_max
from evojax_suite.kernels.linalg import cholesky_or_identity, invert_lower, matmul

# The most variables, and the most points.
_LIMIT, POINTS = 50, 128
_CANDIDATES, _PARENTS, _FIRST_DESIGN = 256, 8, 8
# One batch in so many goes to an option other than the best point's.
_CHALLENGE_EVERY = 3


@pytree
class Seen:
    x: Array
    score: Score
    """The points so far, with their scores. Once it is full, new ones take the places of the worst."""
    relevance: Array
    """For each variable, the log of its inverse squared length scale; and last the log of the noise."""
    batches: Array
    rows: Array
    wanted: Array


class Surrogate(Part[Seen]):
    name, stages = "surrogate", (Stage.SURROGATE,)
    seldom, rare = (), ("propose",)
    chores = (Chore("propose", lambda seen, _: seen.score.evaluated.any(), lambda *args: _promising(*args)),)

    def suits(self, run: Run) -> bool:
        return run.space.integer is not None and run.space.dim <= _LIMIT

    def blank(self, turn: Turn) -> Seen:
        """With uniform points to begin on."""
        space = turn.space
        x, score = jnp.zeros((POINTS, space.dim), space.dtype), Score.unknown((POINTS,), space.dtype)
        rows, wanted = space.settled(space.sample(turn.key, turn.rows)), jnp.arange(turn.rows) < _FIRST_DESIGN
        return Seen(x=x, score=score, relevance=_prior(space), batches=jnp.int32(0), rows=rows, wanted=wanted)

    def propose(self, state: Seen, turn: Turn) -> tuple[Seen, Array, Array]:
        return state, state.rows, state.wanted

    def learn(self, state: Seen, turn: Turn) -> tuple[Seen, Verdict]:
        # Some of a small budget is left for a descent, which finds the digits that ranks do not show.
        budget, has_reals = turn.run.budget, differences.free(turn.space).any()
        allowance = jnp.minimum(POINTS, jnp.where(has_reals, budget - budget // 4, budget))
        return _including(state, turn.told, turn.space), Verdict(over=turn.schedule.spent >= allowance)


class KnownPoints(Adviser):
    """Gives it the best known points, and some from all over their ranking, which show where not to look."""

    name, stages, after, uses = "points", (Stage.SURROGATE,), "recall", ("surrogate",)

    def advise(self, states: Entries, turn: Turn) -> Entries:
        known = states["known"]
        count, places = known.seeds, jnp.arange(min(POINTS, len(known.rows)))
        spread = POINTS // 2 + (places - POINTS // 2) * (count - POINTS // 2) // (POINTS // 2)
        kept = jnp.where((places < POINTS // 2) | (count <= POINTS), places, spread)
        return {"surrogate": _including(states["surrogate"], known.rows[kept], turn.space)}


def _including(old: Seen, told: Population, space: Space) -> Seen:
    told = told[told.score.order()[:POINTS]]
    slots = old.score.order()[::-1][: len(told)]
    new = select(
        told.score.evaluated,
        replace(told, x=space.settled(told.x)),
        Population(x=old.x, score=old.score)[slots],
    )
    x = old.x.at[slots].set(new.x)
    score = Score(
        value=old.score.value.at[slots].set(new.score.value),
        penalty=old.score.penalty.at[slots].set(new.score.penalty),
    )
    return replace(old, x=x, score=score)


def _promising(old: Seen, turn: Turn) -> Seen:
    """Fit, and choose at least as many rows as are evaluated at once."""
    candidate_key, fill_key, option_key = random.split(turn.key, 3)
    x, score, space = old.x, old.score, turn.space
    used, y = score.evaluated, _normal_scores(score)

    weights, noise, apart = jnp.exp(old.relevance[:-1]), jnp.exp(old.relevance[-1]), _apart(x, x, space)
    kernel, decay = _matern(matmul(apart, weights))
    pairs = used[:, None] & used[None]
    covariance = jnp.where(pairs, kernel, 0) + jnp.diag(jnp.where(used, noise, 1))
    root = invert_lower(cholesky_or_identity(covariance))
    alpha = matmul(matmul(root, y), root)

    # One step up the posterior of the length scales and the noise (eq. 5.9), which change slowly.
    surprise = jnp.where(pairs, alpha[:, None] * alpha[None] - matmul(root.T, root), 0)
    slopes = matmul((surprise * decay).ravel(), apart.reshape(-1, space.dim)) * weights
    slopes = jnp.append(slopes, jnp.trace(surprise) * noise) / 2 - (old.relevance - _prior(space)) * 0.3
    relevance = jnp.maximum(old.relevance + 0.25 * jnp.tanh(slopes), np.log(1e-4))

    due = (used.sum() >= 2 * _FIRST_DESIGN) & (old.batches % _CHALLENGE_EVERY == 0)
    held, option = _challenger(option_key, x[score.best()], due, space)
    rivals = used & jnp.all(~held[None] | (x == option), 1)
    rivals = jnp.where(rivals.any(), rivals, used)
    leaders = x[select(rivals, score, Score.unknown((POINTS,), space.dtype)).order()[:_PARENTS]]
    candidates = jnp.where(held[None], option, _candidates(candidate_key, leaders, rivals.sum(), space))
    distances = matmul(_apart(candidates, x, space), weights)
    cross = jnp.where(used[None], _matern(distances)[0], 0)
    is_new = jnp.where(used[None], distances, 1).min(1) > 0
    count = jnp.clip(1 + used.sum(dtype=np.int32) // 50, turn.at_once, turn.rows)
    mean = matmul(cross, alpha) - jnp.where(rivals, y - noise * alpha, jnp.inf).min()
    explained = matmul(cross, root.T)
    rows = _chosen(candidates, mean, explained, is_new, weights, noise, count, turn.rows, space)
    wanted = jnp.arange(len(rows)) < count
    rows = select(wanted, rows, space.settled(space.sample(fill_key, len(rows))))
    return replace(old, relevance=relevance, batches=old.batches + 1, rows=rows, wanted=wanted)


def _prior(space: Space) -> Array:
    """Two uniform points are about one length scale apart, and the noise is a few percent."""
    usual = 6.0 if space.choice is None else jnp.where(space.choice, 1.5, 6.0)
    relevance = jnp.log(jnp.broadcast_to(usual / space.dim, space.dim))
    return jnp.append(relevance, jnp.log(0.02)).astype(space.dtype)


def _normal_scores(score: Score) -> Array:
    """The best row's is the lowest. Rows that tie share theirs."""
    dtype, count = score.value.dtype, jnp.maximum(score.evaluated.sum(), 1)
    ahead = score[None].beats(score[:, None])
    behind = score[:, None].beats(score[None]) & score.evaluated[None]
    share = (ahead.sum(1) - behind.sum(1)).astype(np.float32) / count.astype(np.float32)
    return (2**0.5 * lax.erf_inv(jnp.where(score.evaluated, share, 0))).astype(dtype)


def _apart(a: Array, b: Array, space: Space) -> Array:
    """For each pair of rows, each variable's squared distance as a share of its range."""
    squares = ((a[:, None] - b[None]) / jnp.where(space.width > 0, space.width, 1)) ** 2
    return squares if space.choice is None else jnp.where(space.choice, squares > 0, squares)


def _matern(squared: Array) -> tuple[Array, Array]:
    """The kernel with ν = 5/2 (eq. 4.17), and its derivative in the squared distance."""
    r = jnp.sqrt(5 * jnp.minimum(squared, 1e4))
    return (1 + r + r**2 / 3) * jnp.exp(-r), -5 / 6 * (1 + r) * jnp.exp(-r)


def _challenger(key: Array, best: Array, due: Array, space: Space) -> tuple[Array, Array]:
    """The mask of a choice that the next points hold at another option than the best's, and that option.

    The best settings of the other variables differ between options, so one that was tried with poor
    settings may be the best. Now and then the search therefore improves on that option's own record.
    """
    if space.choice is None:
        return jnp.zeros(space.dim, bool), jnp.zeros((), space.dtype)
    variable_key, draw_key = random.split(key)
    step, open_choice = random.uniform(draw_key, (), space.dtype), space.choice & (space.width > 1)
    variable = jnp.argmax(jnp.where(open_choice, random.uniform(variable_key, (space.dim,)), -1))
    options, has_settings = space.width[variable], jnp.any(~space.choice & (space.width > 0))
    option = (best[variable] + 1 + jnp.floor(step * (options - 1))) % jnp.maximum(options, 1)
    return due & has_settings & open_choice & (jnp.arange(space.dim) == variable), option


def _candidates(key: Array, parents: Array, count: Array, space: Space) -> Array:
    """The best points with one, two or three variables changed, and some uniform ones."""
    keys, place = random.split(key, 6), jnp.arange(_CANDIDATES)
    which = random.uniform(keys[0], (_CANDIDATES,)) ** 2 * jnp.clip(count, 1, _PARENTS).astype(np.float32)
    x, variables = parents[which.astype(np.int32)], random.integers(keys[1], (3, _CANDIDATES), space.dim)
    for turn in range(3):
        x = select(place % 3 >= turn, neighbours.changed(keys[2 + turn], x, variables[turn], space), x)
    return space.settled(select(place < _CANDIDATES // 8, space.sample(keys[5], _CANDIDATES), x))


def _chosen(
    candidates: Array,
    mean: Array,
    explained: Array,
    is_new: Array,
    weights: Array,
    noise: Array,
    count: Array,
    rows: int,
    space: Space,
) -> Array:
    """One after the other, each as if the earlier ones had been as predicted. `mean` is 0 at the best."""

    def choose(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, explained, is_new = carry
        variance = jnp.maximum(1 - jnp.sum(explained**2, 1), 1e-6)
        u = -mean * lax.rsqrt(variance)
        gain = jnp.sqrt(variance) * (u * erfc(-u / 2**0.5) / 2 + jnp.exp(-(u**2) / 2) / (2 * np.pi) ** 0.5)
        best = jnp.argmax(jnp.where(is_new, gain, -1))
        distances = matmul(_apart(candidates, candidates[best][None], space)[:, 0], weights)
        covariance = _matern(distances)[0] - matmul(explained, explained[best])
        shared = covariance * lax.rsqrt(variance[best] + noise)
        return (
            chosen.at[row].set(candidates[best]),
            explained.at[:, POINTS + row].set(shared),
            is_new & (distances > 0),
        )

    first = jnp.zeros((rows, space.dim), space.dtype), jnp.pad(explained, ((0, 0), (0, rows))), is_new
    return lax.fori_loop(0, batch_max(count), choose, first)[0]
