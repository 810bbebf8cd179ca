import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import evojax_suite as ejs
from evojax_suite import Space
from evojax_suite.kernels import random

Layer = collections.namedtuple("Layer", "w b")


def draws(space, rows=6_000):
    return jax.device_get(jax.jit(lambda s: s.decode(s.clip(s.sample(random.as_key(0), rows))))(space))


def test_scalars_broadcast_over_arrays_and_subtrees():
    space = Space.box({"w": np.zeros((2, 3)), "more": {"a": -1, "b": [-2, -3]}}, {"w": 1, "more": 5})
    assert space.dim == 9
    np.testing.assert_array_equal(space.upper["w"], np.ones((2, 3)))
    np.testing.assert_array_equal(space.lower["more"]["b"], [-2, -3])
    assert space.upper["more"]["a"] == 5
    assert space.layout.names()[:4] == ["more.a", "more.b[0]", "more.b[1]", "w[0,0]"]
    assert Space.box(0, 1, dim=4).lower.shape == (4,)
    assert Space.box(0, 1).lower.shape == ()


def test_a_networks_structure_comes_back_as_it_went_in():
    network = [Layer(np.ones((2, 2)), np.zeros(2)), (), {"gain": 3.0, "unused": None}]
    space = Space.around(network, scale=0.1)
    point = space.decode(space.start)
    assert jax.tree.structure(point) == jax.tree.structure(network)
    chex.assert_trees_all_equal(point, network)
    assert np.isneginf(space.lower[0].w).all()


def test_integers_are_equally_likely_even_at_the_ends_and_logs_are_log_uniform():
    x = draws(
        Space.box(
            lower={"lr": 1e-5, "depth": 0.5},
            upper={"lr": 1.0, "depth": 6.2},
            log={"lr": True, "depth": False},
            integer={"lr": False, "depth": True},
        )
    )
    values, counts = np.unique(x["depth"], return_counts=True)
    assert values.tolist() == [1, 2, 3, 4, 5, 6]
    assert stats.chisquare(counts).pvalue > 1e-3
    assert stats.kstest(x["lr"], stats.loguniform(1e-5, 1).cdf).pvalue > 1e-3


@given(st.floats(1e-6, 1e6), st.floats(1.001, 1e3), st.booleans())
def test_no_coordinate_decodes_outside_bounds_that_float32_cannot_hold(lower, ratio, log):
    space = Space.box(lower, lower * ratio, log=log, dim=3)
    x = np.asarray(space.decode(space.clip(np.float32([-np.inf, np.inf, np.nan]))), float)
    assert np.all((lower <= x) & (x <= lower * ratio))


def test_equal_bounds_and_zero_scales_fix_a_variable():
    assert set(draws(Space.box([0, 0.25], [1, 0.25]), 9)[:, 1]) == {0.25}
    assert set(draws(Space.around([1.0, 2.0], scale=[1, 0]), 9)[:, 1]) == {2}


def test_width_follows_the_arrays_then_jax(x64):
    assert Space.box([0, 0], 1).dtype == np.float64
    assert Space.box(np.zeros(2, np.float32), 1).dtype == np.float32
    assert Space.around(np.zeros(2), dtype=np.float32).dtype == np.float32


def test_bounds_may_be_traced():
    uppers = jax.vmap(lambda top: Space.box(jnp.zeros(2), top).upper)(jnp.array([1.0, 2.0]))
    np.testing.assert_array_equal(uppers, [[1, 1], [2, 2]])


