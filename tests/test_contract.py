"""Every registered algorithm keeps the same promises, and converges, in both float widths.

An algorithm is compiled four times: for the scenarios in each width, through `minimize`, and under noise
inside `jit`. What is asked of its lowerings is read from those same traces.
"""

import dataclasses
import functools
import os
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import LOWER, SCENARIOS, UPPER, answer, make_space, observe

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.core import loading
from evojax_suite.core.trees import stack
from evojax_suite.kernels.platforms import as_accelerator

OWN = os.environ.get("EVOJAX_SUITE_ALGORITHM")  # file.py:Class, to be tested in place of ours
NAMES = [OWN] if OWN else ejs.algorithms.names() + ejs.algorithms.names(multi=True)
FAMILIES = ("auto", "cmaes", "de", "pso", "tfwa", "nsga2")  # one of each
DESCENTS = ("bfgs", "sqp", "l-bfgs", "gauss-newton")
# The published defaults of these are for budgets many times as large, or cool within 40 generations.
SUITED = {
    "imode": {"population": 100},
    "lotfwa": {"fireworks": 2, "sparks": 15},
    "mofa": {"decay": 0.99},
    "cfmofa": {"decay": 0.98},
}
FEW = 203  # evaluations, for `gp`
SLOW = dict.fromkeys(["gep", "cep", "qgep", "igep", "icep", "iqgep", "fep", "pgpe"], 0.02) | {"mofa": 0.08}


class BlindNSGA2(ejs.algorithms.NSGA2):
    """Keeps the best of uniform points."""

    def propose(self, key, state, run):
        return state, run.space.sample(key, self.population)


BLIND = {False: "random-search", True: "blind-nsga2"}


def make(name, **options):
    if name == "gp" and "nonsense" not in options:  # a fit for every point would take minutes
        options = {"population": 8, "points": 48} | options
    if name == "blind-nsga2":
        return BlindNSGA2()
    if name == "noisy-auto":  # the search that takes the default's place under noise
        return ejs.algorithms.Auto().specialised(make_space(np.float32), noisy=True)
    return loading.load(name)(**options) if name == OWN else ejs.algorithms.make(name, **options)


def paths_for(dtype):
    """One width takes the paths of accelerators, and the other those of CPUs."""
    return as_accelerator(as_accelerator.value or dtype == np.float64)


@functools.lru_cache(maxsize=12)  # an algorithm's tests come together, and its programs take much memory
def play(name, dtype, **options):
    with paths_for(dtype):
        return observe(make(name, **options), dtype, budgets(name, dtype))


def budgets(name, dtype):
    """These ask for few rows at a time. All but `lq-cmaes` have the whole budget in one width."""
    is_frugal = name in (("lq-cmaes", "auto") if dtype == np.float64 else ("lq-cmaes", *DESCENTS))
    most = FEW if name == "gp" else 2_003 if is_frugal else np.inf
    return {scenario: min(budget, most) for scenario, budget in SCENARIOS.items()}


def error_of(result, best=0.0):
    """How far a run is from the optimum; for a front, its worst coverage of the true one."""
    if not isinstance(result, ejs.ParetoResult):
        return result.fun - best
    share = np.linspace(0.05, 0.95, 10)
    reference = np.stack([share, 1 - share], 1) + best
    return np.maximum(result.fun[result.valid][None] - reference[:, None], 0).max(2).min(1).mean()


def each(names, everywhere=()):
    """One worker takes all the tests of an algorithm, and so compiles each program once."""

    def marks(name):
        yield pytest.mark.xdist_group(name)
        yield pytest.mark.newest if name in (OWN, "de", "cmaes", "nsga2") else pytest.mark.slow
        if name in everywhere:
            yield from (pytest.mark.newest, pytest.mark.oldest)

    return [pytest.param(name, marks=[*marks(name)]) for name in names]


@pytest.fixture(params=each(NAMES))
def name(request):
    return request.param


def test_budget_is_counted_exactly_and_spent(name, dtype):
    played = play(name, dtype)
    for scenario, budget in budgets(name, dtype).items():
        result, seen = played.results[scenario], played.seen[scenario]
        assert result.evaluations == seen["live"] <= budget, scenario
        assert result.status != Status.RUNNING, scenario
        assert result.status != Status.BUDGET or result.evaluations == budget, scenario
        assert seen["still"], scenario
    assert played.results["three evaluations"].evaluations == 3


