"""Which stage of `auto` follows which, as docs/auto.md has it. No search is compiled."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.algorithms.portfolio import schedule
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run

pytestmark = pytest.mark.usefixtures("usual_promotion", "x64")
DIM, PARTS = 10, set(Stage) - {Stage.SURROGATE, Stage.WALK}
USUAL = {
    "budget": 1_500 * DIM,
    "clock": 3_000,
    "waiting": 0,  # how many of the opening's stages
    "charges": (0, 0, 0),  # of descents, and of large and small restarts
    **dict.fromkeys(["improved", "rough", "shelve", "paused", "constrained", "separable", "smooth"], False),
}


@functools.partial(jax.jit, static_argnames=["x0", "dtype"])
def following(
    was,
    budget,
    clock,
    waiting,
    charges,
    improved,
    rough,
    shelve,
    paused,
    constrained,
    separable,
    smooth,
    x0,
    dtype,
):
    space = ejs.Space.box(-1, 1, dim=DIM, x0=x0, dtype=dtype)
    budget, clock = jnp.int32(budget), jnp.int32(clock)
    best = Population(x=space.centre, score=Score.of(jnp.ones((), dtype)))
    run = Run(space=space, budget=budget, evaluations=clock, generation=clock, best=best)
    opening = schedule.opening(space, PARTS)
    queue = jnp.array([*opening, *[-1] * 7], np.int32)
    now = replace(
        schedule.first(space.centre, PARTS, run),
        stage=was,
        waiting=jax.lax.dynamic_slice_in_dim(queue, len(opening) - waiting, 6),
        clock=clock,
        began=clock,
        record=Score.of(jnp.where(improved, 2, 1).astype(dtype)),
        charges=jnp.asarray(charges, dtype),
        paused=paused,
        has_structure=smooth,
        constrained_or_integer=constrained,
    )
    verdict = Verdict(over=True, shelve=shelve, rough=rough, separable=separable)
    return schedule.following(now, verdict, PARTS, 10, run).stage


@pytest.mark.parametrize(
    ("was", "circumstances", "then"),
    [
        # The opening, without and with a first point.
        ("PROBE", {"waiting": 3, "improved": True}, "DESCEND"),
        ("PROBE", {"waiting": 3, "improved": True, "separable": True}, "LINES"),
        ("LINES", {"waiting": 3}, "DESCEND"),
        ("DESCEND", {"waiting": 2, "improved": True}, "FIRST"),
        ("FIRST", {"waiting": 1}, "SCAN"),
        ("FIRST", {"waiting": 1, "smooth": True}, "DESCEND_ANEW"),
        ("DESCEND", {"waiting": 4, "improved": True, "x0": 0.5}, "PROBE"),
        ("DESCEND", {"waiting": 4, "improved": True, "rough": True, "x0": 0.5}, "POLISH"),
        # A better optimum is refined.
        ("LARGE", {"improved": True}, "DESCEND"),
        ("EVOLVE", {"improved": True}, "DESCEND"),
        ("DESCEND_ANEW", {"improved": True, "rough": True}, "POLISH"),
        ("DESCEND_ANEW", {"improved": True}, "DESCEND_ANEW"),
        ("DESCEND_ANEW", {"improved": True, "dtype": np.float32}, "POLISH"),
        # DE's share.
        ("SCAN", {"budget": 2_000 * DIM, "clock": 1_000 * DIM}, "DESCEND_ANEW"),
        ("SCAN", {"budget": 8_000 * DIM, "clock": 2_000 * DIM}, "EVOLVE"),
        ("SCAN", {"constrained": True}, "EVOLVE"),
        # Restarts take turns, and descents have a tenth of the budget first.
        ("SMALL", {"charges": (1_400, 0, 0)}, "DESCEND_ANEW"),
        ("SMALL", {"charges": (1_600, 0, 50)}, "LARGE"),
        ("LARGE", {"charges": (1_600, 50, 0)}, "SMALL"),
        ("SMALL", {"charges": (1_600, 0, 50), "clock": 14_000}, "SMALL"),
        # A paused CMA-ES waits for one large restart, if the budget has room for it.
        ("DESCEND", {"paused": True}, "LARGE"),
        ("DESCEND", {"paused": True, "clock": 14_000}, "RESUME"),
        ("LARGE", {"paused": True}, "RESUME"),
    ],
    ids=str,
)
def test_the_next_stage(was, circumstances, then):
    given = USUAL | {"x0": None, "dtype": np.float64} | circumstances
    assert Stage(int(following(np.int32(Stage[was]), **given))).name == then


@pytest.mark.parametrize(
    ("variables", "limits", "first"),
    [
        ([ejs.Integer([0] * 8, 1)], 0, "WALK"),
        ([ejs.Integer([0] * 8, 1), ejs.Real([0] * 2, 1)], 0, "WALK"),
        ([ejs.Integer([0] * 8, 1), ejs.Real([0] * 3, 1)], 0, "PROBE"),
        ([ejs.Permutation(3), ejs.Real([0] * 8, 1)], 0, "WALK"),
        ([ejs.Integer([0] * 8, 20)], 0, "PROBE"),
        ([ejs.Integer([0] * 8, 20)], 1, "WALK"),
        ([ejs.Integer([0] * 8, 500)], 1, "PROBE"),
    ],
)
def test_the_walk_opens_where_the_others_find_no_direction_and_else_closes(variables, limits, first):
    @jax.jit
    def stages(space):
        zero, best = jnp.int32(0), Population.unscored(space.centre)
        run = Run(space, zero + 9_000, zero, zero, best, jnp.zeros((1, 1)) if limits else None)
        now = schedule.first(space.centre, PARTS - {Stage.SCAN} | {Stage.WALK}, run)
        return jnp.append(now.stage, now.waiting)

    order = [stage for stage in stages(ejs.Space.of(variables)).tolist() if stage >= 0]
    assert order[0] == Stage[first] and order.count(Stage.WALK) == 1 and Stage.WALK in (order[0], order[-1])
