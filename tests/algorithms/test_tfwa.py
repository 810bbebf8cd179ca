"""TFWA's draws against SciPy's distributions, and its update in lanes against the plain one."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import evojax_suite as ejs
from evojax_suite.algorithms.fireworks import lanes, student, tfwa
from evojax_suite.core.guest import standard_promotion
from evojax_suite.kernels import random


@jax.jit(static_argnums=0)
@standard_promotion()
def drawn(draw, freedom, factor):
    return draw(random.split(random.as_key(3)), freedom, factor, 20_001)


@pytest.mark.parametrize("freedom", [1, 2.5, 30, 1e8])
@pytest.mark.parametrize(
    ("draw", "dim"), [(student.by_ratio, 5), *((student.by_pairs, dim) for dim in (1, 5, 16))]
)
def test_steps_are_multivariate_student_t(draw, dim, freedom):
    rng = np.random.default_rng(0)
    factor = np.eye(dim) + 0.3 * np.tril(rng.normal(size=(dim, dim)), -1)
    t = np.linalg.solve(factor, np.asarray(drawn(draw, np.float32(freedom), factor.astype(np.float32))).T)
    slanted = rng.normal(size=dim)
    for along in (*t, slanted @ t / np.linalg.norm(slanted)):
        assert stats.kstest(along, stats.t(freedom).cdf).pvalue > 1e-4
    # Coordinates with tails of their own would pass the test above.
    assert stats.kstest(np.mean(t**2, 0), stats.f(dim, freedom).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("dim", "sparks"), [(1, 4), (3, 90)])
def test_each_lane_of_nested_vmaps_adapts_as_it_would_alone(dim, sparks):
    rng = np.random.default_rng(1)
    normal = lambda *shape: jnp.asarray(rng.normal(size=(3, 2, *shape)), np.float32)  # noqa: E731
    old = jax.vmap(jax.vmap(ejs.algorithms.TFWA()._fresh))(normal(dim))
    old = old.replace(
        factor=old.factor + 0.2 * jnp.tril(normal(dim, dim)), path_c=normal(dim), path_sigma=normal(dim)
    )
    adapt, ranked = partial(tfwa._adapt, tfwa._rates(sparks, dim)), normal(sparks // 2, dim)

    def nested(function):
        with standard_promotion():
            mapped = jax.vmap(jax.vmap(function, (0, 0, None)), (0, 0, None))
            return jax.jit(mapped)(old, ranked, jnp.arange(1, dim + 1, dtype=np.float32))

    together = nested(partial(lanes.side_by_side, adapt, dim))
    chex.assert_trees_all_close(together, nested(adapt), rtol=1e-4, atol=1e-5)


def test_a_lane_that_is_not_positive_definite_gets_the_identity_and_spares_the_others():
    good = np.array([[4, 2, 0], [2, 5, 1], [0, 1, 3]], np.float32)
    broken = [good * np.where(np.diag(np.arange(3) == j), -1, 1) for j in range(3)]
    matrices = np.stack([good, *broken, np.zeros((3, 3)), np.full((3, 3), np.nan)], -1).astype(np.float32)
    with standard_promotion():
        factors = np.moveaxis(jax.jit(lanes.cholesky_or_identity)(matrices), -1, 0)
    np.testing.assert_allclose(factors, [np.linalg.cholesky(good), *[np.eye(3)] * 5], rtol=1e-6)
