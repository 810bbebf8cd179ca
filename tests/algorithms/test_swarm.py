"""Who moves and who is added in the competitive and the incremental swarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs

SPACE = ejs.Space.box(-5.0, 5.0, dim=3)


def sphere(x):
    return jnp.sum((x - 2) ** 2)


def states(optimizer, fun, asks):
    """The state before each ask."""

    def run():
        first = optimizer.init(0, SPACE, 10_000)
        return jax.lax.scan(lambda state, _: (optimizer.step(state, fun), state), first, length=asks)[1]

    return jax.device_get(jax.jit(run)())


@pytest.mark.independent("cso")
def test_cso_evaluates_everyone_once_and_then_moves_losers_towards_better_particles():
    seen = states(ejs.algorithms.CSO(population=10, phi=0.0, draws="particle"), sphere, 3)
    first = seen.search.particles.x[0]
    np.testing.assert_array_equal(seen.x[:2].reshape(10, 3), first)
    losers, winners = seen.search.particles.x[2].reshape(2, 5, 3)
    assert sorted(map(tuple, [*losers, *winners])) == sorted(map(tuple, first))
    assert np.all(((winners - 2) ** 2).sum(1) < ((losers - 2) ** 2).sum(1))
    share = (seen.x[2] - losers) / (winners - losers)
    assert np.all((share > 0) & (share < 1)) and np.ptp(share, axis=1).max() < 1e-3


def test_ipso_gains_a_particle_a_generation_up_to_its_cap():
    seen = states(ejs.algorithms.IPSO(max_population=11), sphere, 18)
    assert list(seen.live.sum(1)) == [1, 2, 3, 4, 5, 6, 7, 8, 8, 1, 8, 2, 8, 3, 8, 3, 8, 3]


def test_ipso_starts_on_a_latin_hypercube_and_grows_only_when_it_stalls():
    optimizer = ejs.algorithms.IPSO(population=5, latin=True, patience=3, final_c1=0.5, final_c2=2.5)
    seen = states(optimizer, lambda x: 0 * x[0], 9)
    np.testing.assert_array_equal(np.sort((seen.x[0, :5] + 5) // 2, 0).T, [range(5)] * 3)
    assert list(seen.live.sum(1)) == [5, 5, 5, 5, 6, 6, 6, 7, 7]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("cso", {"population": 7}, "even.*7"), ("ipso", {"population": 9, "max_population": 8}, "at least.*9")],
)
def test_impossible_sizes_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        ejs.algorithms.make(name, **options)