def test_rows_stay_in_the_box_and_the_state_stays_finite(name, dtype):
    played = play(name, dtype)
    for scenario in SCENARIOS:
        result, seen = played.results[scenario], played.seen[scenario]
        assert seen["inside"] and np.all((result.x >= LOWER) & (result.x <= UPPER)), scenario
        assert seen["whole"] or dtype == np.float32, scenario
        assert seen["finite"], scenario
        assert result.x.dtype == result.fun.dtype == dtype


def test_result_is_the_raw_best_of_the_live_rows(name, dtype):
    played = play(name, dtype)
    for scenario in ("smooth", "constrained", "holes", "flat", "three evaluations"):
        result, seen = played.results[scenario], played.seen[scenario]
        again, _ = answer(
            result.x.reshape(1, -1, len(LOWER)), [scenario], isinstance(result, ejs.ParetoResult)
        )
        np.testing.assert_allclose(np.ravel(result.fun), again.ravel(), rtol=1e-4, atol=1e-6)
        assert np.all(result.violation == 0)
        if isinstance(result, ejs.ParetoResult):
            front = result.fun[result.valid]
            covers = (front[:, None] <= front[None]).all(2)
            assert len(front) and np.array_equal(covers, np.eye(len(front))), scenario
        else:
            assert result.fun == seen["lowest"], scenario


def test_failures_have_their_own_status(name, dtype):
    played = play(name, dtype).results
    assert played["nan"].status == played["inf"].status == Status.NO_FINITE_VALUE
    assert np.isnan(played["nan"].fun).all() and np.isposinf(played["inf"].fun).all()
    assert played["infeasible"].status == Status.INFEASIBLE
    assert np.all((played["infeasible"].violation >= 1) & (played["infeasible"].violation < 1.2))


def test_few_rows_are_dead(name, dtype):
    """A line search has one row, and `lq-cmaes` exists to leave most of a generation out."""
    seen = play(name, dtype).seen["smooth"]
    assert seen["live"] >= seen["rows"] / (dict.fromkeys(DESCENTS, 5) | {"lq-cmaes": 10}).get(name, 2)


@functools.cache
def errors(name, dtype, **options):
    played = play(name, dtype, **options).results
    return {
        "smooth": np.median([error_of(played[s]) for s in SCENARIOS if s.startswith("smooth")]),
        "holes": error_of(played["holes"]),
        "constrained": error_of(played["constrained"], best=0.2**2),
        "corner": played["corner"].fun.min(),
        "origin": error_of(played["origin"]),
    }


def bars(name, multi):
    """The error that each scenario allows."""
    if name == "sbx-prime":  # it exists to show what a pull towards the origin does to a benchmark
        return {"origin": 1e-3}
    bar = SLOW.get(name, 0.03 if multi else 1e-3)
    # TFWA redraws a spark that leaves the box, and so approaches a corner slowly.
    return {
        "smooth": bar,
        "holes": bar,
        "constrained": 2 * bar + 0.01,
        "corner": 0.09 if name == "tfwa" else 0.03,
    }


def test_meets_bars_that_blind_sampling_misses(name, dtype):
    multi = make(name).multi
    own, blind = errors(name, dtype, **SUITED.get(name, {})), errors(BLIND[multi], dtype)
    for scenario, bar in bars(name, multi).items():
        assert bar < blind[scenario] and (own[scenario] < bar or name == BLIND[multi]), scenario


RECOMMENDING = [name for name in NAMES if type(make(name)).recommend is not ejs.Optimizer.recommend]


@pytest.fixture(params=each(RECOMMENDING if OWN else [*RECOMMENDING, "noisy-auto"]))
def recommender(request):
    return request.param


def test_a_recommended_point_is_in_the_box_near_the_optimum_and_not_the_luckiest(recommender, dtype):
    seen, bar = play(recommender, dtype).seen, bars(recommender, multi=False)
    assert all(seen[scenario]["belief inside"] for scenario in SCENARIOS)
    for scenario in ("smooth", "corner"):  # a restart may follow, so its best moment counts
        assert seen[scenario]["best belief"] < 2 * bar[scenario], scenario
    # The lucky point's error is about 1. Restarts give up early, since no run of theirs can match its value.
    assert seen["lucky"]["best belief"] < 0.2


