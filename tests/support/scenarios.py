"""An outside observer of ask and tell, for the contract.

Compiling dominates the cost, so one program an algorithm and width plays all the scenarios at once,
as runs under `vmap`. That also shows that a run which breaks down leaves its neighbours alone.
"""

import dataclasses

import chex
import jax
import numpy as np

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.core.trees import take

BUDGET = 8_003  # prime to every population
SCENARIOS = {
    "smooth": BUDGET,
    "smooth again": BUDGET,
    "smooth once more": BUDGET,
    "origin": BUDGET,
    "corner": BUDGET,
    "constrained": BUDGET,
    "holes": BUDGET,
    "infeasible": 1_501,
    "nan": 1_501,
    "inf": 1_501,
    "flat": 1_501,
    "huge": 1_501,
    "three evaluations": 3,
    "lucky": BUDGET,  # the first value is far too good
}
# Enough variables that blind sampling stays far from the optimum. The third is fixed.
LOWER = np.array([1.0, -300.0, 0.5, 0.25, -7.0, *[-2.0] * 6])
UPPER = np.array([2.0, 100.0, 0.5, 8.0, 13.0, *[3.0] * 6])
FREE = np.flatnonzero(LOWER < UPPER)
OPTIMUM = np.array([0.2, 0.85, 0.3, 0.65, 0.15, 0.75, 0.6, 0.25, 0.8, 0.55])  # as shares of the ranges
ORIGIN = (np.clip(0, LOWER, UPPER) - LOWER)[FREE] / (UPPER - LOWER)[FREE]  # or the nearest to it


def make_space(dtype):
    """The float64 box also has a log-scaled variable, an integer and a starting point."""
    if dtype == np.float32:
        return ejs.Space.box(LOWER, UPPER)
    place, x0 = np.arange(len(LOWER)), [1.9, -250.0, 0.5, 4.0, -5.0, *[2.0] * 6]
    return ejs.Space.box(LOWER, UPPER, log=place == 3, integer=place == 4, x0=x0)


def answer(x, scenarios, multi):
    """Values and violations of each scenario's rows. With two objectives, the front is f1 + f2 = 1."""
    u = np.moveaxis(((x - LOWER)[..., FREE] / (UPPER - LOWER)[FREE]).astype(x.dtype), -1, 0)
    optima = np.array([ORIGIN if scenario == "origin" else OPTIMUM for scenario in scenarios], x.dtype)
    error = (u - optima.T[..., None]) ** 2
    value = np.stack([u[0], 1 - u[0]]) + error[1:].sum(0) if multi else error.sum(0)
    violation = np.zeros_like(u[0])
    for i, scenario in enumerate(scenarios):
        own = value[..., i, :]
        match scenario:
            case "corner":
                own[:] = np.mean([*(1 - u[::2, i]), *u[1::2, i]], 0)
            case "constrained":
                violation[i] = np.maximum(u[1, i] - 0.65, 0)
            case "holes":
                own[..., u[2, i] > 0.7], own[..., u[1, i] < 0.4] = np.inf, np.nan
            case "infeasible":
                violation[i] = 1 + u[1, i]
            case "nan" | "inf" | "flat":
                own[:] = 0 if scenario == "flat" else float(scenario)
            case "huge":
                own[:] = np.sin(40 * own) * np.finfo(x.dtype).max
    return np.moveaxis(value, 0, -1) if multi else value, violation


def numbers(state):
    """All that the state holds, a row for each run."""
    return np.hstack([np.asarray(leaf).reshape(len(SCENARIOS), -1) for leaf in jax.tree.leaves(state)])


@dataclasses.dataclass
class Played:
    results: dict
    seen: dict
    """By scenario, like the results."""
    programs: list
    """Each compiled function, with its arguments."""


def observe(optimizer, dtype, budgets):
    """Each scenario's result, with what was seen on the way."""
    space, count = make_space(dtype), len(SCENARIOS)
    low, high = np.asarray(space.low), np.asarray(space.high)  # in the coordinates of the search
    chex.clear_trace_counter()

    def look(state):
        belief = optimizer.at(state.run.generation, dtype).recommend(state.search, state.run)
        return optimizer.ask(state)[0], None if belief is None else (belief, state.run.space.decode(belief))

    def begin(key, budget):
        return optimizer.init(key, space, budget, objectives=1 + optimizer.multi)

    once = chex.assert_max_traces(optimizer.tell, n=1)  # a state whose types changed would be traced again
    init, ask, result = (jax.jit(jax.vmap(each)) for each in (begin, look, optimizer.result))
    # Optimised at least a little, since that changes rounding, and this runs thousands of times.
    is_quick = jax.config.read("jax_disable_most_optimizations")
    tell = jax.jit(
        jax.vmap(once), compiler_options={"xla_backend_optimization_level": 1} if is_quick else None
    )

    seen = {key: np.zeros(count, int) for key in ("live", "rows", "after the end")}
    seen |= {key: np.ones(count, bool) for key in ("inside", "whole", "finite", "still", "belief inside")}
    seen |= {key: np.full(count, np.inf, dtype) for key in ("lowest", "best belief")}
    start = np.arange(count), np.array([*budgets.values()])
    state = init(*start)
    now, lucky = numbers(state), [*SCENARIOS].index("lucky")
    while seen["after the end"].min() < 2:
        (batch, belief), done = (
            jax.tree.map(np.asarray, ask(state)),
            np.asarray(state.status) != Status.RUNNING,
        )
        values, violation = answer(batch.x, SCENARIOS, optimizer.multi)
        values[~batch.live], violation[~batch.live] = -1e9, 0  # dead rows get a tempting value
        if not seen["live"][lucky]:
            values[lucky, 0] = -1
        state = tell(state, values, violation)
        before, now = now, numbers(state)

        lead = values[..., 0] if optimizer.multi else values
        counted = np.where(batch.live & (violation == 0), lead, np.inf)
        seen["lowest"] = np.fmin(seen["lowest"], np.fmin.reduce(counted, 1))
        seen["live"] += batch.live.sum(1)
        seen["rows"] += batch.live.shape[1] * ~done
        seen["after the end"] += done
        seen["inside"] &= np.all((batch.x >= LOWER) & (batch.x <= UPPER), (1, 2))
        if state.x.size:  # or else the rows are kept as keys
            seen["inside"] &= np.all((np.asarray(state.x) >= low) & (np.asarray(state.x) <= high), (1, 2))
        seen["whole"] &= np.all(batch.x[..., 4] % 1 == 0, 1)
        seen["finite"] &= np.isfinite(now).all(1)
        seen["still"] &= ~done | (np.all(before == now, 1) & ~batch.live.any(1))
        if belief is not None:
            believed = answer(belief[1][:, None], SCENARIOS, multi=False)[0][:, 0]
            seen["best belief"] = np.fmin(seen["best belief"], believed)
            seen["belief inside"] &= np.all((belief[0] >= low) & (belief[0] <= high), 1)

    results, seen = (
        {scenario: take(tree, index) for index, scenario in enumerate(SCENARIOS)}
        for tree in (jax.device_get(result(state)), seen)
    )
    state = jax.eval_shape(init, *start)
    return Played(results, seen, [(init, start), (tell, (state, values, violation)), (result, (state,))])
