"""Any two features together keep every promise, or are refused by name.

A new feature joins `FEATURES`, and `solve` gives its keyword. Set EVOJAX_SUITE_PAIRS to another seed, or to a
seed and two algorithms ("3 auto auto"), for other jobs.
"""

import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status

FEATURES = ["host", "constraints", "equalities", "noisy", "known", "seconds", "checkpoint", "per_run",
            "choices", "maximize", "changes", "minimize_pareto", "record", "remember",
            "returned", "has_aux", "carry", "data", "spaces", "target",
            "keep_feasible", "least_squares", "asynchronous", "raised", "kinds",
            "minimize_diverse"]  # fmt: skip
REFUSED = [
    {"changes", "known"},
    {"changes", "minimize_pareto"},
    {"remember", "noisy"},
    {"remember", "changes"},
    *({first, second} for first in ("carry", "data") for second in ("changes", "remember")),
    *({"known", other} for other in ("has_aux", "carry")),
    *({"target", "minimize_pareto", other} for other in ("noisy", "carry", "data")),
    {"keep_feasible", "changes"},
    *({"asynchronous", other} for other in ("noisy", "changes", "carry", "data")),
    *({"least_squares", other} for other in ("noisy", "changes", "carry", "data", "known", "maximize")),
    *({"minimize_diverse", other} for other in ("changes", "carry", "asynchronous")),
    *({"target", "minimize_diverse", other} for other in ("noisy", "data")),
]
# These have no call that could ask for both.
ENTRIES = ("minimize_pareto", "least_squares", "minimize_diverse")
APART = [*map(set, itertools.combinations(ENTRIES, 2)), {"keep_feasible", "returned"}]
NEEDS = {"remember": "host", "carry": "has_aux", "keep_feasible": "constraints"}
NEEDS |= {"asynchronous": "host", "raised": "checkpoint"}
SEED, *ALGORITHMS = os.environ.get("EVOJAX_SUITE_PAIRS", "0").split()
ONE, SEVERAL = ALGORITHMS or (ejs.algorithms.DE(population=12), ejs.algorithms.NSGA2(population=12))
MAP, CELLS = "auto" if ALGORITHMS else ejs.algorithms.MAPElites(population=12), ejs.Grid(-3, 3, 6)
BUDGET, EVERY, SIGMA, TOLERANCE, SIZES = 333, 100, 0.01, 0.3, [8, 2, 5]
THREADS = ThreadPoolExecutor(3)


def drawn():
    """Jobs in which any two features are both on, both off, and each on alone, unless that cannot be."""
    generator, jobs = random.Random(SEED), []

    def pairs(job):
        return {(a, a in job, b, b in job) for a, b in itertools.combinations(FEATURES, 2)}

    def is_possible(job):
        has_limits = "returned" not in job or job & {"constraints", "equalities"}
        has_all = all(needed in job for name, needed in NEEDS.items() if name in job)
        return has_limits and has_all and not any(map(job.issuperset, REFUSED + APART))

    candidates = [{name for name in FEATURES if generator.random() < 0.5} for _ in range(100_000)]
    candidates = [(job, pairs(job)) for job in candidates if is_possible(job)]
    missing = set().union(*(covered for _, covered in candidates))
    while missing:
        job, covered = max(candidates, key=lambda candidate: len(candidate[1] & missing))
        jobs.append(job)
        missing -= covered
    return jobs


JOBS = drawn()


def truth(job, xp, a, b, size, moment, centre, toll=0):
    """The optimum breaks both kinds of constraint, so that ignoring either shows."""
    value = (a - centre) ** 2 + (xp.log(b) - 0.1 * moment) ** 2 + abs(size - 2) + 1 + toll
    value = xp.stack([value, value + 2 * a]) if "minimize_pareto" in job else value
    return -value if "maximize" in job else value


KINDS = {"route": ejs.Permutation(3), "gate": ejs.Choice([None, ejs.Real(0.1, 0.5, step=0.2)])}


def toll(p, xp):
    """It differs between any two points of `KINDS`."""
    if "route" not in p:
        return 0
    gate = (p["gate"] or 0) if xp is np else jnp.where(p["gate"]["option"] == 1, p["gate"]["value"], 0)
    return gate + p["route"][0] / 64 + p["route"][1] / 256


def limits(job, a, b):
    return {kind: [h] for kind, h in (("constraints", a + 0.5), ("equalities", b + a - 2)) if kind in job}


