"""Steps, ordered choices, variables inside options and permutations: to a function, and back."""

import collections
import dataclasses
import functools
import itertools
import types
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite import Choice, Integer, Permutation, Real, Space
from evojax_suite.core import points
from evojax_suite.core.space import own_values, search_coordinates
from evojax_suite.evaluate.calls import calls_of

SVC = {"kind": "svc", "c": Real(1e-3, 1e3, log=True), "kernel": Choice(["rbf", ("poly", Integer(2, 5))])}
MODELS = [SVC, {"kind": "line", "c": Real([0, 0], 1, step=0.1)}, {"kind": "tour", "by": Permutation(3)}, None]
SPACE = Space.of(
    {
        "flow": Real(0, 1, step=0.05),
        "width": Integer(16, 1024, step=16, log=True),
        "size": Choice(["S", "M", "L"], ordered=True),
        "model": Choice(MODELS),
        "route": Permutation(4),
    }
)


def uniform(space, count, seed=0):
    """Own values of uniform rows, and what a host function gets for them."""
    space = jax.device_get(space)
    x = own_values(
        space,
        space.centre + space.width * np.random.default_rng(seed).uniform(-0.5, 0.5, (count, space.dim)),
        np,
    )
    return x, [args[0] for args, _ in calls_of(ejs.host(len), space, [*range(count)], x)[1]]


def cost(p):
    return abs(p["flow"] - 0.3) + p["route"][0] + p["width"] / 1024 + len(repr(p["model"])) / 100


decimals = st.integers(-999, 999).map(lambda number: Decimal(number) / 100)


@given(decimals, decimals.filter(lambda step: step > 0), st.integers(0, 12), st.booleans())
def test_steps_are_the_decimals_that_one_would_write(lower, step, count, log):
    space = Space.of(
        Real(float(lower), float(lower + step * count + step / 2), step=float(step), log=log and lower > 0)
    )
    x, got = uniform(space, 2_000)
    assert {*got} == {float(lower + step * k) for k in range(count + 1)}
    np.testing.assert_array_equal(space.as_points(x), np.float32(got))
    np.testing.assert_array_equal(points.placed(points.rows(np.float32(got), space), space)[1], x)


def test_a_jax_function_gets_the_same_steps_as_the_result_holds():
    space = Space.of({"x": Real(-0.7, 9, step=0.1), "n": Integer(10**8, 10**9, step=10**6 + 1)})
    x, got = uniform(space, 500)
    traced = jax.jit(space.as_points)(x)
    assert traced["x"].tolist() == np.float32([p["x"] for p in got]).tolist()
    assert traced["n"].tolist() == [p["n"] for p in got] and all(
        (p["n"] - 10**8) % (10**6 + 1) == 0 for p in got
    )
    assert (space.lower["x"], space.upper["x"]) == (np.float32(-0.7), 9)