def test_has_a_check_against_something_independent(name, independently_checked):
    """A peer at equal settings, a published figure, or an update worked out by hand."""
    assert OWN or name in independently_checked


def bowl(x, centre, multi):
    distance = jnp.sum((x["w"] - centre) ** 2) + (x["b"] + 1) ** 2
    return jnp.stack([distance, distance + x["b"]]) if multi else distance


def without_bounds(optimizer, x0=3.0, centre=4.0, **keywords):
    """It has the shapes of the stored checkpoints' jobs, and so shares their programs."""
    minimize = ejs.minimize_pareto if optimizer.multi else ejs.minimize
    fun = functools.partial(bowl, multi=optimizer.multi)
    space = ejs.Space.around({"w": jnp.full((1, 2), x0), "b": 0.0}, scale=1.0)
    budget = FEW if isinstance(optimizer, ejs.algorithms.GP) else 3_000
    return minimize(fun, space, optimizer, budget=budget, runs=2, args=(centre,), record=10, **keywords)


@pytest.mark.parametrize("name", each(NAMES, everywhere=FAMILIES))
def test_minimize_without_bounds_repeats_itself_without_recompiling(name, lowered):
    # The default compiles its model when a run first needs it, which rounding decides here.
    optimizer = ejs.algorithms.Auto(model=False) if name == "auto" else make(name)
    first, compiled = without_bounds(optimizer), len(lowered)
    chex.assert_trees_all_equal(first, without_bounds(optimizer))
    other = without_bounds(jax.tree.map(lambda number: number * 0.999, optimizer), x0=2.0, centre=1.5, key=1)
    assert len(lowered) == compiled
    assert not np.array_equal(other.x["w"][0], other.x["w"][1]) or float(other.fun.max()) < 1e-9
    lowest = first.fun[..., 0].min(1) if optimizer.multi else first.fun
    if name != "sbx-prime":  # the optimum is far from the origin
        assert np.all(lowest < (0.5 if name in ("random-search", "lotfwa", "mofa") else 0.1))  # 3 at first


def test_a_checkpoint_holds_all_that_the_rest_of_a_run_depends_on(name, tmp_path):
    optimizer, path = make(name), tmp_path / "job.npz"
    whole = without_bounds(optimizer)
    third = whole.evaluations.min() // 3
    cut = without_bounds(optimizer, checkpoint=path, callback=lambda so_far: so_far.evaluations >= third)
    assert np.all(cut.status == Status.INTERRUPTED)
    chex.assert_trees_all_equal(without_bounds(optimizer, checkpoint=path), whole)


def lowered_for(platforms, function, *arguments):
    return jax.export.export(function, platforms=platforms)(*arguments).mlir_module()


def rounded_products(text):
    """The matrix products that an accelerator may round to a few digits."""
    return [line for line in re.findall(r"stablehlo\.(?:dot|convolution).*", text) if "HIGHEST" not in line]


def lacking_on_tpus(text):
    """Operations on float64, and finite constants beyond float32's range."""
    numbers = []
    for constant in re.findall(r"dense<([^>]*)> : tensor<[0-9x]*f64>", text):
        if constant.startswith('"0x'):
            numbers += np.frombuffer(bytes.fromhex(constant[3:-1])).tolist()
        for word in re.findall(r"[-+.\w]+", constant) * ('"' not in constant):
            numbers.append(np.uint64(int(word, 16)).view(float) if word.startswith("0x") else float(word))
    beyond = [n for n in numbers if 3.5e38 < abs(n) < np.inf or 0 < abs(n) < 1e-38]
    return re.findall(r"(?:bitcast_convert|custom_call|next_after).*f64.*", text) + beyond