def violation(job, a, b):
    parts = limits(job, a, b)
    return max(parts.get("constraints", [0])[0], 0) + max(abs(parts.get("equalities", [0])[0]) - TOLERANCE, 0)


def centres(job):
    return [0.0, 1.5] if "per_run" in job else [0.5, 0.5]


def lowest(job):
    """Each run's bound on `a`."""
    return [-3.0, -1.0] if "spaces" in job else [-3.0, -3.0]


def known_rows(job):
    """Among them each run's optimum, which is not feasible."""
    generator = np.random.default_rng(0)
    for run, centre in enumerate(centres(job)):
        for a, b in [(centre, 1.0), *generator.uniform([-3, 0.1], [3, 9], (4, 2)).astype("f").tolist()]:
            more = {"route": [2, 0, 1], "gate": 0.3} if "kinds" in job else {}
            value = np.ravel(truth(job, np, a, b, 2, 0, centre, toll(more, np))).tolist()
            row = (
                {"run": run, "a": a, "b": b, "size": 2}
                | more
                | {f"fun[{m}]": each for m, each in enumerate(value)}
                | ({"measures[0]": a} if "minimize_diverse" in job else {})
            )
            yield row | {f"{kind}[0]": h for kind, (h,) in limits(job, a, b).items() if "returned" in job}


def solve(job, calls, less=0, **keywords):
    xp = np if "host" in job else jnp

    def fun(p, *args, key=None, carry=0, data=0):
        moment, centre = args if "changes" in job else (0, *args)
        size = xp.asarray(SIZES)[p["size"]] if "choices" in job and xp is jnp else p["size"]
        value = truth(job, xp, p["a"], p["b"], size, moment, centre, toll(p, xp)) + carry + data
        if xp is np:
            calls.append((p["a"], p["b"], size, float(centre), toll(p, np)))
        if key is not None:
            value += SIGMA * (np.random.default_rng(key).normal() if xp is np else jax.random.normal(key))
        if "least_squares" in job:
            value = xp.sqrt(value * xp.asarray([0.25, 0.75], "f"))
        more = [p["a"]] * ("minimize_diverse" in job) + [*limits(job, p["a"], p["b"]).values()] * (
            "returned" in job
        )
        answer = (value, *more) if more else value
        return (answer, {"a": p["a"]}) if "has_aux" in job else answer

    size = ejs.Choice(SIZES) if "choices" in job else ejs.Real(1, 8)
    optional = {
        kind: True if "returned" in job else lambda p, kind=kind: limits(job, p["a"], p["b"])[kind]
        for kind in ("constraints", "equalities")
    }
    optional |= {"noisy": True, "maximize": True, "changes": ejs.Changes(every=EVERY), "seconds": 30}
    optional |= {"known": [*known_rows(job)], "record": ("fun", "calls") if xp is np else "fun"}
    optional |= {"has_aux": True, "carry": ejs.Carry(0.0, lambda carry, aux, live: carry + live.sum() / 1024)}
    optional |= {"data": (SIGMA * np.sin(n, dtype="f") for n in itertools.count())}
    optional |= {"target": 9.0 if "maximize" in job else -9.0}  # beyond reach
    optional |= {"keep_feasible": True}
    a = ejs.Real(ejs.per_run(lowest(job)) if "spaces" in job else -3, 3)
    space = ejs.Space.of(
        {"a": a, "b": ejs.Real(0.1, 9, log=True), "size": size} | (KINDS if "kinds" in job else {})
    )
    at_once = {"asynchronous": True, "executor": THREADS, "retries": 1}
    entry = next((name for name in ENTRIES if name in job), "minimize")
    keywords |= {"cells": CELLS} if entry == "minimize_diverse" else {}
    return getattr(ejs, entry)(
        ejs.host(fun, remember="remember" in job, **(at_once if "asynchronous" in job else {}))
        if xp is np
        else fun,
        space,
        {"minimize_pareto": SEVERAL, "minimize_diverse": MAP}.get(entry, ONE),
        budget=(10**9 if "seconds" in job else BUDGET) - less,
        runs=2,
        args=(ejs.per_run(centres(job)) if "per_run" in job else 0.5,),
        equality_tolerance=TOLERANCE,
        **{name: value for name, value in optional.items() if name in job} | keywords,
    )