@pytest.mark.parametrize(
    ("variable", "some"),
    [
        (Integer(upper=7, step=5), {-3, 2, 7}),
        (Real(step=0.5), {-0.5, 0, 0.5}),
        (Real(0, 1, step=1 / 3), {1 / 3, 1}),
    ],
)
def test_steps_count_from_a_bound_or_from_zero(variable, some):
    assert some <= {*uniform(Space.of(variable), 200)[1]}


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (lambda: Real(0, 1, step=0), "step must be above 0, but a has step=0"),
        (lambda: Real(0, 1, step=np.nan), "step must be above 0"),
        (lambda: Real(1, 0, step=0.5), "lower must not exceed upper, but a has lower=1"),
        (lambda: Real(0, 1, step=0.5, log=True), "needs lower > 0, but a"),
        (lambda: Real(0, 1, step=0.25, x0=0.3), "x0 must be one of the steps of 0.25"),
        (lambda: Real([0, 0], 1, step=[0.1] * 3), "a needs a step and bounds of one shape"),
        (lambda: Real(0, [1, 2, 3], step=[0.1] * 2), "a needs a step and bounds of one shape"),
        (lambda: Real(0, 1, step=1e-7), "float32 cannot hold each step of a as far as 1;"),
        (lambda: Choice([None, {"k": Integer(1, 5)}], x0=3), "x0 must be one of"),
        (lambda: Real(1e6, 1e6 + 1, step=0.01), "float32 cannot hold each step of a"),
        (lambda: Real(ejs.per_run([0, 1]), 5, step=1), "its lower cannot be per_run"),
        (lambda: Integer(0, 9, step=1.5), "must be whole, but a"),
        (lambda: Integer(0, 1e10, step=1e6), "float32 cannot hold each step of a"),
        (lambda: Permutation(0), "size must be a whole number of at least 1"),
        (lambda: Permutation(3, x0=[0, 1, 1]), "each of 0 to 2 once"),
        (lambda: Choice([1, 2], ordered="yes"), "ordered must be True or False"),
        (
            lambda: Choice([types.SimpleNamespace(a=[types.SimpleNamespace(c=Real(0, 1))])]),
            "inside a SimpleNamespace.*as a dict",
        ),
    ],
)
def test_a_refusal_names_the_cause(variable, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Space.of({"a": variable()})


def test_uniform_keys_give_every_order_alike():
    counts = collections.Counter(tuple(order) for order in uniform(Space.of(Permutation(4)), 12_000)[1])
    assert {*counts} == {*itertools.permutations(range(4))} and min(counts.values()) > 420


@given(st.integers(0, 99))
def test_numpy_and_jax_agree_and_a_point_survives_the_way_back(seed):
    space = jax.device_get(SPACE)
    keys = np.random.default_rng(seed).uniform(space.low - 1, space.high + 1, (20, space.dim)).astype("f")
    x = own_values(space, keys := np.clip(keys, space.low, space.high), np)
    for again in (
        own_values(SPACE, SPACE.settled(keys)),
        own_values(space, search_coordinates(space, x, np), np),
    ):
        np.testing.assert_allclose(again, x, rtol=1e-5)
    x, got = uniform(SPACE, 20, seed)
    columns = {name: [p[name] for p in got] for name in got[0]}
    for form in (got, columns, SPACE.as_points(x)):
        np.testing.assert_array_equal(points.placed(points.rows(form, SPACE), SPACE)[1], x)
    np.testing.assert_array_equal(points.one(got[0], SPACE), x[0])


def test_points_are_equal_just_if_the_function_gets_the_same():
    x, got = uniform(Space.of(Choice([{"k": Integer(1, 3)}, Choice([0, [Permutation(2)]]), "none"])), 400)
    assert len({*map(repr, got)}) == len(np.unique(x, axis=0)) == 7


def test_an_option_keeps_its_type_and_its_constants():
    @dataclasses.dataclass
    class Net:
        depth: int
        table: np.ndarray

    pair, table = collections.namedtuple("pair", "name size"), np.eye(2)
    one = Integer(3, 3)
    options = [
        Net(one, table),
        pair("a", one),
        functools.partial(int, "12", base=one),
        {"z": 1, "a": [one]},
        one,
    ]
    got = {type(p): p for p in uniform(Space.of(Choice(options)), 60)[1]}
    assert got[Net].depth == 3 and got[Net].table is table and got[pair] == ("a", 3) and got[int] == 3
    assert got[functools.partial]() == 5 and [*got[dict].items()] == [("z", 1), ("a", [3])]


def test_rows_show_what_the_function_got_and_serve_as_known_points(tmp_path):
    import pandas as pd

    got = []
    fun = ejs.host(lambda p: got.append(p) or cost(p))
    ejs.minimize(fun, SPACE, "random-search", budget=40, record="calls").save(tmp_path / "result.npz")
    rows = ejs.Result.load(tmp_path / "result.npz").calls()
    for row, p in zip(rows, got, strict=True):
        assert [row[name] for name in ("flow", "width", "size")] == [p["flow"], p["width"], p["size"]]
        assert row["model"] == jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), p["model"])
        assert row["model.svc.c"] == (p["model"]["c"] if row["model.option"] == "svc" else None)
    pd.DataFrame(rows).to_csv(tmp_path / "calls.csv")
    as_given = [p | {"fun": cost(p)} for p in got]
    for known in (rows, pd.read_csv(tmp_path / "calls.csv"), as_given):
        read = ejs.core.known.read(known, SPACE, 1)
        np.testing.assert_array_equal(read.x, points.placed(points.rows(got, SPACE), SPACE)[1])


def test_remember_ignores_what_is_switched_off():
    got, space = [], Space.of(Choice([{"k": Integer(1, 3)}, {"c": Real(0, 1, step=0.5)}]))
    result = ejs.minimize(
        ejs.host(lambda p: got.append(repr(p)) or 0.0, remember=True), space, "random-search", budget=200
    )
    assert len(got) == len({*got}) == result.evaluations == 6


def test_a_value_goes_to_the_option_that_would_give_it():
    options = [
        Integer(0, 30, step=10),
        Real(0.1, 1),
        Integer(1, 9),
        15,
        True,
        {"w": np.ones(2), "c": Real(0, 1)},
    ]
    options += [functools.partial(kind, x=Real(0, 1)) for kind in (min, max)]
    values = [
        10,
        1.0,
        1,
        15,
        True,
        {"w": np.ones(2), "c": 0.5},
        *(functools.partial(f, x=0.5) for f in (min, max)),
    ]
    space = Space.of(Choice(options))
    assert [space.as_points(points.one(value, space))["option"] for value in values] == [*range(8)]
    with pytest.raises(ValueError, match="must be one of"):
        points.one({"x": 0.5}, space)
    # As pandas reads a column that also has text.
    names = space.layout.names()
    assert (
        points.of_records([dict.fromkeys(names) | {"option": "15"}], names, space)[0, names.index("option")]
        == 3
    )