@pytest.mark.parametrize(
    ("lower", "upper", "keywords", "message"),
    [
        ([0, 3], [1, 2], {}, r"lower must not exceed upper, but x\[1\] has lower=3, upper=2"),
        ({"lr": 0}, 1, {"log": True}, "needs lower > 0, but lr has"),
        (np.nan, 1, {}, "must be numbers"),
        ([0, 0], [1, 1, 1], {}, r"lower has shape \(2,\) and upper has shape \(3,\)"),
        (np.zeros((3, 1)), np.ones(3), {}, "equal shapes"),
        (np.zeros(2), {"a": 1, "b": 2}, {}, r"lower has an array of shape \(2,\)"),
        ({"a": 0}, {"b": 1}, {}, "upper has the structure"),
        ({"a": 0, "b": 0}, 1, {"dim": 3}, "dim is 3, but the bounds describe 2"),
        ([], [], {}, "at least one variable"),
        ([[0, 0], [0]], 1, {}, "rectangular"),
        ("0", 1, {}, "real numbers"),
        (None, 1, {}, "lower must be a number"),
        (0.2, 0.8, {"integer": True}, "a whole number between"),
        (0, 1e9, {"integer": True}, "cannot hold every integer"),
        ([0, 0], 5, {"integer": [0, 1]}, "a mask, not indices"),
        (0, 1, {"x0": [0.5, 2]}, "x0 must lie between"),
        (0, 1, {"dtype": np.float16}, "float32 or float64"),
        (0, 1, {"dim": 0}, "dim must be a whole number"),
    ],
)
def test_bad_boxes_are_refused(lower, upper, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Space.box(lower, upper, **keywords)


@pytest.mark.parametrize(("x0", "scale", "message"), [([np.nan], 1, "x0"), ([0.0], -1, "scale")])
def test_bad_starts_are_refused(x0, scale, message):
    with pytest.raises(ValueError, match=f"{message} must be finite"):
        Space.around(x0, scale)


def test_keys_left_out_of_a_mask_are_false():
    lower = {"rate": 0.1, "net": {"depth": 1, "drop": 0.0}}
    space = Space.box(lower, 9, log={"rate": True}, integer={"net": {"depth": True}})
    assert space.integer.tolist() == [True, False, False] and space.log.tolist() == [False, False, True]
    with pytest.raises(ValueError, match=r"integer has the structure .*dpth"):
        Space.box(lower, 9, integer={"net": {"dpth": True}})


def test_masks_are_completed_in_ordered_dicts_and_within_lists():
    ordered = collections.OrderedDict
    space = Space.box(ordered(b=1, a=1), 9, log=ordered(b=True, a=False), integer={"a": True})
    assert space.log.tolist() == [True, False] and space.integer.tolist() == [False, True]
    layers = Space.box([{"a": 1, "b": 1}] * 2, 9, log=[{"b": True}, {}])
    assert layers.log.tolist() == [False, True, False, False]


def test_infinite_bounds_start_near_the_finite_one_or_the_first_point():
    space = ejs.Space.box([0, -np.inf, -np.inf, 2], [np.inf, -100, np.inf, 3])
    assert space.lower.tolist() == [0, -np.inf, -np.inf, 2] and space.upper.tolist() == [
        np.inf,
        -100,
        np.inf,
        3,
    ]
    x = np.asarray(space.sample(np.zeros(2, np.uint32), 500))
    np.testing.assert_allclose(
        [x.min(0), x.max(0)], [[0, -433, -1.67, 2], [3.33, -100, 1.67, 3]], rtol=0.03, atol=0.03
    )
    given = ejs.Space.box(0, np.inf, x0=[1e6, 5.0], scale=[30, 0.3])
    np.testing.assert_allclose([given.centre, given.width], [[1e6, 5], [100, 1]], rtol=1e-5)


def test_labelled_bounds_are_matched_by_label():
    low, high = pd.Series({"slope": 0.0, "level": 5.0}), pd.Series({"level": 20.0, "slope": 6.0})
    space = ejs.Space.box(low, high, x0=high - 1, integer=pd.Series({"level": True, "slope": False}))
    assert (space.upper.tolist(), space.start.tolist(), space.integer.tolist()) == (
        [6, 20],
        [5, 19],
        [False, True],
    )
    assert ejs.Space.around(low, high).width[0] == pytest.approx(20)


def test_named_variables_begin_where_they_are_told():
    space = ejs.Space.of(
        {
            "a": ejs.Choice(["u", None, "w"], x0=None),
            "b": ejs.Integer(0, x0=7),
            "c": ejs.Real(1e-4, 1, log=True),
        }
    )
    assert jax.device_get(space.decode(space.start)) == pytest.approx({"a": 1, "b": 7, "c": 0.01})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ejs.Space.box(np.zeros(4), 5.0, x0=np.ones((300, 4))), r"x0 has shape \(300, 4\).*known="),
        (
            lambda: ejs.Space.box(pd.Series({"a": 0, "b": 0}), pd.Series({"a": 1, "c": 1})),
            "upper has the labels",
        ),
        (lambda: ejs.Space.box(np.inf, np.inf, dim=2), "with a float32 between them"),
        (lambda: ejs.Space.box(0, np.inf, dim=2, scale=-1), "scale must be above 0"),
        (lambda: ejs.Space.of({"rate": (0, 1)}), "rate.0 must be a Real"),
        (lambda: ejs.Space.of({"rate": ejs.Real(0, 1, log=True)}), "lower > 0, but rate has"),
        (lambda: ejs.Space.of({"n": ejs.Integer(5, 1)}), "must not exceed upper, but n has"),
        (lambda: ejs.Choice("abc"), "a list of options"),
        (lambda: ejs.Choice({"a", "b"}), "a list of options"),
        (lambda: ejs.Choice([]), "at least one"),
        (lambda: ejs.Choice(["a", "a"]), "twice"),
        (lambda: ejs.Choice(["a"], x0="b"), "one of the options"),
    ],
)
def test_mistakes_about_variables_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