def test_every_pair_of_features_occurs():
    for pair in map(set, itertools.combinations(FEATURES, 2)):
        assert any(pair <= job for job in JOBS) != (pair in REFUSED + APART), pair


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "+".join(sorted(pair)))
def test_a_refusal_names_both_and_comes_before_any_call(pair):
    with pytest.raises((TypeError, ValueError)) as caught:
        solve(pair | {"host"} | {NEEDS[name] for name in pair & {*NEEDS}}, calls := [])
    assert all(name in str(caught.value) for name in pair) and not calls


@pytest.mark.filterwarnings("ignore:x_std")
@pytest.mark.parametrize("job", JOBS, ids=lambda job: "+".join(sorted(job)))
def test_the_result_is_what_numpy_finds_at_its_points(job, tmp_path, monkeypatch, usual_promotion):
    now, calls, keywords = [0.0], [], {}
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def tick(so_far):
        now[0] += 1

    if "checkpoint" in job:
        keywords["checkpoint"] = tmp_path / "job.npz"
        stop = tick if "seconds" in job else lambda so_far: so_far.evaluations.max() > 120
        stop = None if "raised" in job and "seconds" not in job else stop
        begun = solve(job, calls, 150 * ("raised" in job), callback=stop, **keywords)
    result = jax.device_get(solve(job, calls, callback=tick if "seconds" in job else None, **keywords))

    counts = result.evaluations
    assert np.all(counts > begun.evaluations) if "checkpoint" in job else np.all(counts > 0)
    least = BUDGET - 10 * ({"keep_feasible", "least_squares"} <= job)  # differences may lie outside
    assert "seconds" in job or np.all(
        ((least <= counts) & (counts <= BUDGET)) | (result.status == Status.CONVERGED)
    )
    assert set(result.status) <= {
        Status.TIME if "seconds" in job else Status.BUDGET,
        Status.INFEASIBLE,
        Status.CONVERGED,
    }
    if "host" in job:
        assert len(calls) == counts.sum() or (
            "remember" in job and len(calls) == len({*calls}) < counts.sum()
        )
        assert "keep_feasible" not in job or all(a <= -0.5 for a, *_ in calls)
        assert all(-3 <= a <= 3 and 0.1 <= b <= 9 and 1 <= size <= 8 for a, b, size, *_ in calls)
    if "record" in job:
        assert len({*result.history["evaluations"][0]}) > 5 and np.all(
            counts >= result.history["evaluations"].T
        )
        assert "host" not in job or len(result.calls()) == counts.sum()

    if "has_aux" in job:
        np.testing.assert_allclose(result.aux["a"], result.x["a"], rtol=1e-6)
    if "least_squares" in job:
        np.testing.assert_allclose((result.residuals**2).sum(1), result.fun, rtol=1e-5)
    # Rows outside the constraints add nothing to it.
    assert "carry" not in job or np.all(result.carry > (0.01 if "keep_feasible" in job else 0.1))

    is_audited = bool(job & {"noisy", "carry", "data"})
    has_rows = result.status != Status.INFEASIBLE if "minimize_diverse" in job else [True, True]
    assert {row["run"] for row in result.rows()} == {*np.flatnonzero(has_rows)} != set()
    for row in result.rows():
        a, b, size = row["a"], row["b"], row["size"]
        assert (
            lowest(job)[row["run"]] <= a <= 3
            and 0.1 <= b <= 9
            and (size in SIZES if "choices" in job else 1 <= size <= 8)
        )
        assert "minimize_diverse" not in job or row["cell"] == min(int(a + 3), 5)
        moment = (row["evaluations"] - 1) // EVERY if "changes" in job else 0
        values, errors = ([v for name, v in row.items() if name.startswith(n)] for n in ("fun", "standard_"))
        assert np.isfinite(errors).all() or "minimize_pareto" in job  # a point of a front may get one draw
        assert bool(errors) == (is_audited and "changes" not in job)
        more = (
            {"route": [row[f"route[{i}]"] for i in range(3)], "gate": row["gate"]} if "kinds" in job else {}
        )
        assert not more or (sorted(more["route"]) == [0, 1, 2] and more["gate"] in (None, 0.1, 0.3, 0.5))
        expected = truth(job, np, a, b, size, moment, centres(job)[row["run"]], toll(more, np))
        expected += result.carry[row["run"]] if "carry" in job else 0
        np.testing.assert_allclose(
            values, expected, rtol=1e-5, atol=6 * SIGMA * bool(job & {"noisy", "data"})
        )
        assert row["violation"] == pytest.approx(violation(job, a, b), abs=1e-5)
        assert (row["status"] == "INFEASIBLE") == (row["violation"] > 0) or is_audited