def test_an_object_may_hold_a_space_of_its_own_and_a_function_may_change_its_option():
    with pytest.warns(UserWarning, match="not searched"):
        assert Space.of(Choice([types.SimpleNamespace(space={"c": Real(0, 1)}), None])).dim == 1
    got = uniform(Space.of(Choice([{"kind": "a"}, {"kind": "b", "k": Integer(1, 2)}])), 20)[1]
    assert {p.pop("kind") for p in got} == {"a", "b"}


def test_a_traced_upper_bound_keeps_its_step():
    uppers = np.arange(1, 101, dtype="f") / 100
    np.testing.assert_array_equal(jax.vmap(lambda u: Space.of(Real(0, u, step=0.01)).upper)(uppers), uppers)


def test_a_batched_function_gets_a_list_of_options():
    x, got = uniform(SPACE, 9)
    (((batch,), _),) = calls_of(ejs.host(len, batched=True), SPACE, [*range(9)], x)[1]
    assert repr(batch["model"]) == repr([p["model"] for p in got]) and batch["route"].shape == (9, 4)


def test_a_first_point_of_each_kind_comes_first():
    knn = {"kind": "knn", "k": Integer(1, 9, step=2, x0=7)}
    assert Space.of(Choice([None, Integer(1, 9)], x0=2)).start.tolist() == [1, 2]
    variables = [Real(0, 1, step=0.1, x0=0.3), Choice([SVC, knn], x0="knn"), Permutation(4, x0=[2, 0, 3, 1])]
    space = jax.device_get(Space.of(variables))
    flow, model, route = calls_of(ejs.host(len), space, [0], own_values(space, space.start[None], np))[1][0][
        0
    ][0]
    assert (flow, model, route.tolist()) == (0.3, {"kind": "knn", "k": 7}, [2, 0, 3, 1])


def test_a_jax_function_is_told_what_it_gets_for_options_with_variables():
    with pytest.raises(TypeError, match=r"'kind'.*model.option, model.svc.c.*pass evojax_suite.host\(fun\)"):
        ejs.minimize(lambda p: jnp.float32(p["model"]["kind"] == "svc"), SPACE, "de", budget=9)


def test_a_checkpoint_knows_its_steps(tmp_path):
    def solve(upper, step):
        space = Space.of(Real(0, upper, step=step))
        ejs.minimize(ejs.host(abs), space, "random-search", budget=4, checkpoint=tmp_path / "job.npz")

    solve(1, 0.1)
    with pytest.raises(ValueError, match="different steps"):
        solve(2, 0.2)


def test_a_campaign_hands_out_and_takes_every_kind(tmp_path):
    campaign = ejs.Campaign(SPACE, budget=9, path=tmp_path / "lab")
    asked = [trial.x for trial in campaign.ask(5)]
    assert repr([trial.x for trial in ejs.Campaign(SPACE, budget=9, path=tmp_path / "lab").pending]) == repr(
        asked
    )
    mine = {"flow": 0.35, "width": 48, "size": "L", "route": [3, 1, 0, 2]}
    mine["model"] = {"kind": "svc", "c": 2.0, "kernel": ("poly", 4)}
    campaign.add(mine, 1.0)
    row = campaign.result().rows()[0]
    assert (row["flow"], row["width"], row["model"], row["route[0]"]) == (0.35, 48, mine["model"], 3)
    for wrong, message in (
        ({"flow": 0.33}, "flow must be one of the steps of 0.05 from 0 to 1, got 0.33"),
        ({"route": [0, 1, 1, 2]}, "route must hold each of 0 to 3 once"),
        ({"model": {"kind": "svc"}}, "model must be one of"),
        ({"model": mine["model"] | {"c": 1e9}}, "model.svc.c must be a number from"),
    ):
        with pytest.raises(ValueError, match=message):
            campaign.add(mine | wrong, 0.0)

    def opened(kernel):
        return ejs.Campaign(
            Space.of(Choice([None, ["svc", kernel, Real(0, 1)]])), budget=9, path=tmp_path / "b"
        )

    opened("rbf")
    with pytest.raises(ValueError, match="option's contents"):
        opened("poly")


@pytest.mark.filterwarnings("error")
def test_a_fit_has_no_error_bar_and_no_warning_for_what_is_switched_off():
    data, space = np.array([1.0, 2, 4, 5]), Space.of(Choice([{"a": Real(0, 9)}, {"b": Real(0, 9)}], x0="#0"))
    algorithm = ejs.algorithms.GaussNewton(restarts=False)
    fit = ejs.least_squares(ejs.host(lambda p: data - p.get("a", 0)), space, algorithm, budget=60)
    assert fit.x_std["a"] == pytest.approx(data.std(ddof=1) / 2, rel=1e-3) and np.isnan(fit.x_std["b"])