def test_what_an_accelerator_must_not_get_can_be_seen_in_a_lowering(x64):
    def text(function):
        return lowered_for(["tpu"], jax.jit(function), np.eye(3))

    assert rounded_products(text(lambda a: a @ a))
    assert not rounded_products(text(lambda a: jnp.matmul(a, a, precision="highest")))
    too_wide = [jnp.nan_to_num, lambda a: a + 1e-300, lambda a: a + np.eye(3) * 1e99]
    for lacking in (lambda a: a.view(np.int64), lambda a: jnp.nextafter(a, 0), jnp.linalg.inv, *too_wide):
        assert lacking_on_tpus(text(lacking))


def test_float64_needs_no_operation_that_tpus_lack(name, x64):
    with paths_for(np.float64):
        for function, arguments in play(name, np.float64).programs:
            text = lowered_for(["tpu"], function, *arguments)
            assert not lacking_on_tpus(text) and "callback" not in text and not rounded_products(text)


@pytest.mark.parametrize("noisy", [False, True])
def test_no_bound_noise_and_history_need_no_more_range_than_tpus_have(noisy, x64):
    space = ejs.Space.box([0, -np.inf], np.inf, integer=[True, False])

    def run(key):
        job = {"budget": 100, "noisy": noisy, "record": True, "constraints": lambda x: x, "key": key}
        return ejs.minimize(lambda x, key=None: x @ x, space, "de", **job)

    assert not lacking_on_tpus(lowered_for(["tpu"], jax.jit(run), np.uint32(0)))


NOISY_SPACE = {"lower": {"w": np.zeros(7, np.float32), "b": -2.0}, "upper": 5.0, "dtype": np.float32}


def noisy_budget(name):
    return 2 * FEW if name == "gp" else 5_003


@functools.lru_cache(maxsize=4)
def inside_jit(name, noisy):
    """A run in float32, as a function of its key."""
    optimizer = make(name, **SUITED.get(name, {}))
    minimize = ejs.minimize_pareto if optimizer.multi else ejs.minimize

    def fun(x, key=None):
        return bowl(x, 4.0, optimizer.multi) + (0.1 * jax.random.normal(key, (), np.float32) if noisy else 0)

    @jax.jit
    def run(key):
        space = ejs.Space.box(**NOISY_SPACE)
        return minimize(fun, space, optimizer, budget=noisy_budget(name), key=key, noisy=noisy)

    return run


def test_lowers_for_accelerators_in_float32_even_in_64_bit_mode(name, x64):
    """A noisy run holds all that a plain one does, unless another search takes its place."""
    optimizer = make(name)
    is_replaced = optimizer.specialised(ejs.Space.box(**NOISY_SPACE), True) is not optimizer
    for noisy in ("shared", False) if is_replaced else ("shared",):
        text = lowered_for(["cuda", "tpu"], inside_jit(name, noisy), np.uint32(0))
        assert inside_jit(name, noisy).eval_shape(np.uint32(0)).fun.dtype == np.float32
        assert "callback" not in text and not rounded_products(text)


@functools.cache
def noisy_error(name):
    """The true error of a noisy run's point, or of the best on its front, in the median run."""
    runs = [inside_jit(name, "shared")(np.uint32(key)) for key in range(3)]
    result, multi = jax.device_get(stack(runs)), make(name).multi
    assert np.all((result.evaluations == noisy_budget(name)) | (result.status == Status.CONVERGED))
    distance = ((result.x["w"] - 4) ** 2).sum(-1) + (result.x["b"] + 1) ** 2
    truth = np.stack([distance, distance + result.x["b"]], -1) if multi else distance
    np.testing.assert_allclose(result.fun, truth, atol=0.3 if multi else 0.05)
    return np.median(distance.min(1) if multi else distance)


def test_a_noisy_run_spends_its_budget_and_measures_a_good_answer(name, x64):
    own, blind = noisy_error(name), noisy_error(BLIND[make(name).multi])
    assert blind > 1 and (own < 1 or name in ("random-search", "sbx-prime"))


def test_options_are_frozen_and_checked(name):
    optimizer = make(name)
    with pytest.raises(dataclasses.FrozenInstanceError):
        optimizer.population = 3
    with pytest.raises(TypeError, match="nonsense"):
        make(name, nonsense=1)
    for field in dataclasses.fields(optimizer):
        if "tunable" in field.metadata:
            with pytest.raises(ValueError, match=field.name):
                make(name, **{field.name: float("nan")})
