"""Two batches that show whether a function is a sum of terms in one variable each.

The first changes one variable of a uniform point in each row, and the second makes all those changes at once.
A change whose call fails is left out. If that point or the second batch fails, it begins again.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.portfolio import lines
from evojax_suite.algorithms.portfolio.part import Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.core.state import Run
from evojax_suite.core.trees import pytree, select

_TRIES = 3


@pytree
class Probed:
    base: Array
    other: Array
    """The changed values, of as many variables as a batch has room for."""
    together: Array
    """Whether this is the second batch."""
    expected: Array
    slack: Array
    """The value that a sum would then have, and by how much it may be missed."""
    tries: Array


class Probe(Part[Probed]):
    name, stages = "probe", (Stage.PROBE,)
    seldom = ("open", "propose", "learn")
    rare = ("learn",)

    def suits(self, run: Run) -> bool:
        return lines.LineSearches().suits(run)

    def blank(self, turn: Turn) -> Probed:
        base, other = turn.space.settled(turn.space.sample(turn.key, 2))
        zero, other = jnp.zeros((), base.dtype), other[: turn.rows - 1]
        return Probed(
            base=base, other=other, together=jnp.bool_(False), expected=zero, slack=zero, tries=jnp.int32(1)
        )

    def propose(self, state: Probed, turn: Turn) -> tuple[Probed, Array, Array]:
        base, other, count = state.base, state.other, len(state.other)
        moves = (other != base[:count]) & ~state.together
        rows, wanted = lines.batch(base, np.arange(count), other, moves, jnp.bool_(True), turn.rows)
        return state, jnp.where(state.together, jnp.append(other, base[count:]), rows), wanted

    def learn(self, state: Probed, turn: Turn) -> tuple[Probed, Verdict]:
        score, own = turn.told.score, slice(1, len(state.other) + 1)
        sound = jnp.all(lines.is_summable(score, turn.space) | ~score.usable)
        adds_up = abs(score.value[0] - state.expected) <= state.slack + 100 * turn.space.eps * abs(
            state.expected
        )
        rises = jnp.where(score.usable[own] & sound, score.value[own] - score.value[0], 0)
        expected, slack = score.value[0] + rises.sum(), 1e-3 * abs(rises).sum()
        other = jnp.where(score.usable[own], state.other, state.base[: len(state.other)])
        new = replace(state, other=other, together=jnp.bool_(True), expected=expected, slack=slack)
        is_void = ~score.usable[0] | (~state.together & ~score.usable[own].any())
        over = jnp.where(is_void, state.tries >= _TRIES, state.together) | ~sound
        verdict = Verdict(over=over, separable=state.together & sound & adds_up & ~is_void)
        return select(is_void, replace(self.blank(turn), tries=state.tries + 1), new), verdict
